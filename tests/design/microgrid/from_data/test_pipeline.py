import json
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs.designs.design_file import load_design, parse_design, save_design, sealed
from gridloop.configs.errors import GridloopError, InputError
from gridloop.configs.microgrid.grid import Control, Filter, Load, load_grid
from gridloop.configs.shipped import shipped
from gridloop.design import design_grid, summarize, verify_design
from gridloop.design.microgrid.from_data.pipeline import design_from_data
from gridloop.design.microgrid.from_data.records import read_captures
from gridloop.design.microgrid.model.grid_model import model_of
from gridloop.design.network import BoundContradicted, PoorExcitation
from support.circuits import ring, with_supplies
from support.data_trials import fast_trial, is_stable, slow_trial
from support.recordings import blind, circuit, record, save

GRID = load_grid("six-dg")
LIKE_A_BENCH = {"quantum": 0.01, "latency": 0.0014, "jitter": 0.001}


def slow_tables():
    return record(GRID, 0.02, 1500, 0.5, quantum=0.01)


def fast_tables(noise=1e-3, step=1e-4):
    return record(GRID, step, 1000, 2.0, noise=noise)


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    return design_from_data(blind(GRID), save(slow_tables(), tmp_path_factory.mktemp("slow")))


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    return design_from_data(blind(GRID), save(fast_tables(), tmp_path_factory.mktemp("fast")))


def assert_suits(design, grid, volts=0.01):
    """The true grid rests near the designed equilibrium, and the whole loop is stable on it."""
    true = model_of(grid).equilibrium
    assert design.equilibrium.share == pytest.approx(true.share, abs=2e-3)
    assert design.equilibrium.voltage == pytest.approx(true.voltage, abs=volts)
    assert design.equilibrium.command == pytest.approx(true.command, abs=3 * volts)
    assert is_stable(replace(design, grid=grid, identified=None))
    assert all(check.passed for check in verify_design(design))


def test_records_at_the_nodes_rate_take_the_whole_grid_form(slow):
    assert_suits(slow, GRID)
    assert not any(slow.gain.values())
    assert slow.data.whole_grid.coverage == 1
    text = "\n".join(summarize(slow))
    for phrase in ("the whole grid as one system", "ESTIMATE", "converters get zero gain"):
        assert phrase in text


def test_fast_captures_take_props_7_and_8_and_find_the_circuit(fast):
    assert_suits(fast, GRID)
    assert all(fast.local_gain(name)[1] < 0 for name in GRID.names)
    assert "fast captures, by Props. 7 and 8" in "\n".join(summarize(fast))
    for fitted, true in zip(circuit(fast.grid)[:2], circuit(GRID)[:2], strict=True):
        assert fitted == pytest.approx(true, rel=0.05)


def test_gamma_is_within_a_tenth_of_the_model_based_one(fast):
    exact = design_grid(replace(GRID, control=Control(period=1e-4))).certificate.gamma
    assert exact < fast.certificate.gamma < 1.1 * exact


def test_captures_need_not_be_simultaneous(tmp_path):
    tables = {
        name: record(GRID, 1e-4, 700 + 50 * seed, 2.0, seed=seed, noise=1e-3)[name]
        for seed, name in enumerate(GRID.names)
    }
    assert_suits(design_from_data(blind(GRID), save(tables, tmp_path)), GRID)


def test_captures_that_the_propositions_refuse_take_the_whole_grid_form(tmp_path):
    stiff = load_grid("ring-230v")
    design = design_from_data(
        blind(stiff), save(record(stiff, 1e-3, 3000, 1.0, noise=1e-3), tmp_path)
    )
    assert design.data.whole_grid
    assert "lines this stiff need a sample every" in design.notes[0]
    assert_suits(design, stiff)


@pytest.mark.parametrize("name", ["six-dg", "ring-230v"])
def test_late_commands_jitter_and_missed_ticks_do_no_harm(tmp_path, name):
    grid, random = load_grid(name), np.random.default_rng(0)
    tables = record(grid, 0.02, 1500, 0.5, **LIKE_A_BENCH)
    tables = {each: rows[random.random(1500) > 0.01] for each, rows in tables.items()}
    design = design_from_data(blind(grid), save(tables, tmp_path))
    assert_suits(design, grid, volts=0.02)
    assert any("gaps" in note for note in design.notes)


@pytest.mark.parametrize("quantum", [0, 0.01])
@pytest.mark.parametrize("supplies", [False, True])
def test_two_generators_that_settle_within_a_row(tmp_path, supplies, quantum):
    grid = with_supplies(ring(2), 30.0) if supplies else ring(2, hertz=1500.0)
    grid = replace(grid, control=Control(period=0.1))
    records = save(record(grid, 0.1, 400, 0.5, quantum=quantum), tmp_path)
    assert_suits(design_from_data(blind(grid), records), grid)


@pytest.mark.parametrize("trial", [fast_trial, slow_trial])
def test_a_seeded_trial_is_not_violated(trial):
    result = trial(3)
    assert max(result.truth, result.edge) < 1


def test_filters_and_loads_in_the_grid_file_are_never_read(tmp_path, slow):
    wrong = (replace(dg, filter=Filter(9, 9, 9), load=Load(1.0, 99, 1e4)) for dg in GRID.generators)
    assert (
        design_from_data(replace(GRID, generators=(*wrong,)), save(slow_tables(), tmp_path)) == slow
    )


def test_a_labs_files_give_the_same_design(tmp_path, slow):
    for name, table in slow_tables().items():
        rows = [
            "\t".join(f"{cell:.10g}" for cell in row)
            for row in table[:, [4, 1, 0, 2]] * [1, 1e3, 1e3, 0.1]
        ]
        text = "Bench 2\n\nCOMMAND\tVoltage [mV]\tTime (ms)\tCH2 (V)\n" + "\n".join(rows)
        (tmp_path / f"{name}.csv").write_text(text.replace(".", ","), "utf-16")
    design = design_from_data(blind(GRID), tmp_path, columns={"current": "CH2*10"})
    assert design.links == slow.links
    assert design.equilibrium.command == pytest.approx(slow.equilibrium.command, rel=1e-9)
    assert design.sharing.share_weights == pytest.approx(slow.sharing.share_weights, rel=1e-3)


def test_loggers_that_start_either_side_of_midnight_share_one_time_base(tmp_path):
    for late, (name, table) in enumerate(slow_tables().items()):
        start = datetime(2026, 5, 4, 23, 59, 59, 950_000)
        rows = [
            f"{start + timedelta(seconds=row[0]):%H:%M:%S.%f},{row[1]},{row[2]},{row[4]}"
            for row in table[late:100]
        ]
        (tmp_path / f"{name}.csv").write_text("Timestamp,Vout,Iout,Vset\n" + "\n".join(rows))
    starts = [each.start for each in read_captures(GRID, tmp_path, print, {})]
    assert starts == pytest.approx([0, 0.02, 0.04, 0.06, 0.08, 0.1])


def test_a_loose_bound_limits_the_claim_and_says_so(tmp_path):
    design = design_from_data(blind(GRID), save(slow_tables(), tmp_path), noise=(0.05, 0.05))
    assert design.data.whole_grid.coverage < 0.1
    assert "need not include the real grid" in "\n".join(summarize(design))


@pytest.mark.parametrize("tables", [slow_tables, fast_tables])
def test_a_bound_that_the_data_contradict_is_refused(tmp_path, tables):
    with pytest.raises(BoundContradicted, match="Give about --noise"):
        design_from_data(blind(GRID), save(tables(), tmp_path), noise=(1e-4, 1e-4))


def scaled(column, factor):
    return lambda table: table * np.where(np.arange(5) == column, factor, 1)


def replaced(column, values):
    def change(table):
        table[:, column] = values(table)
        return table

    return change


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda table: np.delete(table, range(700, 750), 0),
            InputError,
            "a gap of 1.02 s after 13.98 s",
        ),
        (
            lambda table: table[np.arange(1500) % 10 < 5],
            InputError,
            "50% of the rows",
        ),
        (
            replaced(0, lambda table: table[:, 0] + 0.008 * np.sin(np.arange(1500))),
            InputError,
            "uneven",
        ),
        (lambda table: table[::-1], InputError, "doesn't increase"),
        (lambda table: table[::2], InputError, "at one rate"),
        (replaced(0, lambda table: table[:, 0] + 100), InputError, "one time base"),
        (replaced(0, lambda table: table[:, 0] + 5), InputError, "one time base"),
        (scaled(1, 1e3), InputError, r"voltage \(mV\)"),
        (scaled(2, 1e3), InputError, r"current \(mA\)"),
        (scaled(2, -1), InputError, "flows out"),
        (replaced(1, lambda table: table[:, 1] - 48), InputError, "absolute volts"),
        (replaced(2, lambda _: np.nan), InputError, "Record again"),
        (replaced(2, lambda _: 3.0), PoorExcitation, "current never changes"),
        (replaced(4, lambda _: 48.0), PoorExcitation, "random binary signal"),
        (replaced(4, lambda _: slow_tables()["dg1"][:, 4]), PoorExcitation, "independent"),
        (lambda table: table[:100], PoorExcitation, "98 complete steps"),
    ],
)
def test_a_bad_record_gets_a_message_that_says_what_to_do(tmp_path, change, error, message):
    tables = slow_tables()
    tables["dg3"] = change(tables["dg3"])
    with pytest.raises(error, match=message):
        design_from_data(blind(GRID), save(tables, tmp_path))


def test_swapped_files_are_noticed(tmp_path):
    tables = slow_tables()
    tables["dg1"], tables["dg6"] = tables["dg6"], tables["dg1"]
    with pytest.raises(InputError, match="each file is its generator's"):
        design_from_data(blind(GRID), save(tables, tmp_path))


@pytest.mark.parametrize(
    ("tables", "change", "message"),
    [
        (lambda: record(GRID, 0.02, 1500, 0.003, noise=0.02), None, "poor excitation"),
        (slow_tables, scaled(0, 1e3), r"time \(ms\)"),
        (lambda: fast_tables(0, 1e-5), scaled(0, 1e3), r"time \(ms\)"),
        (slow_tables, scaled(0, 0.7), "doesn't divide"),
        (fast_tables, lambda table: np.delete(table, 500, 0), "a gap after 0.0499 s"),
    ],
)
def test_records_that_are_all_bad_are_refused(tmp_path, tables, change, message):
    changed = {name: change(table) if change else table for name, table in tables().items()}
    with pytest.raises(GridloopError, match=message):
        design_from_data(blind(GRID), save(changed, tmp_path))


@pytest.mark.parametrize(
    ("form", "path", "factor"),
    [
        ("fast", ("certificate", "gamma"), 0.95),
        ("fast", ("gain", "dg4", "dg4", 1), 0.8),
        ("fast", ("data", "generators", "dg2", "left", 0, 0), 100),
        ("fast", ("data", "generators", "dg2", "rho"), 1.1),
        ("slow", ("certificate", "gamma"), 0.9),
        ("slow", ("data", "whole_grid", "right", 3, 3), 100),
        ("slow", ("identified", "b", 12, 0), 0.5),
    ],
)
def test_verify_catches_an_edit_even_under_a_new_seal(request, tmp_path, form, path, factor):
    save_design(request.getfixturevalue(form), tmp_path / "design.json")
    place = tree = json.loads((tmp_path / "design.json").read_text())
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] *= factor
    checks = verify_design(sealed(parse_design(json.dumps(tree), "design.json")))
    assert "data" in [check.name for check in checks if not check.passed]


def test_a_fitted_model_and_its_evidence_go_together(slow, fast):
    for design in (replace(slow, data=None), replace(slow, data=fast.data)):
        failed = [check for check in verify_design(sealed(design)) if not check.passed]
        assert "its evidence" in failed[0].detail


def test_the_commands_design_from_a_bare_grid_and_verify_without_a_solver(tmp_path, fast):
    lines = shipped("grids")["six-dg"].read_text().splitlines()
    bare = tmp_path / "grid.toml"
    bare.write_text("\n".join(line for line in lines if not line.startswith(("filter", "load"))))
    records, out = save(fast_tables(), tmp_path / "records"), tmp_path / "design.json"
    arguments = ["design", str(bare), "-o", str(out), "--noise", "0.002", "0.002"]
    assert CliRunner().invoke(main, arguments).exit_code == 2
    result = CliRunner().invoke(main, [*arguments, "--data", str(records)])
    assert "yours: 0.002 V and 0.002 A" in result.output
    assert load_design(out).certificate.gamma > fast.certificate.gamma
    script = "import sys; sys.modules['cvxpy'] = None; from gridloop.cli.main import main; main()"
    verified = subprocess.run(
        [sys.executable, "-c", script, "verify", out], capture_output=True, text=True, check=True
    )
    assert "in Prop. 8" in verified.stdout
