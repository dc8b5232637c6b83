"""A generator joins a running grid, and the others go on sharing."""

import csv
import functools

import numpy as np
import pytest

from gridloop.configs import GridloopError, InputError, load_grid
from gridloop.configs.experiments.scenario import Scenario, load_scenario
from gridloop.configs.parsing.schema import convert
from gridloop.testbed import Testbed
from gridloop.testbed.joining import before_joining
from gridloop.testbed.scenario_run import ScenarioRun
from gridloop.testbed.testbed import design_for
from support.designs import TRIO, grid_from
from support.random_grids import large_grid

SIX = load_grid("six-dg")


@functools.cache
def five():
    return design_for(SIX, None, joining=["dg6"])


def test_the_shipped_scenario_holds_and_no_old_node_leaves_the_sharing(tmp_path):
    run = ScenarioRun(SIX, five(), load_scenario("plug-in", SIX), tmp_path, mode="inprocess")
    summary = run.play()
    assert [each.passed for each in summary.expectations] == [True] * 5
    assert not run.testbed.alarms
    record = run.testbed.record
    before = record.select((record.time > 7.5) & (record.time <= 8))
    assert not before.current[:, 5].any()
    assert before.sharing_error.max() < 1
    assert np.ptp(record.share[-1]) < 0.001 < record.share[-1, 5]
    for name in five().grid.names:
        rows = list(csv.DictReader((tmp_path / f"nodes/{name}.csv").read_text().splitlines()))
        assert {row["state"] for row in rows[100:]} == {"running"}


@pytest.mark.parametrize("local_loop", ["converter", "node"])
def test_the_change_of_design_by_itself_moves_no_current(local_loop):
    with Testbed(grid_from(large_grid(5, local_loop)), joining=["dg5"]) as bed:
        bed.inject("load", dg="dg1", add_current=3.0)
        bed.inject("set", dg="dg2", weight=1.5)
        bed.inject("join", at=12.0, dg="dg5")
        bed.inject("order", at=12.0, dg="dg5", action="stop")
        record = bed.run(12.1)
    shares = record.share[record.time >= 11.9]
    assert bed.nodes["dg5"].state == "stopped"
    assert np.ptp(shares, axis=0).max() < 0.002


def test_sharing_a_load_step_does_not_pause_for_a_single_tick():
    with Testbed(grid_from(large_grid(4, "node")), joining=["dg4"]) as bed:
        bed.inject("load", at=0.1, dg="dg1", add_current=5.0)
        bed.inject("join", at=0.2, dg="dg4")
        record = bed.run(0.3)
    assert np.abs(np.diff(record.command[record.time > 0.15, 0])).min() > 0.001


def test_two_join_in_turn_and_a_restarted_node_keeps_the_extended_design():
    with Testbed(grid_from(large_grid(4)), joining=["dg3", "dg4"]) as bed:
        bed.inject("join", at=0.2, dg="dg3")
        bed.inject("join", at=0.4, dg="dg4")
        bed.inject("node_crash", at=1.0, dg="dg1", restart_after=0.1)
        record = bed.run(10.0)
    assert record.live[-1].all()
    assert record.sharing_error[-1] < 1


def test_nothing_joins_while_a_node_is_down():
    with Testbed(SIX, five(), joining=["dg6"]) as bed:
        bed.inject("node_crash", dg="dg2")
        bed.inject("join", at=0.1, dg="dg6")
        with pytest.raises(GridloopError, match="all nodes or none, and would not reach dg2"):
            bed.run(0.2)
        with pytest.raises(InputError, match="there already"):
            bed.inject("join", dg="dg1")


def test_a_joining_that_cannot_work_is_refused_before_the_run():
    with pytest.raises(InputError, match=r"before the joining of b: .*split"):
        before_joining(grid_from(TRIO), ["b"])
    with pytest.raises(InputError, match=r"dg6 would refuse .* unit id"):
        Testbed(SIX, joining=["dg5"])
    events = [{"kind": "join", "at": 2, "dg": "a"}, {"kind": "node_crash", "at": 1, "dg": "a"}]
    with pytest.raises(InputError, match="#2: a only joins at 2 s"):
        convert({"duration": 3, "event": events}, Scenario, "scenario")


def test_a_line_that_names_the_newcomer_for_its_bus_stays():
    on_bus = TRIO.replace('name = "c"', 'name = "c"\nbus = "far"') + '[[bus]]\nname = "far"'
    before = before_joining(grid_from(on_bus), ["c"])
    assert [line.between for line in before.lines] == [("a", "b"), ("b", "far")]
