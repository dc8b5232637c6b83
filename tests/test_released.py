"""Files that users have stored must open in every later release. Never change those files."""

import shutil
from pathlib import Path

import pytest

from gridloop.configs import load_design, load_grid
from gridloop.configs.designs.design_file import require_sealed
from gridloop.configs.experiments.scenario import load_scenario
from gridloop.configs.recordings.records import read_record
from gridloop.design import verify_design
from gridloop.reporting.report import write_report
from gridloop.testbed import Testbed

FORMATS = sorted((Path(__file__).parent / "released").iterdir())
pytestmark = pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)


@pytest.mark.parametrize("name", ["run/design.json", "from-data.json"])
def test_a_design_keeps_its_seal_verifies_and_runs(folder, name):
    design = load_design(folder / name)
    require_sealed(design, name)
    assert [check for check in verify_design(design) if not check.passed] == []
    with Testbed(folder / "grid.toml", design) as bed:
        bed.inject("load", dg="b", add_current=2.0)
        assert bed.run(15.0).sharing_error[-1] < 0.1


def test_the_grid_its_profile_and_the_scenario_open_whole(folder):
    grid = load_grid(folder / "grid.toml")
    assert grid == load_design(folder / "run/design.json").grid
    assert len(load_scenario(folder / "scenario.toml", grid).events) == 2


def test_recordings_open(folder, tmp_path):
    assert len(read_record(folder / "records/a.csv").time) == 200
    page = write_report(shutil.copytree(folder / "run", tmp_path / "run")).read_text()
    assert "load at b +1 A" in page
