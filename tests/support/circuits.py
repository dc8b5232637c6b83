"""Grids for the plant's tests, and their linear equations written out independently."""

import numpy as np
from msgspec.structs import replace

from gridloop.configs.microgrid.components import Bus
from gridloop.configs.microgrid.grid import (
    Control,
    Filter,
    Generator,
    Grid,
    Line,
    Load,
    Rating,
    Supply,
)
from gridloop.sim_plant.plant import Plant


def ring(
    size, volts=48.0, hertz=160.0, *, line_ohms=0.8, line_lag=0.0, resistive=True, period=0.02
):
    """A ring of unequal generators. Ohms are given as at 48 V, and scale with the voltage."""
    random, scale, omega = np.random.default_rng(size), volts / 48, 2 * np.pi * hertz
    generators = []
    for number in range(size):
        a, b, c, d = random.uniform(0.8, 1.2, 4).tolist()
        stage = Filter(0.1 * a * scale, b * scale / omega, c / scale / omega)
        load = Load(8 * d * scale if resistive else None, 3 * d)
        generators.append(Generator(f"g{number}", 20.0, filter=stage, load=load))
    ohms = line_ohms * scale
    ends = [(f"g{k}", f"g{(k + 1) % size}") for k in range(size if size > 2 else 1)]
    lines = tuple(Line(pair, ohms, ohms * line_lag) for pair in ends)
    return Grid(Rating(volts), tuple(generators), lines, control=Control(period))


def feeder(far, line_inductance=0.0):
    """`a` and `b` on `main`, `c` on its own, and a bare `junction` on the way to `far`."""
    generators = (
        Generator("a", 10.0, filter=Filter(0.1, 1e-3, 1e-3), bus="main"),
        Generator("b", 10.0, filter=Filter(0.2, 8e-4, 5e-4), bus="main"),
        Generator("c", 10.0, filter=Filter(0.1, 1.2e-3, 1e-3)),
    )
    lines = (
        Line(("main", "junction"), 0.2, line_inductance),
        Line(("c", "junction"), 0.3, 2 * line_inductance),
        Line(("junction", "far"), 0.1, line_inductance),
    )
    buses = (Bus("main", load=Load(12.0)), Bus("junction"), far)
    return Grid(Rating(48.0), generators, lines, buses=buses)


def with_power(grid, watts):
    loaded = (replace(dg, load=replace(dg.load, power=watts)) for dg in grid.generators)
    return replace(grid, generators=tuple(loaded))


def with_supplies(grid, current_limit=12.0):
    supply = Supply(0.05, 0.005, 0.002, current_limit)
    changed = (replace(dg, filter=None, supply=supply) for dg in grid.generators)
    return replace(grid, generators=tuple(changed))


def linear_system(grid, commands, loops=None):
    """M with d/dt [V, I, line currents, 1] = M · [V, I, line currents, 1]."""
    size = len(grid.generators)
    order = 2 * size + sum(line.inductance > 0 for line in grid.lines) + 1
    system, storage = np.zeros((order, order)), np.ones(order)
    for v, dg in enumerate(grid.generators):
        i, stage = size + v, dg.circuit
        k_v, k_i, v_0, i_0 = loops[v] if loops else (0, 0, 0, 0)
        storage[[v, i]] = stage.capacitance, stage.inductance
        system[v, [v, i, -1]] = -1 / (dg.load.resistance or np.inf), 1, -dg.load.current
        system[i, [v, i, -1]] = k_v - 1, k_i - stage.resistance, commands[v] - k_v * v_0 - k_i * i_0
    row = 2 * size
    for line in grid.lines:
        a, b = map(grid.names.index, line.between)
        if line.inductance:
            system[row, [a, b, row]] = 1, -1, -line.resistance
            system[[a, b], row] = -1, 1
            storage[row] = line.inductance
            row += 1
        else:
            system[np.ix_([a, b], [a, b])] -= np.array([[1, -1], [-1, 1]]) / line.resistance
    return system / storage[:, None]


def rest_state(system):
    return np.append(np.linalg.solve(system[:-1, :-1], -system[:-1, -1]), 1)


def readings(plant):
    """Two rows: the measured voltages and currents."""
    return np.array([converter.measure()[:2] for converter in plant.converters]).T


def recorded(grid, *effects, seed=0):
    """A plant, and the list that its rows go to, each with its time first."""
    rows = []
    return Plant(grid, *effects, seed=seed, on_row=lambda t, row: rows.append([t, *row])), rows
