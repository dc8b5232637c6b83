"""On round numbers: the designed load takes half of the rated 10 A at 100 V."""

import math

import pytest

from gridloop.configs.hardware.signals import Reading
from gridloop.protocol.messages import Cues, Output
from gridloop.runtime.core.safety.start_bounds import StartBounds
from gridloop.runtime.core.values import Bounds, View
from support.round_numbers import FILTER, GRID, PERIOD, SUPPLY, round_plan

PLAN, DEAD = round_plan(), Reading(0.0, 0.0)
SILENCE = View({}, PLAN.links)
ALL_RAMP = View({}, PLAN.links, dict.fromkeys(PLAN.links, Cues(ramping=3.0)))
RUNNING = View({"b": Output(90.0, 5.0, 0.25, 0.0)}, PLAN.links)


def held(bounds, seconds, volts=40.0, view=SILENCE):
    """The highest current after the ramp has been held at its bound for that long."""
    for _ in range(round(seconds / PERIOD)):
        bounds.note(-1.0, 0.0, Reading(volts, 10 * bounds.at(Reading(volts, 0.0)).highest), view)
    return pytest.approx(bounds.at(Reading(volts, 0.0)).highest)


def test_the_bounds_on_a_live_bus_and_for_a_supply_are_fixed():
    assert StartBounds(PLAN, Reading(85.0, 0.0)).at(DEAD) == Bounds(0.0, 0.9)
    pushed = [StartBounds(PLAN, Reading(volts, -10.1)).from_low_bus for volts in (91.9, 92.0)]
    assert pushed == [True, False]
    in_node = round_plan(GRID.replace('"converter"', '"node"'))
    assert StartBounds(in_node, Reading(85.0, 0.0)).at(DEAD) == Bounds(-1.0, 1.0)
    supply = round_plan(GRID.replace(FILTER, SUPPLY, 1))
    assert StartBounds(supply, DEAD).at(DEAD) == Bounds(-math.inf, math.inf)


@pytest.mark.parametrize(("volts", "highest"), [(0.0, 0.35), (50.0, 0.6), (130.0, 0.85)])
def test_from_a_low_bus_they_follow_what_the_designed_load_takes(volts, highest):
    bounds = StartBounds(PLAN, Reading(84.9, 0.0)).at(Reading(volts, 0.0))
    assert (bounds.lowest, bounds.highest) == pytest.approx((-0.3, highest))
    assert (bounds.may_yield, bounds.rising) == ((math.inf, math.inf), True)


@pytest.mark.parametrize(("view", "rate", "wait"), [(SILENCE, 0.1, 10), (ALL_RAMP, 0.3, 1)])
def test_they_widen_to_the_rating_and_beyond_it_only_after_a_wait(view, rate, wait):
    bounds = StartBounds(PLAN, DEAD)
    assert held(bounds, 1, view=view) == 0.55 + rate
    assert held(bounds, 0.55 / rate - 1 + wait - 2 * PERIOD, view=view) == 1.1
    assert held(bounds, 1, view=view).expected > 1.15
    assert held(bounds, 15, view=view) == 2.25


def test_a_ramp_that_waits_for_its_meter_widens_nothing():
    bounds = StartBounds(PLAN, DEAD)
    for _ in range(50):
        bounds.note(-1.0, 0.0, Reading(40.0, 3.7), ALL_RAMP)
    assert held(bounds, 0) == 0.55


@pytest.mark.parametrize(
    ("volts", "view", "seconds", "ends"),
    [
        (92.0, SILENCE, 1.0, True),
        (92.0, SILENCE, 0.875, False),
        (91.9, SILENCE, 2.5, False),
        (85.0, SILENCE, 3.5, True),
        (85.0, RUNNING, 1.0, True),
        (84.9, RUNNING, 9.0, False),
    ],
)
def test_a_ramp_ends_at_a_bus_that_others_hold(volts, view, seconds, ends):
    bounds = StartBounds(PLAN, DEAD)
    held(bounds, seconds, volts, view)
    assert bounds.meets_a_held_bus(Reading(volts, 0.0)) is ends
    assert bounds.is_nearly_up(Reading(volts, 0.0)) is (volts >= 92)


def test_a_start_is_given_up_after_25_s_without_progress():
    bounds, reading = StartBounds(PLAN, DEAD), Reading(40.0, 22.5)
    held(bounds, 20)
    bounds.note(0.0, 0.03, reading, SILENCE)
    held(bounds, 25 - PERIOD)
    bounds.note(0.0, 0.049, reading, SILENCE)
    assert bounds.failure(reading) == ""
    held(bounds, PERIOD)
    assert bounds.failure(reading).startswith("the start got no further than 40 V at 22.5 A.")
