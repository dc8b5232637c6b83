"""What users have stored or imported must work in every later release. Never change those files.

`released/format-1` holds the first file formats, and `released/57394ee` what that release added.
"""

import importlib
import json
import re
import shutil
import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pytest
from markupsafe import escape

from gridloop.configs import load_design, load_grid, save_design
from gridloop.configs.designs.design_file import require_sealed
from gridloop.configs.experiments.run_folder import load_summary, save_summary
from gridloop.configs.experiments.scenario import load_scenario
from gridloop.configs.recordings.records import read_record
from gridloop.design import verify_design
from gridloop.released_paths import MOVED
from gridloop.reporting.report import write_report
from gridloop.reporting.run_reader import load_run
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.host.plugin import load_law
from gridloop.runtime.host.state_store import StateStore
from gridloop.testbed import Testbed
from gridloop.testbed.bench.ending import load_ending

FIRST = Path(__file__).parent / "released/format-1"
RELEASE = Path(__file__).parent / "released/57394ee"
TRACES = tomllib.loads((RELEASE / "traces.toml").read_text())
PROBLEMS = json.loads((RELEASE / "reports.json").read_text())

# What the manual of 57394ee mentions, and what its modules list in `__all__`.
PUBLIC_NAMES = {
    "configs": "Design Grid GridloopError InputError load_design load_grid save_design",
    "configs.plant_effects": "LoadStep",
    "design": "Check Section describe design_from_data design_grid extend_design summarize "
    "verify_design",
    "design.network": "BoundContradicted Dissipativity EstimatedBound GlobalDesign Interconnection "
    "LocalDesign NoDesign PoorExcitation QuadraticBound SampleBound Subsystem SupplyRate "
    "Uncertainty analyse analysis_margin closed_loop design_feedback design_global "
    "design_interconnection design_local from_data global_margin if_ofp interconnection_margin "
    "l2_gain local_margin passive search_theta sector",
    "drivers": "DeviceError DriverSetup OwnDriver Reading RefusedError Setting",
    "drivers.device": "Device DeviceError",
    "lab": "dispatch",
    "reporting.monitor": "serve_monitor",
    "reporting.report": "write_report",
    "runtime": "ControlLaw DesignedLaw Output",
    "sim_plant.plant": "Plant",
    "sim_plant.server": "serve",
    "testbed": "BenchOptions Record Testbed check_driver",
}


def sealed_and_verified(path):
    design = load_design(path)
    require_sealed(design, path.name)
    assert [check for check in verify_design(design) if not check.passed] == []
    return design


@pytest.mark.parametrize("name", ["run/design.json", "from-data.json"])
def test_a_first_design_keeps_its_seal_verifies_and_runs(name):
    with Testbed(FIRST / "grid.toml", sealed_and_verified(FIRST / name)) as bed:
        bed.inject("load", dg="b", add_current=2.0)
        assert bed.run(15.0).sharing_error[-1] < 0.1


def test_the_first_grid_its_profile_and_the_scenario_open_whole():
    grid = load_grid(FIRST / "grid.toml")
    assert grid == load_design(FIRST / "run/design.json").grid
    assert len(load_scenario(FIRST / "scenario.toml", grid).events) == 2


def test_the_first_recordings_open(tmp_path):
    assert len(read_record(FIRST / "records/a.csv").time) == 200
    page = write_report(shutil.copytree(FIRST / "run", tmp_path / "run")).read_text()
    assert "load at b +1 A" in page


@pytest.mark.parametrize("path", sorted(RELEASE.glob("designs/*")), ids=lambda path: path.stem)
def test_a_design_verifies_keeps_its_bytes_and_holds_its_grid_and_profiles(path, tmp_path):
    design = sealed_and_verified(path)
    save_design(design, tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == path.read_bytes()
    assert load_grid(RELEASE / f"grids/{design.grid.name}.toml") == design.grid


@pytest.mark.parametrize("name", TRACES)
def test_a_design_plays_its_scenario_as_it_did_in_the_release(name):
    case = TRACES[name]
    grid = load_grid(RELEASE / f"grids/{case['grid']}.toml")
    design = RELEASE / f"designs/{case['grid']}.{case['method']}.json"
    scenario = load_scenario(RELEASE / f"scenarios/{case['scenario']}.toml", grid)
    law = load_law(f"{RELEASE}/{case['law']}" if "law" in case else None)
    with Testbed(grid, design, plant=scenario.plant, seed=scenario.seed, law=law) as bed:
        bed.schedule(*scenario.events)
        record = bed.run(scenario.duration)
        assert bed.trips + bed.alarms == []
    trace = np.loadtxt(RELEASE / f"traces/{name}.csv", delimiter=",", skiprows=1)
    columns = record.time, record.voltage, record.current, *record.bus_voltage.values()
    played = np.column_stack(columns)[record.time.searchsorted(trace[:, 0] - 1e-6)]
    # This start takes 2.6 ms and rings on into the scenario. In the release, the first node to
    # end its ramp slowed the others' down again.
    ringing = trace[:, 0] < (scenario.events[0].at if name == "paper" else 0.0)
    np.testing.assert_allclose(played[ringing], trace[ringing], rtol=0, atol=0.02)
    np.testing.assert_allclose(played[~ringing], trace[~ringing], rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "grid"), [("sunny-weight", "batteries"), ("troubles", "bench-supplies")]
)
def test_the_scenario_of_a_run_opens_whole(name, grid):
    scenario = load_scenario(
        RELEASE / f"scenarios/{name}.toml", load_grid(RELEASE / f"grids/{grid}.toml")
    )
    assert (len(scenario.events), scenario.expect.no_trip) == (2, True)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_run_opens_whole_and_its_report_names_the_same_problems(name, tmp_path):
    folder = shutil.copytree(RELEASE / "runs" / name, tmp_path / name)
    summary = load_summary(folder)
    save_summary(summary, tmp_path)
    assert (tmp_path / "summary.json").read_bytes() == (folder / "summary.json").read_bytes()
    for node, record in load_run(folder).nodes.items():
        assert len(record.time) == (folder / f"nodes/{node}.csv").read_text().count("\n") - 1
    page = write_report(folder).read_text()
    assert all(escape(note.text) in page for note in summary.events)
    banner = "".join(re.findall('<ul class="banner">(.*?)</ul>', page))
    assert banner == "".join(f"<li>{escape(problem)}</li>" for problem in PROBLEMS[name])


def test_the_ending_of_a_bench_run_opens():
    outcomes = load_ending(RELEASE / "runs/bench").outcomes
    proved_off = {name for name, outcome in outcomes.items() if outcome.ok}
    assert proved_off == {"psu1", "psu2", "psu3", "load at psu1"}


def test_a_node_finds_its_trip_its_set_points_and_its_charge(tmp_path):
    design = load_design(RELEASE / "designs/batteries.codesign.json")
    folder = shutil.copytree(RELEASE / "state", tmp_path / "state")
    store = StateStore(folder, Plan(design.grid, "counted", design))
    saved = store.load()
    store.close()
    assert (saved.state, saved.reason, saved.charge) == ("tripped", "over-current", 0.625)
    assert msgspec.to_builtins(saved.set_points) == {"voltage": 48.5, "weight": 1.2}


@pytest.mark.parametrize("path", MOVED)
def test_a_moved_module_is_found_at_its_released_path(path):
    old, new = (importlib.import_module(f"gridloop.{each}") for each in (path, MOVED[path]))
    assert old is new


@pytest.mark.parametrize("path", PUBLIC_NAMES)
def test_public_names_import(path):
    module = importlib.import_module(f"gridloop.{path}")
    assert [name for name in PUBLIC_NAMES[path].split() if not hasattr(module, name)] == []
