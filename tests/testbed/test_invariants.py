"""The controller is never what harms a converter: whole grids, judged by the plant's true state."""

import numpy as np
import pytest

from gridloop.design.microgrid.summary import summarize
from gridloop.runtime import ControlLaw
from support.designs import RING, SIX, design_from, grid_from
from support.interactions import judge
from support.interactions.schedules import schedule
from support.interactions.sites import SITES

ONE_BUS, CHAIN, HEAVY = (SITES[name].text for name in ("one-bus", "stiff-chain", "87%-load"))


@pytest.fixture
def start(gridloop_testbed):
    def start(text, **options):
        return gridloop_testbed(grid_from(text), design_from(text), **options)

    return start


def loading(record):
    return record.current / [each.rated_current for each in record.grid.generators]


def peak(record):
    return np.abs(loading(record)[record.time >= 0]).max()


def alarms(bed):
    return " ".join(text for texts in bed.active_alarms.values() for text in texts)


def cold_start(bed, names=None):
    for name in bed.grid.names:
        bed.inject("order", dg=name, action="stop")
    for name in names or bed.grid.names:
        bed.inject("order", at=1.0, dg=name, action="arm")


# The first ones are those that showed each kind of harm when the arbiter had no bounds.
@pytest.mark.parametrize("number", [54, 167, 591, 62, 165, 59, 1436, 89, 179, 2095, 9, 0, 2, 3])
def test_a_part_of_the_interaction_campaign(number):
    assert {each.rule for each in judge.violations(schedule(number))} <= {judge.WARNED}


@pytest.mark.parametrize("volts", [40.0, 56.0])
def test_a_users_law_overloads_neither_its_converter_nor_a_neighbours(start, volts):
    class Wild(ControlLaw):
        def decide(self, own, neighbours):
            return volts if neighbours and self.name == "a" else 48.4

    bed = start(ONE_BUS, law=Wild)
    assert (peak(bed.run(10.0)) < 1.25, bed.trips) == (True, [])


@pytest.mark.parametrize("island", [["dg2"], ["dg2", "dg3"]])
def test_an_island_is_named_and_closes_gently_and_sharing_returns(start, island):
    bed = start(RING)
    bed.inject("load", dg="dg1", add_current=10.0)
    lines = [list(each.between) for each in bed.grid.lines if len({*each.between} & {*island}) == 1]
    for between in lines:
        bed.inject("open_line", at=3.0, between=between)
        bed.inject("close_line", at=12.0, between=between)
    bed.run(11.5)
    assert "island" in alarms(bed)
    record = bed.run(5.0)
    assert peak(record) < 1.6
    assert (record.sharing_error[-1] < 0.5, alarms(bed), bed.trips) == (True, "", [])


def test_one_open_line_of_a_ring_is_no_island(start):
    bed = start(RING, plant={"sensor": {"voltage_noise": 0.1, "current_noise": 0.05}})
    bed.inject("open_line", between=["dg2", "dg3"])
    bed.inject("load", at=1.0, dg="dg3", add_current=12.0)
    assert (bed.run(10.0).sharing_error[-100:].mean() < 2, bed.alarms) == (True, [])


@pytest.mark.parametrize("delay", [0.081, 0.05])
def test_messages_that_come_too_late_are_an_alarm_that_names_the_usable_delay(start, delay):
    bed = start(SIX)
    bed.inject("message_delay", delay=delay, duration=45.0)
    bed.run(44.0)
    assert all("up to 40 ms each way" in " ".join(each) for each in bed.active_alarms.values())
    bed.run(3.0)
    assert alarms(bed) == ""


def test_a_delay_within_the_usable_one_never_stops_the_sharing(start):
    bed = start(SIX)
    bed.inject("message_delay", delay=0.039, duration=60.0)
    bed.inject("load", at=45.0, dg="dg4", add_current=2.0)
    assert (bed.run(50.0).sharing_error[-1] < 0.5, bed.alarms) == (True, [])


def test_a_node_that_hears_nobody_says_so(start):
    bed = start(CHAIN)
    bed.inject("partition", groups=[["c"]], duration=30.0)
    bed.run(8.0)
    assert "no usable neighbour: nothing comes from a, b" in bed.active_alarms["c"][0]


def test_a_set_point_that_a_node_missed_is_an_alarm_until_it_is_given_again(start):
    bed = start(CHAIN)
    bed.inject("node_crash", dg="a", restart_after=3.0)
    bed.inject("set", at=1.0, voltage=50.0, dg="a", weight=2.0)
    bed.run(12.0)
    assert "48 V here, and 50 V at" in alarms(bed)
    assert "missed the weight of 2" in alarms(bed)
    bed.inject("set", voltage=50.0, dg="a", weight=2.0)
    assert (bed.run(25.0).voltage[-1].mean(), alarms(bed)) == (pytest.approx(50, abs=0.05), "")


def test_a_low_weight_ends_with_the_other_generator_at_its_rating(start):
    bed = start(HEAVY)
    bed.inject("set", dg="a", weight=0.2)
    record = bed.run(40.0)
    assert (peak(record) < 1.15, loading(record)[-1, 1]) == (True, pytest.approx(1, abs=0.01))
    assert record.sharing_error[-1] < 1


def test_an_overload_is_shared_at_the_rated_voltage(start):
    bed = start(ONE_BUS)
    bed.inject("load", bus="main", add_current=27.0)
    record = bed.run(20.0)
    assert loading(record)[-1] == pytest.approx([1.3] * 3, abs=0.01)


def test_a_converter_takes_on_an_overload_only_after_waiting_for_the_others(start):
    bed = start(
        HEAVY.replace("rated_current = 25", "rated_current = 20").replace("= 5\n", "= 10\n")
    )
    cold_start(bed, "a")
    record = bed.run(90.0)
    over = record.time[loading(record)[:, 0] > 1.25][0]
    near = record.time[(record.time > 1) & (loading(record)[:, 0] > 1.09)][0]
    assert (over - near > 10, bed.nodes["a"].state, bed.trips) == (True, "running", [])


def test_a_start_into_a_short_circuit_is_given_up_with_its_reason(start):
    bed = start(ONE_BUS)
    cold_start(bed)
    bed.inject("load", at=0.5, bus="main", add_current=200.0)
    bed.run(60.0)
    assert "the start got no further than" in bed.trips[0].text


def test_the_soft_start_that_the_design_names_protects_a_converter_whose_node_dies(start):
    (warning,) = [line for line in summarize(design_from(ONE_BUS)) if "so stiff" in line]
    seconds = float(warning.split("soft_start to ")[1].split()[0])
    gentle = ONE_BUS.replace("period = 0.1", f"period = 0.1\nsoft_start = {seconds}")
    assert not any("so stiff" in line for line in summarize(design_from(gentle)))
    peaks = []
    for text, at in (ONE_BUS, 2.5), (gentle, 15.0):
        bed = start(text)
        cold_start(bed)
        bed.inject("node_crash", at=at, dg="c")
        peaks.append(peak(bed.run(at + 3)))
    assert peaks[1] < 1.25 < peaks[0]
