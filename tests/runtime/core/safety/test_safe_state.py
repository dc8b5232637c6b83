import pytest

from gridloop.configs.hardware.signals import Reading, Setting
from gridloop.protocol.wording import in_words
from gridloop.runtime.core.safety.safe_state import SafeState
from support.round_numbers import LIMITS

UNTOLD = Reading(100.0, 5.0)
ON, OFF = UNTOLD._replace(enabled=True), UNTOLD._replace(enabled=False)
BY_HAND = ". Check the converter, and switch it off by hand"


def stopped(verified=True):
    safe = SafeState(LIMITS, left_on=True)
    safe.require()
    safe.note_stop(True, verified, "")
    return safe


def liveness(safe):
    alarm = safe.alarm(latched=False)
    return (
        alarm and in_words(alarm).removeprefix("the converter ").partition(" and uncontrolled")[0]
    )


def test_only_a_stop_that_was_read_back_needs_no_remark():
    assert (stopped().remark(), stopped().alarm(True), stopped().alarm(False)) == ("", None, None)
    sent = stopped(verified=False)
    assert sent.remark() == "the stop was sent, not verified"
    assert (
        in_words(sent.alarm(True)) == f"{sent.remark()}, as the output can't be read back{BY_HAND}"
    )


def test_a_new_stop_voids_the_evidence_and_names_its_first_failure():
    safe = stopped()
    safe.require()
    assert (safe.due, safe.verified, safe.remark()) == (True, False, "not known to be off")
    assert safe.alarm(True) is None
    for failure in ("refused", "no reply"):
        safe.note_stop(False, True, failure)
    assert in_words(safe.alarm(True)) == f"the output may still be on (refused){BY_HAND}"
    assert (safe.due, safe.verified) == (True, False)


def test_an_arm_overtakes_a_stop():
    safe = SafeState(LIMITS, left_on=True)
    assert (safe.due, safe.verified) == (False, False)
    safe.require()
    assert safe.alarm(True) is None
    safe.note_stop(False, False, "")
    assert "(the device did not take the stop)" in in_words(safe.alarm(True))
    safe.release()
    safe.note_stop(True, True, "")
    assert (safe.due, safe.verified, safe.alarm(False)) == (False, False, None)


def test_evidence_goes_stale_when_the_device_falls_silent():
    safe, remarks = stopped(), []
    for now, reading in [(10, None), (11.25, None), (11.3, None), (12, OFF), (13.25, None)]:
        safe.observe(now, reading)
        remarks.append(safe.remark())
    assert remarks == ["", "", "it was off, but the device no longer answers", "", ""]


def test_a_converter_that_is_found_on_is_named():
    safe = SafeState(LIMITS, left_on=True)
    assert (liveness(SafeState(LIMITS, left_on=False)), safe.needs_setting) == (None, False)
    for reading, found in [
        (UNTOLD, "may be live"),
        (ON, "is live"),
        (None, "is live"),
        (OFF, None),
    ]:
        safe.observe(1.0, reading)
        assert (liveness(safe), safe.needs_setting) == (found, reading is UNTOLD)


@pytest.mark.parametrize(
    ("setting", "found"),
    [
        (Setting(True, 0.0, None), "is live"),
        (Setting(None, 100.0, None), "looks live"),
        (Setting(False, 100.0, None), None),
        (None, "may be live"),
    ],
)
def test_a_device_whose_readings_do_not_tell_is_asked_once_a_second(setting, found):
    safe = SafeState(LIMITS, left_on=True)
    safe.observe(5.0, UNTOLD)
    safe.note_setting(setting, latched=False)
    assert liveness(safe) == found
    for now in (5.9, 6.0):
        safe.observe(now, UNTOLD)
        assert safe.needs_setting == (now == 6)


@pytest.mark.parametrize("verified", [True, False])
@pytest.mark.parametrize("enabled", [True, False, None])
def test_an_output_that_was_off_and_is_back_on_is_stopped_again(verified, enabled):
    safe = stopped(verified)
    safe.observe(5.0, UNTOLD)
    safe.note_setting(Setting(enabled, 100.0, None), latched=True)
    safe.observe(9.0, UNTOLD)
    assert safe.due == bool(verified and enabled) == (not safe.needs_setting)
