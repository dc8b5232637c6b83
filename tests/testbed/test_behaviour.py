"""The whole closed loop in virtual time, through the fixture that users get."""

import numpy as np
import pytest

from gridloop.configs import InputError
from gridloop.configs.shipped import shipped
from gridloop.runtime import DesignedLaw
from gridloop.runtime.host.plugin import load_law
from gridloop.testbed.expectations import mean_voltage_error, worst_voltage_error
from support.designs import RING, SIX, SIX_IN_NODE, TRIO, design_from, grid_from


@pytest.fixture
def start(gridloop_testbed):
    def start(text=SIX, **options):
        return gridloop_testbed(grid_from(text), design_from(text), **options)

    return start


def states(bed):
    return {node.state for node in bed.nodes.values()}


@pytest.mark.parametrize("text", [SIX, SIX_IN_NODE, RING], ids=["converter", "node", "ring"])
def test_shares_and_voltage_recover_from_a_load_step(start, text):
    bed = start(text)
    bed.inject("load", at=3.0, dg="dg4", add_current=5.0)
    record = bed.run(10.0)
    assert record.sharing_error[record.time >= 3].max() > 5
    assert record.settling_time(after=3.0) < 3.0
    assert record.sharing_error[-1] < 0.1
    assert mean_voltage_error(record, bed.design) < 1e-3
    assert record.time[0] < 0
    assert np.diff(record.time) == pytest.approx(0.02)


@pytest.mark.parametrize(
    "cut", [{"kind": "message_loss", "probability": 1.0}, {"kind": "message_delay", "delay": 0.3}]
)
def test_sharing_fails_when_the_links_are_cut_and_converters_hold(start, cut):
    bed = start()
    bed.inject(**cut, duration=6.0)
    bed.inject("load", at=1.0, dg="dg4", add_current=5.0)
    record = bed.run(6.0)
    assert record.sharing_error[-1] > 10
    assert np.ptp(record.command[record.time > 0.5], axis=0).max() == 0
    assert states(bed) == {"running"}
    assert bed.run(8.0).sharing_error[-1] < 0.1


@pytest.mark.parametrize("text", [SIX, SIX_IN_NODE, RING], ids=["converter", "node", "ring"])
def test_a_restarted_node_takes_over_without_a_bump(start, text):
    bed = start(text)
    bed.inject("load", dg="dg4", add_current=5.0)
    before = bed.run(12.0).share[-1]
    bed.inject("node_crash", dg="dg4", restart_after=0.5)
    record = bed.run(4.0)
    assert np.abs(record.share[record.time > 12] - before).max() < 0.002
    assert (bed.nodes["dg4"].restarts, states(bed)) == (1, {"running"})


@pytest.mark.parametrize("name", [f"dg{k}" for k in range(1, 7)])
def test_the_rest_keep_sharing_around_a_stopped_generator_and_it_rejoins_smoothly(start, name):
    bed = start()
    bed.inject("unplug", dg=name)
    record = bed.run(15.0)
    assert record.current[-1, bed.grid.names.index(name)] == 0
    assert record.sharing_error[-1] < 0.1
    bed.inject("plug", dg=name)
    record = bed.run(10.0)
    assert record.sharing_error[-1] < 0.1
    assert mean_voltage_error(record, bed.design) < 1e-3
    assert record.share[record.time > 15].min() > -0.01
    assert record.share[record.time > 15].max() < 1
    assert worst_voltage_error(record, bed.grid.soft_start) < 0.1
    assert not bed.trips


def test_a_current_limited_generator_does_not_drag_the_others(start):
    bed = start(plant={"dg": [{"name": "dg1", "saturation": {"current_max": 13.0}}]})
    bed.inject("load", dg="dg3", add_current=10.0)
    record = bed.run(10.0)
    assert (bed.nodes["dg1"].state, record.current[-1, 0]) == ("limited", pytest.approx(13.0))
    assert np.ptp(record.share[-1, 1:]) < 0.001
    assert np.ptp(record.command[record.time > 8], axis=0).max() < 0.01
    bed.inject("load", dg="dg3", add_current=-10.0)
    assert bed.run(10.0).sharing_error[-1] < 0.1
    assert states(bed) == {"running"}


def test_an_overload_trips_and_stays_tripped_across_a_restart(start):
    bed = start(TRIO.replace("[limits]", "[limits]\nover_current = 15.0\noverload_time = 0.2"))
    bed.inject("load", dg="a", add_current=30.0)
    bed.inject("load", at=2.0, dg="a", add_current=-30.0)
    bed.inject("node_crash", at=3.0, dg="a", restart_after=0.1)
    assert bed.run(5.0).current[-1, 0] == 0
    assert bed.nodes["a"].state == "tripped"
    assert bed.trips[0].text.startswith("a tripped: over-current")


@pytest.mark.parametrize("text", [SIX, RING], ids=["six", "ring"])
def test_a_dead_grid_starts_again_though_its_nodes_are_armed_apart(start, text):
    bed = start(text)
    for number, name in enumerate(bed.grid.names):
        bed.inject("order", dg=name, action="stop")
        bed.inject("order", at=2.0 + 0.02 * number, dg=name, action="arm")
    assert bed.run(2.0).voltage[-1].max() < 1
    record = bed.run(15.0)
    assert (states(bed), bed.trips) == ({"running"}, [])
    assert np.abs(record.share).max() < 1.5
    assert record.sharing_error[-1] < 0.1


def test_bench_supplies_share_current(start):
    bed = start(shipped("grids")["bench-supplies"].read_text())
    bed.inject("load", dg=bed.grid.names[0], add_current=1.0)
    record = bed.run(30.0)
    assert record.sharing_error.max() > 3
    assert record.sharing_error[-1] < 0.1
    bed.inject("unplug", dg=bed.grid.names[-1])
    assert bed.run(60.0).sharing_error[-1] < 0.1


def test_starting_warns_of_nothing(start, caplog):
    assert (start(TRIO).alarms, caplog.messages) == ([], [])


def test_a_stop_outlasts_a_crash_in_the_same_tick(start):
    bed = start()
    bed.inject("order", at=1.0, dg="dg2", action="stop")
    bed.inject("node_crash", at=1.0, dg="dg2", restart_after=0.1)
    assert bed.run(3.0).current[-1, 1] == 0
    assert bed.nodes["dg2"].state == "stopped"


@pytest.mark.parametrize(
    ("actions", "state"), [("stop arm stop", "stopped"), ("arm stop arm", "running")]
)
def test_of_orders_at_one_time_the_last_holds(start, actions, state):
    bed = start(TRIO)
    for action in actions.split():
        bed.inject("order", at=0.5, dg="b", action=action)
    assert (bed.run(3.0).current[-1, 1] == 0) == (state == "stopped")
    assert bed.nodes["b"].state == state


def test_the_example_law_shares_current(start, pytestconfig):
    law = load_law(f"{pytestconfig.rootpath}/examples/integral_sharing.py:IntegralSharing")
    bed = start(law=law)
    bed.inject("load", dg="dg4", add_current=5.0)
    record = bed.run(30.0)
    assert record.sharing_error[-1] < 0.1
    assert record.settling_time() > 3  # so it was not the designed law


def test_a_reckless_law_stays_inside_the_limits(start):
    class Reckless(DesignedLaw):
        def decide(self, own, neighbours):
            return 1e6 if neighbours else super().decide(own, neighbours)

    assert start(law=Reckless).run(2.0).command.max() == pytest.approx(1.2 * 48)


@pytest.mark.parametrize(
    ("event", "remedy"),
    [
        ({"kind": "lode", "dg": "dg1"}, "Did you mean 'load'"),
        ({"kind": "node_crash", "dg": "dg9"}, "no generator 'dg9'"),
        ({"kind": "message_loss", "probability": 30, "duration": 1}, "<= 1"),
    ],
)
def test_a_bad_event_is_refused(start, event, remedy):
    with pytest.raises(InputError, match=remedy):
        start().inject(**event)
