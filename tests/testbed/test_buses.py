"""Grids with shared buses, load buses, PV and batteries, from the testbed to the report."""

import functools

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs import load_grid, save_design
from gridloop.configs.experiments.scenario import Scenario
from gridloop.configs.microgrid.components import Battery, Bus, Line, Load
from gridloop.configs.parsing.schema import convert
from gridloop.design import design_grid
from gridloop.reporting.report import write_report
from gridloop.reporting.run_reader import load_run
from gridloop.testbed.scenario_run import ScenarioRun
from support.telemetry import started

GRID = load_grid("common-bus")


@functools.cache
def design():
    return design_grid(GRID)


def play(folder, grid=GRID, **keys):
    scenario = convert({"duration": 2.0, **keys}, Scenario, "test")
    return ScenarioRun(grid, design(), scenario, folder, mode="inprocess").play()


def test_the_shipped_example_holds_its_expectations_over_real_sockets(tmp_path):
    save_design(design(), tmp_path / "design.json")
    options = ["--design", tmp_path / "design.json", "--lockstep", "--out", tmp_path / "run"]
    with started("sil", "common-bus", "--scenario", "common-bus-steps", *options) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, output + errors
    run = load_run(tmp_path / "run")
    assert [verdict.passed for verdict in run.summary.expectations] == [True] * 5
    header = (tmp_path / "run" / "plant.csv").read_text().partition("\n")[0]
    assert header.endswith("dg3.command,main.voltage,far.voltage")
    rows = run.signals.time.searchsorted([0.5, 5.9, 7.0])
    assert run.pv["far"][rows].tolist() == [150, 850, 500]
    surplus = run.signals.share[rows[1]]
    assert surplus.max() < -0.1
    assert np.ptp(surplus) < 1e-3


def test_the_voltage_band_holds_for_a_load_bus_that_the_design_does_not_have(tmp_path):
    grid = replace(
        GRID,
        buses=(*GRID.buses, Bus("=shed", load=Load(None, 2.0))),
        lines=(*GRID.lines, Line(("dg1", "=shed"), 3.0)),
    )
    event = {"at": 1.0, "kind": "pv", "bus": "=shed", "power": 10.0}
    (verdict,) = play(tmp_path, grid, event=[event], expect={"voltage_band": 0.1}).expectations
    assert not verdict.passed
    assert 6 / 48 <= float(verdict.detail.split()[0]) < 7 / 48
    run = load_run(tmp_path)
    assert np.abs(run.signals.voltage / 48 - 1).max() < 0.02
    assert run.pv["=shed"][[0, -1]].tolist() == [0, 10]
    assert "1.0,10.0,'=shed\n" in (tmp_path / "pv.csv").read_text()


def test_the_report_gives_the_cause_of_an_over_voltage(tmp_path):
    event = {"at": 1.0, "kind": "pv", "bus": "far", "power": 2000.0}
    summary = play(tmp_path, event=[event], plant={"saturation": {"current_min": 0.0}})
    assert {node.state for node in summary.nodes.values()} == {"tripped"}
    banner = (
        write_report(tmp_path).read_text().partition('<ul class="banner">')[2].partition("</ul>")[0]
    )
    assert "over-voltage" in banner
    assert "PV at far feeds 2000 W, the loads take 676 W, and no generator can sink" in banner


def test_a_testbed_records_the_charge_of_a_battery(gridloop_testbed):
    pack = replace(GRID.generators[0], battery=Battery(0.01, 0.9))
    bed = gridloop_testbed(replace(GRID, generators=(pack, *GRID.generators[1:])), design())
    record = bed.run(2.0)
    assert set(record.charge["dg1"][record.time <= 0]) == {0.9}
    assert record.charge["dg1"][-1] == pytest.approx(0.9 - 2 * record.current[-1, 0] / 36, abs=1e-3)


def test_converters_on_one_bus_share_although_their_voltage_sensors_disagree(gridloop_testbed):
    plant = {"dg": [{"name": "dg2", "sensor": {"voltage_offset": 0.2}}]}
    assert gridloop_testbed(GRID, design(), plant=plant).run(3.0).sharing_error[-1] < 0.1
