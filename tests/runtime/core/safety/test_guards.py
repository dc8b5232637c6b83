import math

import pytest

from gridloop.configs.hardware.signals import Reading
from gridloop.configs.hardware.wiring import DeviceTiming
from gridloop.runtime.core.safety.guards import Protection, TimingWatch
from support.round_numbers import LIMITS, PERIOD

GOOD, HIGH, OFF = Reading(100.0, 5.0), Reading(126.0, 5.0), Reading(100.0, 0.0, enabled=False)
LOST = "device lost: no good exchange for 1.25 s"
SWITCHED_OFF = "converter off: by its watchdog, its own protection or a person"


class Guarded:
    def __init__(self, **limits):
        self.protection, self.now = Protection(LIMITS._replace(**limits), PERIOD), 50.0

    def feed(self, readings, written=True, starting=False, step=PERIOD):
        """The number of the first reading that trips, and why; None if none does."""
        for number, reading in enumerate(readings, 1):
            self.now += step
            check = self.protection.check(self.now, reading, written=written, starting=starting)
            if check is not None:
                return number, check
        return None


@pytest.mark.parametrize(
    ("reading", "tick", "reason"),
    [
        (Reading(125.1, 5.0), 3, "over-voltage: 125.1 V > 125 V"),
        (Reading(59.9, 5.0), 3, "under-voltage: 59.9 V < 60 V"),
        (Reading(-12.4, 5.0), 3, "under-voltage: -12.4 V < 60 V"),
        (Reading(100.0, 25.1), 9, "over-current: 25.1 A > 25 A"),
        (Reading(100.0, -50.0), 9, "over-current: 50 A > 25 A"),
        (Reading(100.0, 50.1), 3, "severe over-current: 50.1 A > 25 A"),
        (Reading(100.0, -250.0), 3, "implausible reading: 100 V, -250 A"),
        (Reading(250.0, 1.0), 3, "implausible reading: 250 V, 1 A"),
        (Reading(-12.5, 1.0), 3, "implausible reading: -12.5 V, 1 A"),
        (Reading(100.0, math.nan), 3, "implausible reading: 100 V, nan A"),
        (OFF, 3, SWITCHED_OFF),
        (None, 11, LOST),
    ],
)
def test_each_fault_trips_after_its_own_delay(reading, tick, reason):
    assert Guarded().feed([reading] * 20) == (tick, reason)


def test_the_limits_themselves_are_allowed():
    assert Guarded().feed([Reading(125.0, 25.0), Reading(60.0, -25.0)] * 20) is None


def test_a_start_excuses_a_low_bus_and_gives_the_output_time_to_come_on():
    assert Guarded().feed([Reading(0.0, 0.0)] * 50, starting=True) is None
    assert Guarded().feed([OFF] * 50, starting=True) == (11, SWITCHED_OFF)
    slow = Guarded()
    slow.protection.allow_for(DeviceTiming(1.0, 0.5))
    assert slow.feed([OFF] * 50, starting=True) == (23, SWITCHED_OFF)


def test_the_time_that_switching_on_took_does_not_count_afterwards():
    guarded = Guarded()
    guarded.feed([OFF] * 9, starting=True)
    assert guarded.feed([OFF] * 5) == (3, SWITCHED_OFF)


def test_a_delay_is_in_seconds_however_many_ticks_were_missed():
    assert Guarded().feed([HIGH] * 5, step=0.25)[0] == 2
    assert Guarded().feed([HIGH] * 5, step=0.125 - 1e-8)[0] == 3


@pytest.mark.parametrize(("good", "more"), [(1, 2), (9, 2), (11, 3), (50, 3)])
def test_good_readings_take_off_a_tenth_of_their_time(good, more):
    guarded = Guarded()
    assert guarded.feed([HIGH] * 2 + [GOOD] * good) is None
    assert guarded.feed([HIGH] * 5)[0] == more


def test_over_and_under_voltage_add_up_but_other_faults_do_not():
    assert Guarded().feed([HIGH, Reading(50.0, 5.0), HIGH])[0] == 3
    wild, short = Reading(math.inf, 0.0), Reading(100.0, 60.0)
    assert Guarded().feed([HIGH, HIGH, wild, wild, short, short, OFF, OFF]) is None


@pytest.mark.parametrize("gap", [[None] * 9, [Reading(math.nan, 0.0)] * 2])
def test_ticks_without_a_good_reading_take_nothing_off(gap):
    assert Guarded().feed([HIGH, HIGH, *gap, HIGH])[0] == len(gap) + 3


def test_one_good_exchange_forgives_a_lost_device():
    guarded = Guarded()
    assert guarded.feed(([None] * 10 + [GOOD]) * 3) is None
    assert guarded.feed([GOOD] * 20, written=False) == (11, LOST)


def test_wild_readings_do_not_hide_that_writes_fail():
    guarded = Guarded(trip_delay=9.0)
    assert guarded.feed([Reading(math.nan, 0.0)] * 20, written=False) == (11, LOST)


def test_commands_fail_after_a_quarter_of_the_timeout():
    guarded, failing = Guarded(device_timeout=2.0), []
    for _ in range(7):
        failing.append(guarded.protection.commands_fail)
        guarded.feed([None])
    assert failing == [False] * 6 + [True]


def test_a_trip_names_a_refusal_before_any_silence():
    guarded = Guarded()
    for failure in (("no reply", False), ("busy", True), ("illegal value", True), ("none", False)):
        guarded.protection.note_failure(*failure)
    assert guarded.feed([None] * 20)[1] == "the device refused requests for 1.25 s (illegal value)"


@pytest.mark.parametrize("forget", [lambda it: it.feed([GOOD]), lambda it: it.protection.clear()])
def test_a_failure_is_forgotten_after_a_good_exchange_or_a_new_start(forget):
    guarded = Guarded()
    guarded.feed([None] * 5)
    guarded.protection.note_failure("illegal value", True)
    forget(guarded)
    assert guarded.protection.failure == ""
    guarded.protection.note_failure("no reply", False)
    assert guarded.feed([None] * 20) == (11, f"{LOST} (no reply)")


def test_ticks_count_as_late_from_40_percent_until_under_10():
    watch, late = TimingWatch(), []
    assert watch.late is False
    for on_time in [False] * 10 + [True] * 30:
        watch.note(on_time)
        late.append(watch.late)
    # 1 - 0.95^10 = 0.401, and 0.401 · 0.95^28 = 0.095
    assert late == [False] * 9 + [True] * 28 + [False] * 3
