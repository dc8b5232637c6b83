"""The true charge of the batteries, against the integral of their currents."""

import struct

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.experiments.plant_effects import (
    GeneratorEffects,
    LoadStep,
    PlantEffects,
    PvStep,
)
from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.components import Battery, Bus, Filter, Load
from gridloop.configs.microgrid.devices import connections, quantities
from gridloop.configs.microgrid.grid import Generator, Grid, Rating
from gridloop.sim_plant.modbus.register_map import RegisterMap
from gridloop.sim_plant.modbus.unit import SimulatedUnit
from gridloop.sim_plant.plant import Plant
from support.circuits import recorded

PROFILE = "gridloop-sim-battery"
STAGE = Filter(0.1, 1e-3, 1e-3)
# It holds 36 A·s, and gives half of the load's 6 A.
PACK = Generator(
    "pack",
    10.0,
    filter=STAGE,
    bus="main",
    battery=Battery(0.01, 0.8),
    device=Endpoint(profile=PROFILE),
)
GRID = Grid(
    Rating(48.0),
    (Generator("mains", 10.0, filter=STAGE, bus="main"), PACK),
    buses=(Bus("main", load=Load(None, 6.0)),),
    profiles={PROFILE: load_profile(PROFILE), "gridloop-sim": load_profile("gridloop-sim")},
)


def test_the_charge_is_held_until_the_run_begins():
    plant, rows = recorded(GRID)
    plant.advance(2.0)
    assert {row[-1] for row in rows} == {0.8}
    plant.begin(())
    plant.advance(5.0)
    assert rows[-1][-1] == pytest.approx(0.8 - 3 * 3 / 36)
    assert [each.measure().charge for each in plant.converters] == [None, rows[-1][-1]]


@pytest.mark.parametrize("event", [LoadStep(0.003, "pack", 5.0), PvStep(0.003, "main", 600.0)])
def test_the_charge_is_the_integral_of_the_current_whatever_the_step(event):
    (fine, rows), coarse = recorded(GRID, PlantEffects(record_interval=2e-5)), Plant(GRID)
    for plant in fine, coarse:
        plant.begin([event])
        plant.advance(0.04)
    time, current = np.array(rows)[:, [0, 5]].T
    drawn = (current[1:] + current[:-1]) / 2 @ np.diff(time)
    for plant in fine, coarse:
        assert 36 * (0.8 - plant.converters[1].measure().charge) == pytest.approx(drawn, rel=1e-3)


def test_an_empty_pack_gives_nothing_and_a_full_one_takes_nothing():
    plant, rows = recorded(GRID, PlantEffects(generators=(GeneratorEffects("pack", charge=0.1),)))
    plant.begin([LoadStep(2.0, "pack", -24.0), LoadStep(8.0, "pack", 24.0)])
    for time, current, charge in (
        (1.1, 3, 0.1 - 3.3 / 36),
        (1.9, 0, 0),
        (4, -9, 0.5),
        (7, 0, 1),
        (9, 3, 11 / 12),
    ):
        plant.advance(time)
        assert (rows[-1][5], rows[-1][-1]) == pytest.approx((current, charge), abs=5e-3)
    assert {0.0, 1.0} <= {row[-1] for row in rows}
    assert all(0 <= row[-1] <= 1 for row in rows)


def test_the_charge_register_serves_it():
    plant, unit = Plant(GRID), SimulatedUnit()
    wiring, values = connections(GRID, "pack")[0], quantities(GRID, "pack")
    unit.register_maps.append(RegisterMap(wiring, plant.converters[1], values, is_meter=False))
    plant.begin(())
    plant.advance(3.0)
    reply = unit.answer(bytes.fromhex("04 0005 0002"))
    assert struct.unpack(">f", reply[2:])[0] == pytest.approx(0.55)


def test_a_pack_of_unstated_charge_starts_half_full():
    grid = replace(GRID, generators=(replace(PACK, battery=Battery(1.0)),))
    assert Plant(grid).converters[0].measure().charge == 0.5
