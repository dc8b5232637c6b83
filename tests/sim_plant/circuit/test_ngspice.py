"""The same circuit and step in ngspice. Run with -s to see the differences."""

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.experiments.plant_effects import LoadStep, PvStep, Saturation
from gridloop.configs.hardware.signals import LocalLoop
from gridloop.configs.microgrid.components import Bus, Load
from gridloop.configs.microgrid.grid import load_grid
from support.circuits import feeder, ring, with_power, with_supplies
from support.ngspice import NO_LOOP, compare
from support.random_grids import bus_grid

pytestmark = pytest.mark.needs("ngspice")

SIX = load_grid("six-dg")
INDUCTIVE = replace(SIX, lines=tuple(replace(line, inductance=2e-4) for line in SIX.lines))
LOOP = LocalLoop(-0.5, -0.4, 48.0, 6.0)
TIGHT = Saturation(voltage_min=46.5, voltage_max=49.0, current_min=0.0, current_max=13.0)

CASES = {
    "linear": (SIX, NO_LOOP, Saturation(), LoadStep(0.002, "dg4", 5.0)),
    "local loop, inductive lines": (INDUCTIVE, LOOP, Saturation(), LoadStep(0.002, "dg4", 5.0)),
    "constant power": (with_power(SIX, 150), NO_LOOP, Saturation(), LoadStep(0.002, "dg4", 5, 400)),
    "all effects": (with_power(INDUCTIVE, 60), LOOP, TIGHT, LoadStep(0.002, "dg4", 9.0, 200.0)),
    "supplies": (with_supplies(ring(4)), NO_LOOP, Saturation(), LoadStep(0.002, "g1", -14.0)),
    "collapse": (with_supplies(ring(3)), NO_LOOP, Saturation(), LoadStep(0.002, "g1", 40.0, 600.0)),
    "800 V, 2 kHz": (
        with_power(ring(3, 800, 2000, resistive=False), 1500),
        NO_LOOP,
        Saturation(current_min=0.0, current_max=14.0),
        LoadStep(0.0002, "g1", 6.0, 2000.0),
    ),
    "lag, local loop": (INDUCTIVE, LOOP, TIGHT, LoadStep(0.002, "dg4", 5.0, 100.0)),
    "lag, supplies": (with_supplies(ring(4)), NO_LOOP, Saturation(), LoadStep(0.02, "g1", 2.0)),
}
# For each generator in turn: its response time, and the volts by which its command steps.
LAGS = {
    "lag, local loop": [(0.01, 2.0), (0.0, -1.0), (0.004, -3.0), (0.01, 0.0)],
    "lag, supplies": [(0.2, 3.0), (0.2, -2.0), (0.05, 1.0)],
}

RESISTOR = Bus("far", load=Load(8.0))
STEP = LoadStep(0.002, bus="far", add_current=8.0)
BUS_CASES = {
    "resistive lines": (feeder(RESISTOR), STEP),
    "inductive lines": (feeder(RESISTOR, 2e-4), STEP),
    "only inductors and a current load": (
        feeder(Bus("far", load=Load(None, 12.0)), 2e-4),
        replace(STEP, add_current=-8.0),
    ),
    "a capacitor": (feeder(Bus("far", 3e-4, Load(8.0, 1.0, 100.0)), 2e-4), STEP),
    "constant power": (
        feeder(Bus("far", load=Load(power=100.0))),
        LoadStep(0.002, bus="far", add_power=400.0),
    ),
    "PV between inductive lines": (feeder(RESISTOR, 2e-4), PvStep(0.002, "junction", 300.0)),
    "PV that curtails": (with_supplies(feeder(RESISTOR)), PvStep(0.002, "far", 1500.0)),
    "supplies that collapse": (
        with_supplies(feeder(RESISTOR, 2e-4), 6.0),
        LoadStep(0.002, bus="main", add_current=30.0, add_power=300.0),
    ),
}


def check(name, ours, theirs, least_swing=0.2):
    difference = np.abs(ours - theirs).max()
    print(f"{name}: {difference:.1e} of rated")
    assert difference < 1e-3
    assert np.ptp(theirs, axis=0).max() > least_swing


@pytest.mark.parametrize("case", CASES)
def test_the_plant_agrees_with_ngspice_to_a_thousandth_of_rated_values(case, tmp_path):
    grid, loop, limits, step = CASES[case]
    check(case, *compare(tmp_path, grid, step, loop, limits, LAGS.get(case, ())))


@pytest.mark.parametrize("case", BUS_CASES)
def test_so_it_does_with_shared_and_passive_buses(case, tmp_path):
    check(case, *compare(tmp_path, *BUS_CASES[case]))


@pytest.mark.parametrize("seed", range(3))
def test_so_it_does_on_random_grids_with_buses(seed, tmp_path):
    grid = bus_grid(seed)
    stage, amps = grid.generators[0].filter, sum(dg.rated_current for dg in grid.generators)
    radian = (stage.inductance * stage.capacitance) ** 0.5
    step = LoadStep(radian, bus=grid.buses[-1].name, add_current=0.2 * amps)
    check(grid.name, *compare(tmp_path, grid, step), least_swing=0.1)
