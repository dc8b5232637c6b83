"""Lost nodes and split networks, judged from the plant's record."""

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.wiring import Broker
from gridloop.runtime import DesignedLaw
from gridloop.runtime.core.laws.loss_evidence import LossEvidence, LossVerdict
from gridloop.runtime.core.membership.view import Membership
from gridloop.testbed import Testbed
from support.campaign import SUPPLIES
from support.designs import RING, SIX, design_from, each_generator
from support.losses import errors, recovery, statuses


@pytest.fixture
def start(gridloop_testbed):
    def start(text=SIX, wiring=lambda _: {}, **options):
        design = design_from(text)
        design = replace(design, grid=each_generator(design.grid, wiring))
        return gridloop_testbed(design.grid, design, **options)

    return start


def verdicts(bed, names=None):
    return {
        LossVerdict(each.healing) for name, each in statuses(bed).items() if name in (names or name)
    }


def unequal_voltmeters(high, volts):
    return {"dg": [{"name": name, "sensor": {"voltage_offset": volts}} for name in sorted(high)]}


@pytest.mark.parametrize("lost", ["dg2", "dg3"])
def test_after_any_loss_and_a_load_step_the_rest_share_and_restore_their_voltage(start, lost):
    bed = start()
    bed.inject("node_crash", at=2.0, dg=lost)
    bed.inject("load", at=2.0, dg="dg4", add_current=3.0)
    record = bed.run(8.0)
    assert max(recovery(record, bed.design, [lost], after=2.0)) < 5
    assert np.abs(np.array(errors(record, bed.design, [lost]))[:, -1] / [0.1, 1e-4]).max() < 1
    assert record.share[-1].max() < 1
    assert {each.lost for each in statuses(bed).values()} == {(lost,)}
    assert (verdicts(bed), bed.trips) == ({LossVerdict.OFF}, [])


@pytest.mark.parametrize("heals", [True, False])
def test_where_the_lines_cannot_carry_equal_shares_nobody_is_overloaded(start, monkeypatch, heals):
    if not heals:
        monkeypatch.setattr(Membership, "_relink", lambda *_: False)
    bed = start()
    bed.inject("node_crash", at=2.0, dg="dg6")
    bed.inject("load", at=2.0, dg="dg4", add_current=3.0)
    assert (bed.run(8.0).share[-1].max() < 0.75) == heals
    assert not heals or "voltage limit" in bed.alarms[0].text


def test_half_of_the_nodes_restore_the_voltage_once_they_carry_the_others_load(start):
    bed = start(SIX, plant={"mismatch": {"load": 0.6}})
    lost = "dg2", "dg4", "dg5"
    for name in lost:
        bed.inject("node_crash", at=2.0, dg=name)
    assert max(recovery(bed.run(8.0), bed.design, lost, after=2.0)) < 8
    assert verdicts(bed) == {LossVerdict.MAY_BE_ON}


def test_a_node_that_returns_is_taken_back_without_a_bump(start):
    bed = start()
    designed = {name: set(each.links) for name, each in statuses(bed).items()}
    bed.inject("node_crash", at=2.0, dg="dg1", restart_after=6.0)
    before = bed.run(8.0).share[-1]
    assert set(statuses(bed)["dg4"].links) == {"dg1", "dg2", "dg6"}
    record = bed.run(8.0)
    after = record.share[record.time > 8]
    assert -0.01 < after[:, 0].min() < after[:, 0].max() < before.max()
    assert after.max() < before.max() + 0.02
    assert max(recovery(record, bed.design, [], after=8.0)) < 4
    assert {name: set(each.links) for name, each in statuses(bed).items()} == designed
    assert verdicts(bed) == {LossVerdict.NO_LOSS}


def test_a_node_that_returns_beside_a_lost_one_links_round_it_at_once(start):
    bed = start(plant={"mismatch": {"load": 0.6}})
    bed.inject("node_crash", at=1.0, dg="dg2")
    bed.inject("node_crash", at=1.0, dg="dg1", restart_after=3.0)
    assert max(recovery(bed.run(8.0), bed.design, ["dg2"], after=4.0)) < 3


@pytest.mark.parametrize(
    ("text", "step"), [(SIX, 0.1), (RING, 0.3), (RING, 0.8)], ids=["six", "stiff", "large"]
)
def test_the_halves_of_a_split_network_share_and_do_not_push(start, text, step):
    grid = design_from(text).grid
    side = set(grid.names[::2])
    bed = start(text, plant=unequal_voltmeters(side, 0.005 * grid.rating.voltage))
    before = bed.run(3.0).share[-1]
    bed.inject("partition", groups=[sorted(side)], duration=8.0)
    assert np.abs(bed.run(4.0).share[-1] - before).max() < 0.005
    bed.inject("load", dg=grid.names[0], add_current=step * grid.generators[0].rated_current)
    shares = bed.run(4.0).share[-1]
    assert max(np.ptp(shares[::2]), np.ptp(shares[1::2])) < 0.002
    assert (shares > before - 0.02).all()
    assert not any(each.restores for each in verdicts(bed))
    assert bed.run(5.0).sharing_error[-1] < 0.1
    assert (verdicts(bed), bed.trips) == ({LossVerdict.NO_LOSS}, [])


def test_a_majority_does_not_restore_against_the_nodes_of_another_broker(start):
    side = {"dg3", "dg6"}
    bed = start(SIX, lambda dg: {"broker": Broker(port=1)} if dg.name in side else {})
    bed.run(2.0)
    bed.inject("partition", groups=[sorted(side)], duration=4.0)
    bed.run(4.0)
    assert verdicts(bed) == {LossVerdict.SPLIT}


def test_a_node_that_is_cut_off_holds_and_the_rest_do_not_move_the_voltage_against_it(start):
    bed = start()
    bed.run(2.0)
    bed.inject("partition", groups=[["dg1"]], duration=8.0)
    bed.run(2.0)
    bed.inject("set", voltage=49.5)
    record = bed.run(6.0)
    assert record.sharing_error[record.time > 2].max() < 0.1
    assert (verdicts(bed, {"dg1"}), verdicts(bed)) == (
        {LossVerdict.ALONE},
        {LossVerdict.ALONE, LossVerdict.MAY_BE_ON},
    )
    assert bed.run(5.0).voltage[-1].mean() == pytest.approx(49.5, rel=1e-3)


@pytest.mark.parametrize("volts", [225.0, 235.0])
def test_a_set_voltage_gives_way_to_a_converter_that_a_load_made_seem_off(start, volts):
    bed = start(RING)
    bed.run(2.0)
    bed.inject("partition", groups=[["dg3"]], duration=7.5)
    bed.inject("load", at=3.0, dg="dg1", add_current=12.0)
    bed.run(4.5)
    assert LossVerdict.OFF in verdicts(bed)
    bed.inject("set", voltage=volts)
    assert np.abs(bed.run(3.0).share[-1]).max() < 1.5
    assert (verdicts(bed), bed.trips) == ({LossVerdict.ALONE, LossVerdict.WOULD_PUSH}, [])


def test_survivors_follow_a_set_voltage_once_the_lost_converter_is_off(start):
    bed = start()
    bed.inject("node_crash", at=2.0, dg="dg2")
    bed.inject("set", at=2.5, voltage=48.5)
    assert errors(bed.run(9.0), bed.design, ["dg2"])[1][-1] < 5e-4


def test_skipping_the_reports_of_calm_ticks_changes_nothing(start, monkeypatch):
    def shares():
        bed = start(RING)
        bed.inject("set", at=1.6, voltage=228.0)
        bed.inject("node_crash", at=2.1, dg="dg3", restart_after=3.0)
        bed.inject("load", at=8.0, dg="dg1", add_current=6.0)
        return bed.run(9.0).share

    looks, watch = [], LossEvidence.watch_voltage_change

    def note(evidence, now, volts, share):
        looks.append(now)
        if volts != evidence._volts:
            changes.append((now, volts))
        watch(evidence, now, volts, share)

    monkeypatch.setattr(LossEvidence, "watch_voltage_change", note)
    changes = []
    skipping = shares(), changes
    few, changes = len(looks), []
    monkeypatch.setattr("gridloop.runtime.core.laws.loss_evidence.NO_LOSSES", None)
    assert np.array_equal(shares(), skipping[0])
    assert changes == skipping[1]
    assert few < 0.8 * (len(looks) - few)


def test_a_lost_node_whose_converter_has_no_watchdog_raises_an_alarm_until_it_is_back(start):
    bed = start(SUPPLIES)
    bed.inject("node_crash", dg="psu2", restart_after=40.0)
    bed.inject("load", at=10.0, dg="psu1", add_current=1.0)
    record = bed.run(39.0)
    assert record.share[-1, 1] == pytest.approx(record.share[record.time < 0][-1, 1], abs=0.05)
    assert errors(record, bed.design, ["psu2"])[0][-1] < 0.2
    assert "psu2 is silent, and no watchdog" in bed.alarms[0].text
    assert bed.run(30.0).sharing_error[-1] < 0.2
    assert not any(each.alarms for each in statuses(bed).values())


@pytest.mark.parametrize(("lost", "witness"), [("dg3", "dg1"), ("dg1", "dg4")])
def test_a_law_that_takes_no_other_links_gets_none_and_nobody_restores_beside_it(
    start, lost, witness
):
    class Mixed(DesignedLaw):
        def __new__(cls, design, name):
            return super().__new__(cls) if name == "dg2" else DesignedLaw(design, name)

        def decide(self, own, neighbours):
            assert neighbours.keys() <= {"dg1", "dg5"}
            return super().decide(own, neighbours)

    bed = start(law=Mixed)
    bed.inject("node_crash", dg=lost)
    assert errors(bed.run(4.0), bed.design, [lost, "dg2", "dg5"])[0][-1] < 0.2
    assert (verdicts(bed, {witness}), bed.trips) == ({LossVerdict.OLDER_NODE}, [])


def test_faults_of_the_whole_network_run_as_they_would_without_healing(monkeypatch):
    def run():
        with Testbed(design_from(SIX).grid, design_from(SIX)) as bed:
            bed.inject("message_loss", probability=0.3, duration=9.0)
            bed.inject("load", at=0.9, dg="dg4", add_current=5.0)
            bed.inject("broker_outage", at=1.0, duration=2.5)
            bed.inject("message_delay", at=4.0, delay=0.7, duration=1.0)
            return bed.run(7.0).command

    healing = run()
    monkeypatch.setattr(Membership, "_relink", lambda *_: False)
    assert (run() == healing).all()


@pytest.mark.needs("mosquitto")
def test_processes_under_mosquitto_heal_round_a_cut_node_that_is_killed(start, tmp_path):
    bed = start(mode="lockstep", folder=tmp_path / "run")
    bed.inject("node_crash", at=1.0, dg="dg1")
    bed.inject("load", at=1.0, dg="dg4", add_current=3.0)
    assert max(recovery(bed.run(4.5), bed.design, ["dg1"], after=1.0)) < 5
    assert statuses(bed)["dg4"].links["dg6"] <= bed.grid.max_age
    assert "mosquitto" in (tmp_path / "run/broker.log").read_text()
