"""From an unknown plant to a running design, on live nodes."""

import re

import numpy as np
import pytest

from support.bench import Bench, gridloop, until
from support.designs import TRIO, design_from


def test_collect_design_and_run_without_ever_seeing_the_plant(tmp_path):
    # So slow that even a busy machine makes nearly every tick on time.
    text = TRIO.replace('"converter"', '"node"').replace("0.05\nmax_age = 0.25", "0.15")
    with Bench(tmp_path, text) as bench:
        blind = bench.write_grid("blind.toml", re.sub(r"(?m)^(filter|load) = .*\n", "", text))
        assert "capacitance" not in blind.read_text()
        nodes = bench.start_all(file=blind)
        assert bench.spread() > 5

        result = gridloop("collect", blind, "--out", tmp_path / "data", "--duration", 40)
        assert result.returncode == 0, result.stderr
        rows = np.loadtxt(tmp_path / "data/a.csv", delimiter=",", skiprows=1)
        assert set(rows[:, 4].round(6)) == {47.52, 48.48}
        until(lambda: bench.command("a") == 48.0, "the excitation to end")

        learned = tmp_path / "learned.json"
        result = gridloop("design", blind, "--data", tmp_path / "data", "-o", learned)
        assert result.returncode == 0, result.stderr
        assert gridloop("apply", learned).returncode == 0
        until(lambda: bench.spread() < 0.1, "equal shares")
        assert "--forget-applied" in gridloop("collect", blind, "--out", tmp_path / "more").stderr

        # A restart from the same file comes back with the applied design.
        seal = bench.statuses["b"].design
        nodes["a"].kill()
        nodes["a"].wait()
        again = bench.node("a", "--resume", file=blind)
        assert bench.statuses["a"].design == seal != ""
        again.kill()
        again.wait()
        bench.node("a", "--forget-applied", file=blind)
        assert (bench.statuses["a"].design, list(tmp_path.glob("trio/a.*.json"))) == ("", [])


def test_a_new_design_goes_in_without_a_bump_and_a_refusal_keeps_the_old_one(tmp_path):
    other = TRIO.replace('"converter"', '"node"').replace('["a", "c"]', '["a", "b"]')
    # Node c refuses this one, since its limits would change.
    mixed = TRIO.replace('name = "c"', 'name = "c"\nlimits = { slew = 50.0 }')
    with Bench(tmp_path, TRIO) as bench:
        bench.start_all()
        until(lambda: bench.spread() < 0.01, "equal shares")
        first = len(bench.samples["b"])
        before = bench.samples["b"][-1]

        assert gridloop("apply", bench.write_design("2.json", design_from(other))).returncode == 0
        bench.ticks("b", 40)
        bench.reach("running", *"abc")
        assert {name: set(status.links) for name, status in bench.statuses.items()} == {
            "a": {"c"},
            "b": {"c"},
            "c": {"a", "b"},
        }
        until(lambda: None not in bench.statuses["c"].links.values(), "the new links")

        result = gridloop("apply", bench.write_design("3.json", design_from(mixed)))
        assert result.returncode == 1
        assert "c  REFUSED: the design changes its limits" in result.stdout
        bench.ticks("b", 40)
        seals = [bench.statuses[name].design for name in "abc"]
        assert seals == [design_from(other).seal] * 3
        for sample in bench.samples["b"][first:]:
            assert sample.voltage == pytest.approx(before.voltage, abs=0.02)
            assert sample.current == pytest.approx(before.current, abs=0.05)
