"""`init` and `probe` on emulated SCPI instruments."""

import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs.designs.design_file import load_design
from gridloop.configs.microgrid.grid import load_grid
from gridloop.configs.microgrid.tick_budget import period_warnings
from support.scpi_bench import ScpiBench


@pytest.fixture
def gridloop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("gridloop.lab.probe.watch._PATIENCE", 0.05)
    return lambda line: CliRunner().invoke(main, line.split())


@pytest.fixture
def bench(tmp_path):
    bench = ScpiBench(on=True, lag=0)
    with bench.served():
        text = bench.grid_text(1, device=", refresh = 0, response_time = 0, timeout = 1")
        (tmp_path / "grid.toml").write_text(text)
        yield bench


def test_init_wires_instruments_that_can_be_designed_for_and_deployed(gridloop, tmp_path):
    addresses = "--address 192.0.2.1 --address psu.example:8462 --load-address [2001:db8::1]:30"
    assert gridloop(f"init --profile scpi-supply --generators 2 {addresses}").exit_code == 0
    grid = load_grid("grid.toml")
    assert [each.device.bus for each in grid.generators] == ["192.0.2.1:5025", "psu.example:8462"]
    assert grid.generators[0].supply
    assert period_warnings(grid) == []
    assert gridloop("design grid.toml -o design.json").exit_code == 0
    assert load_design(tmp_path / "design.json").grid.load_devices["dg1"].bus == "[2001:db8::1]:30"
    assert gridloop("deploy design.json --out site").exit_code == 0


def test_init_gives_each_generator_a_channel_or_says_that_it_cannot(gridloop):
    assert "once for each" in gridloop("init --profile scpi-supply --serial-port /dev/x").output
    assert "not an address" in gridloop('init --profile scpi-supply --address a"b').output
    assert gridloop("init --profile rigol-dp800 --serial-port /dev/x --common-bus").exit_code == 0
    assert [each.device.channel for each in load_grid("grid.toml").generators] == [1, 2, 3]


def test_probe_shows_every_answer_and_sets_nothing(gridloop, bench):
    result = gridloop("probe grid.toml --no-broker --samples 3")
    assert result.exit_code == 0, result.output
    assert result.output.count("Emulated,PSU-60") == 3
    assert "psu1 load_device: scpi" in result.output
    assert [each.settings for each in bench.instruments] == [[]] * 4


def test_probe_names_what_is_wrong_with_each_instrument(gridloop, bench):
    first, second, third, load = bench.instruments
    first.replies["MEAS:VOLT?"] = "23900"
    second.refuses.add("OUTP?")
    third.replies["MEAS:CURR?"] = "9.9E37"
    load.replies["INP?"] = "maybe"
    result = gridloop("probe grid.toml --no-broker --samples 3")
    assert result.exit_code == 1
    for problem in ("scale = 0.001", "queue says -222", "an overload", "INP? got 'maybe'"):
        assert problem in result.output
