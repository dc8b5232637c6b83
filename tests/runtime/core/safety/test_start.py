import math

import pytest

from gridloop.configs.designs.stiffness import RampRates
from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.protocol.messages import Cues, Role
from gridloop.runtime.core.safety.start import RollCall, Start, has_arrived, is_live, present_output
from gridloop.runtime.core.values import View, Write
from support.round_numbers import GRID, LIMITS, round_plan

LOOP = LocalLoop(-0.25, -0.5, 100.0, 5.0)


@pytest.mark.parametrize(
    ("enabled", "command", "voltage", "live"),
    [
        (True, 0.0, 0.0, True),
        (False, 100.0, 100.0, False),
        (None, 80.0, 60.1, True),
        (None, 79.9, 100.0, False),
        (None, 100.0, 60.0, False),
        (None, None, 100.0, False),
    ],
)
def test_a_converter_that_cannot_tell_is_live_only_if_it_looks_so(enabled, command, voltage, live):
    assert is_live(Reading(voltage, 1.0), Setting(enabled, command, None), LIMITS) is live


@pytest.mark.parametrize(
    ("reading", "setting", "output"),
    [
        (Reading(90.0, 4.0), Setting(False, 100.0, None), 90.0),
        (Reading(-1.0, 4.0), Setting(False, 100.0, None), 0.0),
        (Reading(90.0, 4.0), Setting(True, 115.0, None), 115.0),
        (Reading(90.0, 4.0), Setting(None, 100.0, LOOP), 103.0),
        (Reading(90.0, 4.0), Setting(True, 115.1, None), 92.0),  # too far off to be in force
        (Reading(90.0, 4.0), Setting(True, None, None), 92.0),
        (Reading(0.0, 0.0), Setting(True, -1.0, None), 0.0),
        (Reading(0.0, -4.0), Setting(True, None, None), 0.0),
    ],
)
def test_the_output_that_keeps_the_current_as_it_is(reading, setting, output):
    assert present_output(reading, setting, 0.5, 100.0) == output


@pytest.mark.parametrize(
    ("reading", "command", "loop", "arrived"),
    [
        (Reading(90.0, 4.0), 95.0, None, True),
        (Reading(90.0, 4.0), 95.1, None, False),
        (Reading(90.0, 4.0), 92.0, LOOP, True),
        (Reading(90.0, 4.0), 92.1, LOOP, False),
        (Reading(97.0, 0.0), 120.0, None, True),
        (Reading(96.9, 0.0), 120.0, None, False),
    ],
)
def test_a_ramp_has_arrived_near_its_command_or_the_rated_voltage(reading, command, loop, arrived):
    assert has_arrived(reading, Write("command", command, loop), 0.5, 100.0) is arrived


def heard(names, cues):
    """A view in which these neighbours are fresh, and not sharing."""
    return View({}, {}, cues, roles=dict.fromkeys(names, Role.ABSENT))


def roll_calls(links, diameter, ticks, late=()):
    """Whether each node has heard of all, after each tick. The `late` ones don't ramp."""
    calls = {name: RollCall(diameter) for name in links}
    cues, complete = {}, []
    for _ in range(ticks):
        cues = {
            name: Cues(calls[name].answer(heard(links[name], cues)))
            for name in calls.keys() - set(late)
        }
        complete.append({call.complete for call in calls.values()})
    return complete


CHAIN = {"a": "b", "b": "ac", "c": "bd", "d": "c"}


def test_all_learn_at_the_same_tick_that_all_ramp():
    assert roll_calls(CHAIN, 3, 5) == [{False}] * 3 + [{True}] * 2
    assert roll_calls({"a": "b", "b": "a"}, 1, 2) == [{False}, {True}]


def test_one_node_that_does_not_ramp_or_links_that_fall_apart_keep_all_slow():
    assert roll_calls(CHAIN, 3, 20, late="d") == [{False}] * 20
    assert roll_calls(CHAIN, 0, 20) == [{False}] * 20


@pytest.mark.parametrize(("told", "reach"), [(50.0, 1.0), (-50.0, 0.0)])
def test_a_wild_cue_does_not_carry_the_roll_call_away(told, reach):
    call = RollCall(3)
    call.answer(heard("", {}))
    assert call.answer(heard("b", {"b": Cues(told)})) == reach


def ramp(output, target, rates=(10.0, 100.0), text=GRID, take_over=False):
    plan = round_plan(text)
    plan.ramp_rates = RampRates(*rates, math.inf)
    return Start(plan, Reading(output, 1.0), Setting(False, None, None), target, take_over)


def ticks_of(start, grid_is_up=False, together=False):
    assert start.progress == 0
    for tick in range(1, 200):
        start.advance(grid_is_up, together)
        if start.progress == 1:
            return tick
    return math.inf


def test_a_short_way_takes_one_soft_start():
    assert ticks_of(ramp(100, 90)) == ticks_of(ramp(99, 100), together=True) == 8
    assert ticks_of(ramp(99, 100, text=GRID.replace("start = 1.0", "start = 2.0"))) == 16


def test_a_long_way_is_slow_unless_all_ramp():
    assert ticks_of(ramp(100, 89.9)) == 9
    assert ticks_of(ramp(20, 100)) == 64
    assert ticks_of(ramp(20, 100), together=True) == 7
    assert ticks_of(ramp(20, 100), grid_is_up=True) == 8
    assert ticks_of(ramp(20, 100, (10, 40)), grid_is_up=True) == 16


def test_a_quick_ramp_does_not_slow_down_when_a_neighbour_finishes_first():
    start = ramp(50, 100)
    start.advance(False, True)
    start.advance(True, False)
    assert start.progress == 0.5


def test_silence_holds_no_ramp_back():
    assert roll_calls({"a": ""}, 2, 3) == [{False}, {False}, {True}]


def test_a_ramp_that_must_be_slow_says_so():
    slow = GRID.replace("start = 1.0", "start = 2.0")
    assert ramp(1, 100, (5, 33), slow).remark.startswith("the ramp takes about 3 s")
    assert ramp(1, 100, (5, 50 / 1.5), slow).remark == ramp(99, 100, (1, 1)).remark == ""


def test_the_command_and_the_operating_point_move_in_a_straight_line():
    start = ramp(96, 104)
    start.advance(False, False)
    start.advance(False, False)
    assert start.blend(104.0)[0] == 98
    assert start.blend(100.0) == (97.0, LocalLoop(-0.25, -0.5, 97.0, 2.0))


def test_a_take_over_changes_nothing_for_five_ticks():
    start = ramp(100, 90, take_over=True)
    assert (start.blend(1.0), ticks_of(start), start.blend(1.0)) == ((98, LOOP), 5, (1.0, LOOP))
    start.advance(True, True)
    assert (start.progress, start.shift) == (1, 8)
    fresh = ramp(100, 90, take_over=True)
    fresh.advance(False, False)
    assert fresh.progress == 0.2
