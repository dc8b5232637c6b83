import re
import shutil

import pytest
from click.testing import CliRunner

from gridloop.cli.main import main
from gridloop.configs.microgrid.devices import check_devices
from gridloop.configs.microgrid.grid import load_grid
from gridloop.configs.microgrid.tick_budget import period_warnings
from gridloop.configs.shipped import shipped


@pytest.fixture
def init(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, ["init", *arguments])


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--voltage", "800", "--generators", "2"],
        ["--profile", "ea-ps"],
        ["--common-bus"],
        ["--common-bus", "--profile", "riden-rd6012"],
        ["--profile", "dps5005", "--serial-port", 'a "port" \\ é'],
    ],
)
def test_the_file_can_be_designed_as_written(init, options):
    assert init(*options).exit_code == 0
    check_devices(load_grid("grid.toml"))
    result = CliRunner().invoke(main, ["design", "grid.toml", "-o", "design.json"])
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("profile", ["gridloop-sim", "riden-rd6012", "dps5005", "ea-psb"])
@pytest.mark.parametrize("ports", [[], ["ttyA0"], ["a", "b", "c", "d", "e"]], ids=len)
def test_the_devices_can_hold_the_period_and_each_has_its_own_place(init, profile, ports):
    options = [f"--serial-port={port}" for port in ports]
    assert init("--generators=5", "--profile", profile, *options).exit_code == 0
    grid = load_grid("grid.toml")
    assert period_warnings(grid) == []
    assert grid.control.tolerance == 0.1
    assert len({(each.device.bus, each.device.unit) for each in grid.generators}) == 5
    assert ({each.device.unit for each in grid.generators} == {0}) == (profile == "ea-psb")


def test_commented_keys_are_real_and_show_the_default_limits(init, tmp_path):
    init()
    path = tmp_path / "grid.toml"
    plain = load_grid(path)
    path.write_text(re.sub(r"^# (\w+ = )", r"\1", path.read_text(), flags=re.MULTILINE))
    full = load_grid(path)
    assert full.broker.tls
    assert full.limits.over_current
    generator = plain.generators[0]
    assert full.limits_of(generator) == pytest.approx(plain.limits_of(generator))


def test_a_common_bus_holds_every_generator_and_takes_the_commented_examples(init, tmp_path):
    init("--common-bus", "--generators=4")
    path = tmp_path / "grid.toml"
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", path.read_text())
    examples = "".join(re.findall(r"(?m)^#   ((?:battery|pv) = .*\n)", text))
    path.write_text(text.replace('name = "dg1"\n', f'name = "dg1"\n{examples}'))
    grid = load_grid(path)
    assert (grid.bus_names, grid.lines) == (("main",), ())
    assert 48 / grid.buses[0].load.resistance == pytest.approx(4 * 10 / 2)
    assert grid.buses[0].capacitance > 0
    assert (grid.generators[0].battery.capacity, grid.generators[0].pv.power) == (40, 48)


def test_an_own_profile_is_found_from_the_grids_folder(init, tmp_path):
    shutil.copy(shipped("profiles")["opal-rt"], tmp_path / "mine.toml")
    assert init("bench/grid.toml", "--profile", "mine.toml").exit_code == 0
    assert list(load_grid("bench/grid.toml").profiles) == ["../mine.toml"]


def test_an_earlier_file_is_kept(init, tmp_path):
    (tmp_path / "grid.toml").write_text("mine")
    assert init().exit_code == 2
    assert (tmp_path / "grid.toml").read_text() == "mine"


@pytest.mark.parametrize(
    "options",
    [
        ["--voltage", "nan"],
        ["--generators", "1"],
        ["--profile", "dps505"],
        ["--profile", "pzem-017"],
        ["--profile", "ea-ps", "--serial-port", "only-one"],
        ["--serial-port", "a", "--serial-port", "b"],
        ["--profile", "dps5005", "--serial-port", "a", "--generators", "247"],
    ],
)
def test_bad_options_write_nothing(init, tmp_path, options):
    assert init(*options).exit_code == 2
    assert not list(tmp_path.iterdir())
