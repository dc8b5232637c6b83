"""The interaction campaign's judge, on made-up records and on runs with a planted fault."""

import math

import numpy as np
import pytest

from gridloop.configs.experiments.run_folder import Note
from gridloop.runtime import DesignedLaw
from gridloop.testbed import Record, Testbed
from support.interactions import judge
from support.interactions.judge import Baseline
from support.interactions.play import Outcome, held_still, play
from support.interactions.schedules import OUTLASTING, Schedule, pairs, schedule
from support.interactions.sites import SITES, design_of
from support.interactions.tables import FAULTS, FEATURES, Part, event, order

TIME = np.arange(1000) / 10
LASTING = [event(1.0, "broker_outage", duration=math.inf)]


def made_up(site="one-bus", shares=0.4, volts=48.0, trips=(), alarm=None, **fields):
    """A run of 100 s. `shares` and `volts` are spread over its rows and its generators."""
    grid = SITES[site].grid
    ones = np.ones((len(TIME), len(grid.names)))
    current = ones * shares * [each.rated_current for each in grid.generators]
    record = Record(grid, TIME, ones * volts, current, ones * 48.0, **fields)
    notes = [Note(at, f"{name} tripped: over-current") for at, name in trips]
    states, alarms = dict.fromkeys(grid.names, "running"), {"a": (alarm,) if alarm else ()}
    return Outcome(design_of(SITES[site]), record, notes, states, alarms, [])


def peak(size, at=50):
    return np.where(abs(TIME - at) < 0.5, size, 0.4)[:, None]


def rules(found):
    return [each.rule for each in found]


@pytest.mark.parametrize(
    ("size", "held", "options", "broken"),
    [
        (1.24, 0.4, {}, []),
        (1.26, 0.4, {}, ["current"]),
        (-1.26, 0.4, {}, ["current"]),
        (2.0, peak(1.9), {}, []),
        (2.0, peak(1.7), {}, ["current"]),
        (2.0, peak(2.0, at=20), {}, ["current"]),
        (2.0, peak(2.0, at=20), {"in_step": False}, []),
        (2.0, peak(2.0), {"since": 60.0}, ["current"]),
    ],
)
def test_only_a_like_current_at_that_time_excuses_an_overload(size, held, options, broken):
    baseline = Baseline(made_up(shares=held), **options)
    assert rules(judge.harm(made_up(shares=peak(size)), [], lambda _: [baseline])) == broken


@pytest.mark.parametrize(
    ("held_trips", "events", "broken"),
    [
        ([], [], ["trip"]),
        ([(51.0, "a")], [], []),
        ([(53.0, "c")], [], ["trip"]),
        ([], [event(40.0, "unplug", dg="c")], []),
        ([], [event(40.0, "unplug", dg="c"), event(45.0, "plug", dg="c")], ["trip"]),
    ],
)
def test_a_trip_needs_a_cause_in_the_events(held_trips, events, broken):
    run, baseline = made_up(trips=[(50.0, "c")]), Baseline(made_up(trips=held_trips))
    assert rules(judge.harm(run, events, lambda _: [baseline])) == broken


@pytest.mark.parametrize(
    ("last", "shares", "broken"),
    [
        (0.095, [0.3, 0.3], []),
        (0.085, [0.3, 0.3], ["pack"]),
        (0.965, [-0.3, -0.3], ["pack"]),
        (0.085, [0.6, 0.0], []),
        (0.085, [0.6, 0.6], []),
        (0.065, [0.6, 0.0], ["pack"]),
    ],
)
def test_a_pack_gives_its_reserve_only_where_it_is_needed(last, shares, broken):
    run = made_up("low-pack", shares, charge={"pack": np.linspace(0.5, last, len(TIME))})
    assert rules(judge.pack_limits(run)) == broken


@pytest.mark.parametrize(("charge", "broken"), [(0.11, []), (0.5, ["current"])])
def test_a_pack_at_its_limit_may_leave_an_overload_to_the_others(charge, broken):
    run = made_up("low-pack", [0.01, 1.4], charge={"pack": np.full(len(TIME), charge)})
    assert rules(judge.harm(run, [], lambda _: [])) == broken


APART = {"shares": [0.4, 0.4, 0.44]}


@pytest.mark.parametrize(
    ("run", "events", "fault_free", "broken"),
    [
        ({}, [], {}, []),
        (APART, LASTING, {}, ["unnamed"]),
        ({"volts": 47.7}, LASTING, {}, ["unnamed"]),
        ({"set_voltage": 50.0}, [], {}, ["unnamed"]),
        ({"set_voltage": 50.0, "alarm": "differs"}, [], {}, []),
        (APART | {"alarm": "apart"}, LASTING, {}, []),
        (APART | {"alarm": "apart"}, [], {}, ["no recovery"]),
        (APART | {"alarm": "apart"}, [], APART, []),
        ({"volts": 48 + 0.2 * np.sin(TIME / 3)[:, None], "alarm": "limit"}, [], {}, ["swing"]),
        ({"volts": 48 + TIME[:, None] / 50, "alarm": "island"}, LASTING, {}, []),
    ],
)
def test_a_run_ends_at_rest_and_recovered_or_says_why_not(run, events, fault_free, broken):
    assert rules(judge.ending(made_up(**run), events, lambda: made_up(**fault_free))) == broken


def test_a_baseline_changes_no_command_and_starts_no_converter():
    events = [
        event(1.0, "set", voltage=50.0),
        event(2.0, "load", dg="a", add_current=2.0),
        *order(3.0, "stop", "b"),
        *order(4.0, "arm", "b"),
        event(5.0, "node_crash", dg="a", restart_after=0.3),
        event(6.0, "node_crash", dg="c", restart_after=2.0),
    ]
    site = Schedule("one-bus", {})
    moving, held = (play(site, each, 15.0).record for each in (events, held_still(events, 0.0)))
    assert moving.live[-1].all()
    assert held.live[-1].tolist() == [True, False, False]
    assert held.set_voltage is None
    quiet = (held.time > 2.5) & (held.time < 3.0)
    assert np.ptp(held.command[quiet], axis=0).max() < 1e-3 < np.ptp(moving.command[quiet, 0])


class Broken(DesignedLaw):
    def decide(self, own, neighbours):
        if neighbours and own.share > 0.5:
            raise ZeroDivisionError
        return super().decide(own, neighbours)


@pytest.mark.parametrize(
    ("law", "amps", "broken"),
    [(DesignedLaw, 6.0, []), (DesignedLaw, 30.0, []), (Broken, 6.0, ["trip"])],
)
def test_whole_runs_are_judged_against_their_baselines(law, amps, broken):
    steps = [event(at, "load", bus="main", add_current=amps * k) for at, k in ((1.0, 1), (9.0, -1))]
    parts = {"own-law": Part([], law=law), "load-pulse": Part(steps)}
    assert rules(judge.violations(Schedule("one-bus", parts)))[-1:] == broken


def test_an_alarm_that_has_ended_names_nothing():
    with Testbed(SITES["one-bus"].grid, design_of(SITES["one-bus"])) as bed:
        for amps in 21.0, -21.0:
            bed.inject("load", bus="main", add_current=amps)
            bed.run(30.0)
            assert bed.alarms
            assert any(bed.active_alarms.values()) == (amps > 0)


def test_every_feature_meets_every_fault_that_its_grids_allow_and_numbers_repeat():
    met = {(feature, fault) for _, feature, fault in pairs()}
    missing = {(feature, fault) for feature in FEATURES for fault in FAULTS} - met
    assert missing == {(name, "island") for name in FEATURES if name.startswith("pack")}
    first_round = [schedule(n) for n in range(3 * len(pairs()) // 2 + 1)]
    assert {(each.site, *each.parts) for each in first_round} >= set(pairs())
    assert {len(each.parts) for each in first_round[2::3]} == {3}
    assert schedule(17) == schedule(17)
    outage = next(each for each in first_round if [*each.parts][1:] == ["outage"])
    period = SITES[outage.site].grid.control.period
    assert outage.parts["outage"].events[0]["duration"] == OUTLASTING * period
