"""A simulation beside a measurement, whose true difference and shift the tests put in."""

import csv

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs.designs.design_file import save_design
from gridloop.configs.experiments import run_folder
from gridloop.configs.experiments.run_folder import NodeSummary, Sample, Summary
from gridloop.reporting.difference import difference
from gridloop.reporting.report import write_report
from gridloop.reporting.run_reader import load_run
from support.telemetry import NAMES, chain, design_for, write_run


def write_recording(folder, step_at, duration=30.0, noise=0.0, clock_offset=0.0):
    """`write_run`'s step, with voltmeters 0.1 V high, between a start at 1 s and a stop."""
    save_design(design_for(chain()), folder / run_folder.DESIGN)
    (folder / "nodes").mkdir()
    time, random = np.arange(0, duration, 0.02), np.random.default_rng(0)
    state = np.select([time < 0.5, time < duration - 1], ["starting", "running"], "stopped")
    for index, name in enumerate(NAMES):
        since = time - step_at + 1e-9
        current = 5 + 2 * (index == 0) * (since >= 0) * np.exp(-2 * np.abs(since))
        current = current * np.minimum(time / 0.5, 1) * (state != "stopped")
        current += random.normal(0, noise, len(time))
        with run_folder.node_record(folder, name).open("w", newline="", encoding="utf-8") as file:
            rows = zip(time - clock_offset, current, state, strict=True)
            csv.writer(file).writerows(
                [Sample._fields, *((t, 48.1, i, 48.5, 0, 0, s) for t, i, s in rows)]
            )
    node = NodeSummary(len(time), 0, 0.0, "stopped", clock_offset=clock_offset)
    run_folder.save_summary(Summary(1, "recorded", duration, dict.fromkeys(NAMES, node)), folder)
    return folder


@pytest.fixture
def simulated(tmp_path):
    return load_run(write_run(tmp_path / "sim"))


@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_a_recording_is_aligned_by_its_step_and_not_by_its_start(tmp_path, simulated, noise):
    recorded = load_run(write_recording(tmp_path / "bench", step_at=13.5, noise=noise))
    found = difference(simulated, recorded)
    assert (found.offset, found.start, found.end) == pytest.approx((-12.5, 0, 8))
    assert difference(recorded, simulated).offset == pytest.approx(12.5)
    assert [row.voltage for row in found.rows] == [pytest.approx((0.1, 0.1, 0.1))] * 3
    assert found.rows[1].current.rms == pytest.approx(noise, rel=0.15, abs=1e-9)


def test_runs_of_a_scenario_keep_their_clock_so_that_a_delay_shows(tmp_path, simulated):
    late = load_run(write_recording(tmp_path / "bench", step_at=1.5, clock_offset=-3.0))
    found = difference(simulated, late)
    assert (found.offset, "start of their scenario" in found.alignment) == (0, True)
    assert found.rows[0].current.at_end == pytest.approx(0, abs=1e-4)
    assert found.rows[0].current.rms > 0.2


@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_runs_with_nothing_in_common_are_not_forced_to_match(tmp_path, simulated, noise):
    flat = load_run(write_recording(tmp_path / "bench", step_at=99.0, noise=noise))
    assert "no change of current in common" in difference(simulated, flat).alignment
    assert "no difference is stated" in difference(simulated, flat, offset=50.0).verdict
    others = load_run(write_run(tmp_path / "others", chain(["x", "y"])))
    assert "no difference is stated" in difference(others, flat).verdict


def test_the_command_states_the_difference(tmp_path, simulated):
    bench = write_recording(tmp_path / "bench", step_at=13.5)
    arguments = ["report", str(simulated.folder), str(bench)]
    said = CliRunner().invoke(main, arguments).output
    assert "moved by -12.500 s" in said
    assert "voltages by up to 0.100 V rms" in said
    assert "voltages by up to 0.100 V rms" in (simulated.folder / "overlay.html").read_text()
    assert "-12 s, as asked" in CliRunner().invoke(main, [*arguments, "--offset", "-12"]).output
    assert CliRunner().invoke(main, [*arguments, "--offset", "nan"]).exit_code == 2
    assert CliRunner().invoke(main, [*arguments[:2], "--offset", "1"]).exit_code == 2


def test_a_recording_comes_as_one_table_with_its_gaps_empty(tmp_path):
    folder = write_recording(tmp_path, step_at=2.0, duration=5.0)
    summary = run_folder.load_summary(folder)
    later = replace(summary.nodes["a"], clock_offset=1.0)
    run_folder.save_summary(replace(summary, nodes=summary.nodes | {"a": later}), folder)
    write_report(folder)
    header, *rows = csv.reader((folder / "merged.csv").read_text(encoding="utf-8").splitlines())
    assert (header[:3], header[-1]) == (["time", "a.voltage", "a.current"], "'=c/+#.command")
    assert rows[10][:5] == ["0.2", "", "", "", "48.1"]
    assert [float(cell) for cell in rows[150][:6]] == pytest.approx([3, 48.1, 7, 48.5, 48.1, 5])
