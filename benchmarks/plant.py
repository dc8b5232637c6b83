"""CPU cost of the plant's physics, stepped as lock-step and as real-time Modbus traffic step it."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import random
import time
from itertools import pairwise

from msgspec.structs import replace

from gridloop.configs.experiments.plant_effects import LoadStep
from gridloop.configs.microgrid.components import Battery, Bus, Pv
from gridloop.configs.microgrid.grid import Filter, Generator, Grid, Line, Load, Rating, Supply
from gridloop.sim_plant.plant import Plant

PERIOD = 0.02
PERIODS = 100


def ring(size: int, hertz: float = 160.0, power: float = 0.0, supplies: bool = False) -> Grid:
    unit = 1 / (6.283 * hertz)
    generators = tuple(
        Generator(
            f"g{k}",
            20.0,
            filter=None if supplies else Filter(0.1, unit * (1 + k / size / 5), unit),
            supply=Supply(0.05, 0.005, 0.002, 12.0) if supplies else None,
            load=Load(8.0, 3.0, power),
        )
        for k in range(size)
    )
    lines = tuple(Line((f"g{k}", f"g{(k + 1) % size}"), 0.8) for k in range(size))
    return Grid(Rating(48.0), generators, lines)


def with_load_buses(grid: Grid, count: int) -> Grid:
    """The grid with batteries, and with a chain of buses that have constant power and PV."""
    buses = tuple(Bus(f"b{k}", load=Load(power=20.0), pv=Pv(10.0)) for k in range(count))
    ends = pairwise([grid.names[0], *(bus.name for bus in buses)])
    lines = grid.lines + tuple(Line(pair, 0.05) for pair in ends)
    packs = tuple(replace(dg, battery=Battery(40.0)) for dg in grid.generators)
    return replace(grid, generators=packs, buses=buses, lines=lines)


def seconds_per_period(grid: Grid, irregular: bool) -> float:
    """Every node measures and commands once a period, through a load step and its removal."""
    plant, draw = Plant(grid, on_row=lambda _time, _values: None), random.Random(0)
    plant.begin([LoadStep(0.5, "g0", 5.0), LoadStep(1.2, "g0", -5.0)])
    size = len(plant.converters)
    moments = sorted(draw.uniform(0, PERIOD) for _ in range(2 * size))
    commands = [48 + draw.uniform(-0.05, 0.05) for _ in range(size + PERIODS)]
    started = time.process_time()
    for tick in range(PERIODS):
        plant.advance(tick * PERIOD)
        for k, converter in enumerate(plant.converters):
            if irregular:
                plant.advance(tick * PERIOD + moments[2 * k])
            converter.measure()
            if irregular:
                plant.advance(tick * PERIOD + moments[2 * k + 1])
            converter.set_command(commands[tick + k])
    return (time.process_time() - started) / PERIODS


def main() -> None:
    grids = {
        "6 linear": ring(6),
        "6 supplies at their limit": ring(6, supplies=True),
        "6 with constant power": ring(6, power=100),
        "6 with constant power, 2 kHz": ring(6, 2000, power=100),
        "6 batteries, 10 load buses": with_load_buses(ring(6), 10),
        "100 linear": ring(100),
    }
    print(f"{'Generators, at 20 ms':30} {'one step a period':>22} {'a step per request':>22}")
    for name, grid in grids.items():
        costs = (seconds_per_period(grid, irregular) for irregular in (False, True))
        print(f"{name:30}", *(f"{cost * 1e6:7.0f} µs {cost / PERIOD:6.1%} core" for cost in costs))


if __name__ == "__main__":
    main()
