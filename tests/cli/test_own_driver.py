"""A driver's file through the commands: only a process that opens the device runs its code."""

import msgspec
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs import GridloopError, load_grid
from gridloop.configs.designs.design_file import load_design, sealed
from gridloop.configs.microgrid.devices import rewired
from gridloop.drivers.device import open_device
from gridloop.lab.probe.save import save_times
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.host.state_store import StateStore
from gridloop.runtime.orders.redesign import vet
from gridloop.sim_plant.plant import Plant
from gridloop.sim_plant.server import serve
from support.designs import TRIO, design_from
from support.modbus import closing, in_loop

IN_NODE = TRIO.replace('"converter"', '"node"')
CODE = """
import pathlib
from gridloop.drivers import OwnDriver, Reading, Setting
pathlib.Path(__file__).with_suffix(".ran").touch()

class Mine(OwnDriver):
    def read(self): return Reading(self.setup.options["volts"], 6.0)
    def read_setting(self): return Setting(True, 48.0)
    write = switch_on = switch_off = lambda *_: 1 / 0
"""


@pytest.fixture
def grid_file(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    device = 'device = { driver = "mine.py:Mine", options = { volts = 47.25 }, timeout = "20 s" }'
    (path := tmp_path / "grid.toml").write_text(IN_NODE.replace('"a"\n', f'"a"\n{device}\n'))
    return path


def gridloop(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mine.py:Mine", "mine.py", "write FILE.py:Class"),
        ("mine.py:Mine", "other.py:Mine", "a, device: there is no file"),
        ('timeout = "20 s"', "port = 502", "options = { port = ... }"),
        ('driver = "mine.py:Mine", ', "", "options are for a driver"),
        ('"node"', '"converter"', "takes no gains"),
    ],
)
def test_wrong_wiring_is_refused_with_its_remedy(grid_file, old, new, message):
    grid_file.write_text(grid_file.read_text().replace(old, new))
    with pytest.raises(GridloopError, match=message):
        load_grid(grid_file)


def test_probe_reads_through_the_driver_and_a_saved_copy_still_finds_it(grid_file, monkeypatch):
    monkeypatch.setattr("gridloop.lab.probe.watch._PATIENCE", 0.05)
    result = gridloop("probe", grid_file, "--dg", "a", "--no-broker", "--samples", 2)
    assert (result.exit_code, "47.25 V" in result.output) == (0, True), result.output
    (copy := grid_file.parent / "measured/grid.toml").parent.mkdir()
    save_times(grid_file, copy, {"a": {"refresh": 0.5}})
    assert load_grid(copy).generator("a").device.driver == f"{grid_file.parent}/mine.py:Mine"


def test_deploy_bundles_the_file_without_running_it(grid_file, tmp_path):
    design = replace(design_from(IN_NODE), grid=load_grid(grid_file))
    (tmp_path / "design.json").write_bytes(msgspec.json.encode(design))
    result = gridloop(
        "deploy", tmp_path / "design.json", "--out", tmp_path / "site", "--prefix=/opt/x"
    )
    assert "nothing that it imports" in result.output
    bundle = tmp_path / "site/node-1-a"
    assert (bundle / "mine.py").read_text() == CODE
    deployed = load_design(bundle / "design.json")
    assert deployed.grid.generator("a").device.driver == "/opt/x/node-1-a/mine.py:Mine"
    assert not (tmp_path / "mine.ran").exists()
    # The design as it was made can still be applied to that node.
    running = Plan(deployed.grid, "a", deployed)
    assert vet(running, msgspec.json.encode(design).decode()) is running


@in_loop
async def test_the_simulator_stands_in_for_the_driver(grid_file):
    plant = Plant(grid := load_grid(grid_file))
    async with (
        serve(plant, grid, lambda: None, paced=False) as served,
        closing(open_device(served, "a")) as device,
    ):
        await device.start(47.0, None)
        plant.advance(5.0)
        assert plant.converters[0].setting()[:2] == (True, 47.0)  # as it has no watchdog
    assert not grid_file.with_name("mine.ran").exists()


def test_an_offered_design_never_brings_its_drivers_into_a_node(grid_file, tmp_path):
    own, wired = design_from(IN_NODE), load_grid(grid_file).generator("a").device
    offer = replace(own, grid=rewired(own.grid, lambda *_: wired), notes=(*own.notes, "Another."))
    text, running = msgspec.json.encode(sealed(offer)).decode(), Plan(own.grid, "a", own)
    store = StateStore(tmp_path / "state", running)
    store.save_design(sealed(offer))
    for plan in vet(running, text), store.load_plan(running):
        assert plan.seal != own.seal
        assert plan.grid.generator("a").device == own.grid.generator("a").device
    store.close()
    assert not (tmp_path / "mine.ran").exists()

    elsewhere = rewired(offer.grid, lambda *_: wired.with_driver_file("/tmp/other.py"))
    with pytest.raises(GridloopError, match="changes its device's driver, which takes a restart"):
        vet(
            Plan(offer.grid, "a", offer),
            msgspec.json.encode(sealed(replace(offer, grid=elsewhere))),
        )
