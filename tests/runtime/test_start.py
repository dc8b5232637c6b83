import math

import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.runtime.core.membership.neighbours import Cue
from gridloop.runtime.core.safety.start import (
    RampRates,
    RollCall,
    SoftStart,
    TakeOver,
    has_arrived,
    is_live,
    present_output,
    ramp_rates,
)
from support.designs import grid_from
from support.round_numbers import FILTER, GRID, LIMITS, SUPPLY, round_design

STIFF = GRID.replace("resistance = 10.0", "resistance = 0.1").replace(
    "resistance = 20.0", "resistance = 0.1"
)
NO_LAG = [0.0] * 3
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
    assert has_arrived(reading, (command, loop), 0.5, 100.0) is arrived


def rates_of(text, lags=NO_LAG, designed=False):
    return ramp_rates(grid_from(text), round_design(text) if designed else None, lags)


def test_soft_lines_allow_the_whole_way_in_one_soft_start():
    assert rates_of(GRID.replace("soft_start = 1.0", "soft_start = 2.0")) == (5, 50)


# 60% of a's 25 A may flow through its filter, the line and b's filter: 15 A · 1.1 Ω = 16.5 V.
@pytest.mark.parametrize(
    ("lags", "alone", "together"),
    [
        ([0.0, 0.0, 0.0], 10, 100),
        ([0.75, 0.75, 0.75], 10, 16.5 / 0.5),
        ([0.125, 1.0, 0.5], 10, 16.5 / 1.0),
        ([0.0, 0.0, 3.875], 16.5 / 4, 16.5 / 4),
    ],
)
def test_lags_on_stiff_lines_slow_the_ramp(lags, alone, together):
    assert rates_of(STIFF, lags) == pytest.approx((alone, together))


def test_a_joint_ramp_of_quick_devices_is_never_slower_than_a_lone_one():
    hasty = STIFF.replace("soft_start = 1.0", "soft_start = 0.05")
    assert rates_of(hasty) == pytest.approx((200, 200))


def gap_of(text, designed=False):
    """The volts by which a converter may lead: its rate when it leads by 100 s."""
    return 100 * rates_of(text, [0.0, 0.0, 99.875], designed).together


def test_the_gap_counts_a_current_gain_only_where_it_runs_in_the_converter():
    assert gap_of(STIFF, designed=True) == pytest.approx(15 * 1.6)
    assert gap_of(STIFF.replace('"converter"', '"node"'), designed=True) == pytest.approx(16.5)


def test_the_gap_of_a_converter_between_two_others():
    small = STIFF.replace("rated_current = 20.0", "rated_current = 1.0")
    assert gap_of(small) == pytest.approx(1.5 * (0.5 + 0.6 / 2))


def test_without_known_filters_only_the_lines_count():
    grid = grid_from(STIFF)
    bare = replace(grid, generators=tuple(replace(dg, filter=None) for dg in grid.generators))
    assert ramp_rates(bare, None, [0, 0, 0.875]).together == pytest.approx(15 * 0.1)
    short = replace(bare, lines=tuple(replace(line, resistance=0.01) for line in grid.lines))
    assert ramp_rates(short, None, [0, 0, 0.875]).together == pytest.approx(15 * 0.01)


def test_supplies_limit_their_own_current():
    assert rates_of(STIFF.replace(FILTER, SUPPLY), [0, 0, 100]) == (10, 100)
    assert gap_of(STIFF.replace(FILTER, SUPPLY, 1)) == pytest.approx(30 * 0.8)


def on_buses(a, b, c, *lines):
    text = GRID[: GRID.index("[[line]]")]
    for name, bus in zip("abc", (a, b, c), strict=True):
        text = text.replace(f'name = "{name}"', f'name = "{name}"\nbus = "{bus}"')
    for bus in sorted({a, b, c}.union(*lines)):
        text += f'[[bus]]\nname = "{bus}"\n'
    for one, other in lines:
        text += f'[[line]]\nbetween = ["{one}", "{other}"]\nresistance = 0.1\n'
    return text


@pytest.mark.parametrize(
    ("text", "ohms"),
    [
        (on_buses("x", "x", "x"), 0.5 + 0.25),
        (on_buses("x", "y", "y", "xy"), 0.5 + 0.1 + 0.25),
        (on_buses("x", "x", "y", "xy"), 0.5 + 1 / (1 / 0.5 + 1 / 0.6)),
        (on_buses("x", "y", "y", "xz", "zy"), 0.5 + 0.1),  # as if the load bus were stiff
    ],
)
def test_converters_on_shared_buses_drive_current_through_each_other(text, ohms):
    assert gap_of(text) == pytest.approx(15 * ohms)


def test_where_no_resistance_is_known_the_ramp_still_moves():
    grid = grid_from(on_buses("x", "x", "x"))
    bare = replace(grid, generators=tuple(replace(dg, filter=None) for dg in grid.generators))
    assert ramp_rates(bare, None, [0, 0, 0.875]) == (10, 100)


def test_a_lone_converter_has_nobody_to_lead():
    text = GRID[: GRID.index('[[dg]]\nname = "b"')] + 'bus = "x"\n[[bus]]\nname = "x"\n'
    assert rates_of(text, [100.0]) == (10, 100)


def roll_calls(links, diameter, ticks, late=()):
    """Whether each node has heard of all, after each tick. The `late` ones don't ramp."""
    calls = {name: RollCall(others, diameter) for name, others in links.items()}
    cues, complete = {}, []
    for _ in range(ticks):
        for name in calls.keys() - set(late):
            calls[name].hear(cues)
        cues = {name: {Cue.RAMPING: calls[name].reach} for name in calls.keys() - set(late)}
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
    call = RollCall("b", 3)
    call.hear({"b": {Cue.RAMPING: told}})
    assert call.reach == reach


def ramp(output, target, rates=(10.0, 100.0), text=GRID):
    return SoftStart(Reading(20.0, 1.0), output, target, grid_from(text), RampRates(*rates))


def ticks_of(start, grid_is_up=False, together=False):
    assert (start.progress, start.done) == (0, False)
    for tick in range(1, 200):
        start.advance(grid_is_up, together)
        if start.done:
            assert start.progress == 1
            return tick
    return math.inf


def test_a_short_way_takes_one_soft_start():
    assert not ramp(100, 90).is_long
    assert ticks_of(ramp(100, 90)) == ticks_of(ramp(99, 100), together=True) == 8
    assert ticks_of(ramp(99, 100, text=GRID.replace("start = 1.0", "start = 2.0"))) == 16


def test_a_long_way_is_slow_unless_all_ramp_or_a_neighbour_runs():
    assert ramp(100, 89.9).is_long
    assert ticks_of(ramp(20, 100)) == 64
    assert ticks_of(ramp(20, 100), together=True) == 7
    assert ticks_of(ramp(20, 100), grid_is_up=True) == 8


def test_a_quick_ramp_does_not_slow_down_when_a_neighbour_finishes_first():
    start = ramp(50, 100)
    start.advance(False, True)
    start.advance(True, False)
    assert start.progress == 0.5


def test_a_ramp_that_must_be_slow_says_so():
    slow = GRID.replace("start = 1.0", "start = 2.0")
    assert ramp(1, 100, (5, 33), slow).remark.startswith("the ramp takes about 3 s")
    assert ramp(1, 100, (5, 50 / 1.5), slow).remark == ramp(99, 100, (1, 1)).remark == ""


def test_the_command_and_the_operating_point_move_in_a_straight_line():
    start = ramp(96, 104)
    start.advance(False, False)
    start.advance(False, False)
    assert start.blend(104.0, None) == (98.0, None)
    assert start.blend(100.0, LOOP) == (97.0, LocalLoop(-0.25, -0.5, 40.0, 2.0))


def test_a_take_over_changes_nothing_for_five_ticks():
    start = TakeOver()
    assert (start.blend(1.0, LOOP), ticks_of(start)) == ((1.0, LOOP), 5)
    start.advance(True, True)
    assert (start.progress, start.done) == (1, True)
    fresh = TakeOver()
    fresh.advance(False, False)
    assert fresh.progress == 0.2
