from pathlib import Path

from gridloop.runtime.core.safety.states import ENERGISED, LATCHED, TRANSITIONS, State, Trigger

ANY_ENERGISED = {"REDESIGN": "starting", "FAULT": "tripped", "STOP": "stopped"}
EXPECTED = {
    "read-only": {},
    "standby": {"ARM": "starting", "STOP": "stopped"},
    "starting": {"STARTED": "running", "WITHDRAW": "standby", **ANY_ENERGISED},
    "running": {"LIMIT": "limited", "HOLD": "holding", **ANY_ENERGISED},
    "limited": {"RELEASE": "running", "HOLD": "holding", **ANY_ENERGISED},
    "holding": {"RESUME": "running", **ANY_ENERGISED},
    "stopped": {"ARM": "starting", "RESET": "standby"},
    "tripped": {"RESET": "standby"},
}


def test_these_transitions_and_no_others():
    found = {state: {} for state in State}
    for (before, trigger), after in TRANSITIONS.items():
        found[before][trigger.name] = after
    assert found == EXPECTED
    assert sorted(ENERGISED) == ["holding", "limited", "running", "starting"]
    assert sorted(LATCHED) == ["stopped", "tripped"]


def test_only_arming_energises_and_only_a_reset_ends_a_trip():
    for (before, trigger), after in TRANSITIONS.items():
        assert (before not in ENERGISED and after in ENERGISED) == (trigger is Trigger.ARM)
        assert before is not State.READ_ONLY
        assert before is not State.TRIPPED or trigger is Trigger.RESET


def test_the_manual_draws_every_transition():
    manual = (Path(__file__).parents[4] / "docs/safety.md").read_text()
    for (before, trigger), after in TRANSITIONS.items():
        inside = before in ENERGISED and trigger.name in ANY_ENERGISED
        assert f"{'energised' if inside else before} --> {after}" in manual
