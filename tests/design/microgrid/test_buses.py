"""Designs for grids with buses, tried on the simulator, which shares no circuit code with them."""

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError, InputError, load_grid
from gridloop.configs.microgrid.components import Load
from gridloop.configs.shipped import shipped
from gridloop.design import design_grid, verify_design
from gridloop.design.microgrid.from_data.pipeline import design_from_data
from support.circuits import readings, recorded
from support.designs import design_from, grid_from
from support.random_grids import bus_grid
from support.recordings import blind, save

COMMON = shipped("grids")["common-bus"].read_text()
TWINS = """
[grid]
voltage = 48.0
[control]
local_loop = "converter"
[[bus]]
name = "main"
load = { resistance = 4.0 }
""" + "".join(
    f'[[dg]]\nname = "{name}"\nbus = "main"\nrated_current = 10.0\n'
    "filter = { resistance = 0.1, inductance = 0.001, capacitance = 0.001 }\n"
    for name in "ab"
)


@pytest.mark.parametrize("seed", range(4))
def test_the_equilibrium_is_the_plants_and_a_load_step_is_shared(gridloop_testbed, seed):
    grid = bus_grid(seed, count=3)
    design = design_grid(grid)
    assert all(check.passed for check in verify_design(design))
    testbed = gridloop_testbed(grid, design)
    record, stated = testbed.run(2.0), design.equilibrium
    assert record.share[-1] == pytest.approx(stated.share, abs=1e-3)
    found = {name: volts[-1] for name, volts in record.bus_voltage.items()}
    assert found == pytest.approx(stated.bus_voltage, rel=1e-4)
    amps = 0.3 * grid.generators[0].rated_current
    testbed.inject("load", bus=grid.buses[-1].name, add_current=amps)
    assert testbed.run(3.0).sharing_error[-1] < 1


def test_generators_on_one_bus_share_although_their_voltmeters_differ(gridloop_testbed):
    plant = {"dg": [{"name": "a", "sensor": {"voltage_offset": 0.24}}]}
    record = gridloop_testbed(grid_from(TWINS), design_from(TWINS), plant=plant).run(3.0)
    assert record.voltage[-1] == pytest.approx(47.88, abs=0.01)
    assert record.sharing_error[-1] < 0.1


def test_a_design_from_records_needs_no_word_of_the_buses_loads(gridloop_testbed, tmp_path):
    grid = grid_from(COMMON.replace('"converter"', '"node"'))
    (plant, _), rows, random = recorded(grid), [], np.random.default_rng(0)
    for tick in range(1500):
        plant.advance(0.02 * tick)
        commands = 48 + 0.2 * random.choice([-1, 1], 3)
        rows.append([np.full(3, 0.02 * tick), *readings(plant), np.zeros(3), commands])
        for converter, command in zip(plant.converters, commands, strict=True):
            converter.set_command(command)
    tables = dict(zip(grid.names, np.array(rows[50:]).transpose(2, 0, 1), strict=True))
    unknown = replace(blind(grid), buses=tuple(replace(bus, load=Load()) for bus in grid.buses))
    design = design_from_data(unknown, save(tables, tmp_path / "data"))
    testbed = gridloop_testbed(grid, design)
    testbed.inject("load", bus="far", add_current=4.0)
    record = testbed.run(4.0)
    assert record.sharing_error[-1] < 0.5
    assert record.voltage[-1] == pytest.approx(48, abs=0.05)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('bus = "main"', 'bus = "mian"', r"dg #1 \('dg1'\), bus: .*Did you mean 'main'"),
        ('name = "far"', 'name = "dg2"', "bus #2: duplicate name 'dg2', already used by dg #2"),
        ('["main", "far"]', '["main", "afar"]', "line #1: there is no bus or generator 'afar'"),
        ('["main", "far"]', '["main", "dg1"]', "line #1: .* are on the same bus"),
        ("[[dg]]", '[[bus]]\nname = "x"\n[[dg]]', r"bus #3 \('x'\): is on an island"),
        ("rated_current = 15.0", "rated_current = 15.0\nbattery = { capacity = 1.0 }", "charge"),
    ],
)
def test_bad_buses_are_named_with_their_place(tmp_path, old, new, message):
    (tmp_path / "g.toml").write_text(COMMON.replace(old, new, 1))
    with pytest.raises(InputError, match=f"g.toml: .*{message}"):
        load_grid(tmp_path / "g.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("power = 100.0", "power = 9000.0", "far"),
        ("resistance = 0.1\n", "resistance = 2.0\n", "far.*voltage_band"),
    ],
)
def test_loads_that_no_operating_point_serves_are_named(old, new, message):
    with pytest.raises(GridloopError, match=message):
        design_grid(grid_from(COMMON.replace(old, new)))


def test_a_command_limit_that_would_cut_a_surplus_short_is_noted():
    text = TWINS.replace("[[dg]]", "pv = { power = 100.0 }\n[[dg]]", 1)
    *others, note = design_from(text).remarks
    volts = int(note.split("Lower it to ")[1].split()[0])
    assert design_from(f"{text}[limits]\ncommand_min = {volts}.0\n").remarks == (*others,)
