"""Whole grids in virtual time: what nodes notice, what they do about it, and how they start."""

import pytest

from gridloop.runtime import ControlLaw, DesignedLaw
from gridloop.testbed import Testbed
from support.designs import design_from
from support.starts_and_alarms import cold_start, quick_supplies, run_undeclared


@pytest.fixture
def design():
    return design_from(quick_supplies())


def texts(notes):
    return "\n".join(note.text for note in notes)


@pytest.mark.parametrize(("refresh", "lag"), [(0.6, 0.2), (1.0, 1.0)])
def test_undeclared_slow_supplies_are_calmed_and_named(refresh, lag, caplog):
    run = run_undeclared(refresh, lag, seed=1)
    assert (run.calm_after < 40, run.late_spread < 1.5, run.trips) == (True, True, [])
    for words in ("oscillating", "gains are lowered", "slower than declared", "--step"):
        assert words in texts(run.alarms)
        assert words in caplog.text


class FixedGains(DesignedLaw):
    scale_sharing = ControlLaw.scale_sharing


class DeafToScaling(DesignedLaw):
    def scale_sharing(self, gain):
        pass


@pytest.mark.parametrize(("law", "lowers"), [(FixedGains, False), (DeafToScaling, True)])
def test_if_lower_gains_are_no_help_a_node_holds_and_then_trips(design, law, lowers):
    plant = {"sensor": {"refresh": 0.6}, "response_time": 0.2}
    with Testbed(design.grid, design, plant=plant, law=law) as bed:
        bed.inject("load", dg="psu1", add_current=1.5)
        while not bed.trips and bed.time < 200:
            bed.run(10)
        assert ("gains are lowered" in texts(bed.alarms)) is lowers
        held = next(note for note in bed.alarms if "the command is held" in note.text)
        assert held.time < bed.trips[0].time
        assert "neither lower gains nor a hold ended it" in bed.trips[0].text


@pytest.mark.parametrize("half_period", [0.3, 1.0, 2.5])
def test_a_pulsed_load_is_no_oscillation(design, half_period):
    with Testbed(design.grid, design) as bed:
        for edge in range(round(40 / half_period)):
            bed.inject("load", at=edge * half_period, dg="psu2", add_current=3.0 * (-1) ** edge)
        record = bed.run(40)
        assert record.sharing_error[record.time > 30].max() > 5
        assert (bed.alarms, bed.trips) == ([], [])


def test_a_frozen_meter_holds_its_command_until_it_thaws(design, monkeypatch):
    with Testbed(design.grid, design) as bed:
        before, device = bed.run(2).command[-1, 0], bed._rig.backend.devices["psu1"]
        stuck = bed._rig.backend.host.plant.converters[0].measure()

        async def read():
            return stuck

        monkeypatch.setattr(device, "read", read)
        bed.inject("load", dg="psu3", add_current=4.5)
        record = bed.run(10)
        assert (bed.nodes["psu1"].state, bed.nodes["psu1"].reason) == ("holding", "frozen reading")
        assert texts(bed.alarms).startswith("psu1 raised an alarm: frozen reading")
        assert record.command[-1, 0] == pytest.approx(before, abs=0.05)
        assert record.command[:, 0].max() < before + 0.05 * 24
        monkeypatch.undo()
        assert (bed.run(10).sharing_error[-1] < 1, bed.nodes["psu1"].state) == (True, "running")


class Idle(DesignedLaw):
    def decide(self, own, neighbours):
        return super().decide(own, {})


def test_shares_that_stay_apart_are_named_but_not_too_soon(design):
    with Testbed(design.grid, design, law=Idle) as bed:
        bed.inject("load", dg="psu1", add_current=1.5)
        bed.run(30)
        assert "psu1 raised an alarm: shares apart" in texts(bed.alarms)
        assert bed.alarms[0].time > 10 * design.verification.settling_time


def test_nodes_that_are_armed_together_start_in_about_one_soft_start(design):
    assert 0.9 < cold_start(design) / design.grid.soft_start < 1.4


def test_a_run_that_goes_well_warns_of_nothing(design, caplog):
    with Testbed(design.grid, design) as bed:
        bed.run(1)
    assert caplog.messages == []
