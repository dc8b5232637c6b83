"""`design`, `verify` and `compare`, as a user runs them."""

import json
import operator
import subprocess
import sys
from functools import reduce

import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs.designs.design_file import load_design, save_design, sealed
from gridloop.configs.shipped import shipped
from support.designs import designed


def gridloop(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def edited(path, place, change):
    """six-dg's design with one value changed."""
    save_design(designed("six-dg"), path)
    tree = json.loads(path.read_text())
    parent = reduce(operator.getitem, place[:-1], tree)
    parent[place[-1]] = change(parent[place[-1]])
    path.write_text(json.dumps(tree))
    return path


def failed_checks(result):
    return {line[8:24].strip() for line in result.output.splitlines() if line.startswith("FAILED")}


def test_a_written_design_verifies_without_loading_a_solver(tmp_path):
    path = tmp_path / "design.json"
    result = gridloop("design", "ring-230v", "-o", path)
    assert result.exit_code == 0
    assert result.output.index("Certificate") < result.output.index("as deployed")
    program = "import sys; sys.modules['cvxpy'] = None; from gridloop.cli.main import main; main()"
    subprocess.run([sys.executable, "-c", program, "verify", path], check=True)


def test_a_failed_design_leaves_the_earlier_file_alone(tmp_path):
    grid, path = tmp_path / "grid.toml", tmp_path / "design.json"
    text = shipped("grids")["six-dg"].read_text()
    grid.write_text(text.replace("voltage = 48.0", "voltage = 48.0\nvoltage_band = 0.001"))
    path.write_text("earlier")
    result = gridloop("design", grid, "-o", path)
    assert (result.exit_code, path.read_text()) == (1, "earlier")
    assert "voltage_band" in result.output


def test_never_writes_the_design_over_its_grid(tmp_path):
    grid = tmp_path / "grid.toml"
    grid.write_text(shipped("grids")["six-dg"].read_text())
    assert gridloop("design", grid, "-o", grid).exit_code == 2


WITNESS = ("certificate", "hierarchy", "generators", "dg1")


@pytest.mark.parametrize(
    ("place", "change", "check"),
    [
        (("gain", "dg1", "dg1", 1), lambda _: 1.0, "sampled loop"),
        (("gain", "dg4", "dg4", 0), lambda gain: gain * 3, "global LMI"),
        (("gain", "dg4", "dg4", 0), lambda _: 1e90, "numbers"),
        (("gain", "dg3"), lambda row: row | {"dg5": [0.001, 0], "dg4": [0.001, 0]}, "structure"),
        (("sharing", "share_weights"), lambda all: [1.3 * each for each in all], "message age"),
        (("sharing", "share_weights", 0), lambda _: 0, "sampled loop"),
        (("sharing", "momentum"), lambda value: 3 * value, "message age"),
        (("age_witness",), lambda _: None, "message age"),
        (("grid", "control", "max_age"), lambda _: 0.2, "message age"),
        (("certificate", "gamma"), lambda gamma: gamma / 2, "gain"),
        (("certificate", "gamma"), lambda gamma: gamma * 0.9, "gain"),
        (("certificate", "hierarchy", "gamma"), lambda gamma: gamma * 0.98, "global LMI"),
        ((*WITNESS, "rho"), lambda rho: rho * 1.02, "local LMI"),
        ((*WITNESS, "nu"), lambda nu: -nu, "local LMI"),
        (("equilibrium", "command", "dg2"), lambda volts: volts + 0.01, "equilibrium"),
        (("grid", "line", 0, "resistance"), lambda ohms: 2 * ohms, "equilibrium"),
        (("verification", "certified_age"), lambda age: 2 * age, "stated figures"),
        (("verification", "settling_time"), lambda time: time / 2, "stated figures"),
    ],
    ids=lambda value: ".".join(map(str, value)) if isinstance(value, tuple) else "",
)
def test_the_mathematics_catches_an_edit_even_under_a_fresh_seal(tmp_path, place, change, check):
    path = edited(tmp_path / "design.json", place, change)
    save_design(sealed(load_design(path)), path)
    result = gridloop("verify", path)
    assert result.exit_code == 1
    assert check in failed_checks(result)


def test_the_seal_catches_an_edit_too_small_to_matter(tmp_path):
    place = ("sharing", "voltage_gain")
    result = gridloop("verify", edited(tmp_path / "design.json", place, lambda gain: gain + 1e-12))
    assert (result.exit_code, failed_checks(result)) == (1, {"seal"})


@pytest.mark.parametrize("place", [("certificate", "state_scale"), ("sharing", "share_weights")])
def test_a_file_of_the_wrong_shape_is_bad_input(tmp_path, place):
    result = gridloop("verify", edited(tmp_path / "design.json", place, lambda all: all[1:]))
    assert result.exit_code == 2
    assert place[0] in result.output


def test_compare_writes_a_table_plots_and_designs_in_one_scaling(tmp_path):
    result = gridloop("compare", "ring-230v", "--out", tmp_path, "--trade-off")
    assert result.exit_code == 0
    rows = {row[0]: row for row in map(str.split, result.output.splitlines())}
    scales = set()
    for method in ("codesign", "lines", "droop", "dense"):
        design = load_design(tmp_path / f"{method}.json")
        assert rows[method][1:3] == [str(len(design.links)), f"{design.certificate.gamma:.4g}"]
        assert gridloop("verify", tmp_path / f"{method}.json").exit_code == 0
        scales.add(design.certificate.state_scale)
    assert len(scales) == 1
    assert rows["modular"][1:3] == [str(len(load_design(tmp_path / "modular.json").links)), "none"]
    assert "refused" in result.output.split("\npaper ")[1].splitlines()[0]
    assert "unstable as deployed" in result.output
    assert not (tmp_path / "paper.json").exists()
    for plot in ("comparison.png", "trade-off.png"):
        assert (tmp_path / plot).read_bytes().startswith(b"\x89PNG")
    assert gridloop("compare", "ring-230v", "--out", tmp_path).exit_code == 2
