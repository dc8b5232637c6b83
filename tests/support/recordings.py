"""Records of a grid's circuit, simulated apart from both the design code and the plant."""

import msgspec
import numpy as np
from scipy.signal import cont2discrete, lfilter

from gridloop.configs.microgrid.grid import Load
from gridloop.configs.parsing.files import slug

COLUMNS = "time,voltage,current,line_current,command"


def line_matrix(grid):
    lines = np.zeros((len(grid.names),) * 2)
    for line in grid.lines:
        ends = [grid.names.index(name) for name in line.between]
        lines[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / line.resistance
    return lines


def circuit(grid):
    """dx/dt = a·x + b·command + constant, for x = V1, I1, V2, …"""
    count = len(grid.names)
    a, b, constant = np.zeros((2 * count,) * 2), np.zeros((2 * count, count)), np.zeros(2 * count)
    lines = line_matrix(grid)
    for index, generator in enumerate(grid.generators):
        part, load, v, i = generator.circuit, generator.load, 2 * index, 2 * index + 1
        a[v, 0::2] = -lines[index] / part.capacitance
        a[v, v] -= 1 / (load.resistance or np.inf) / part.capacitance
        a[v, i], constant[v] = 1 / part.capacitance, -load.current / part.capacitance
        a[i, v], a[i, i] = -1 / part.inductance, -part.resistance / part.inductance
        b[i, index] = 1 / part.inductance
    return a, b, constant


def sampled(a, b, step):
    return cont2discrete((a, b, np.eye(len(a)), 0 * b), step)[:2]


def record(grid, step, rows, amplitude, *, seed=0, noise=0.0, quantum=0.0, latency=0.0, jitter=0.0):
    """Each generator's table under a random binary command around the rated voltage.

    A node wakes up to `jitter` late, and its command takes effect `latency` after its reading.
    """
    random, count = np.random.default_rng(seed), len(grid.names)
    fine = 100 if latency or jitter else 1
    commands = amplitude * random.choice([-1.0, 1.0], (rows, count))
    late = random.uniform(0, jitter, (rows, count))
    read = fine * np.arange(rows)[:, None] + np.rint(late / step * fine).astype(int)
    written = read + round(latency / step * fine)
    held = np.column_stack(
        [
            np.append(0.0, commands[:, k])[
                np.searchsorted(written[:, k], range(rows * fine), "right")
            ]
            for k in range(count)
        ]
    )
    a, b, constant = circuit(grid)
    rest = -np.linalg.solve(a, b.sum(axis=1) * grid.rating.voltage + constant)
    a, b = sampled(a, b, step / fine)
    poles, modes = np.linalg.eig(a)
    states = np.tile(rest, (rows * fine, 1))
    for pole, mode, drive in zip(poles, modes.T, np.linalg.solve(modes, b), strict=True):
        states += np.outer(lfilter([0, 1], [1, -pole], held @ drive), mode).real
    exact = [np.take_along_axis(states[:, k::2], read, 0) for k in (0, 1)]
    exact.append(np.take_along_axis(states[:, 0::2] @ line_matrix(grid), read, 0))
    seen = np.array(exact) + random.uniform(-noise, noise, (3, rows, count))
    if quantum:
        seen = quantum * np.rint(seen / quantum)
    time, commands = step * np.arange(rows), commands + grid.rating.voltage
    return {
        name: np.column_stack([time, *seen[:, :, k], commands[:, k]])
        for k, name in enumerate(grid.names)
    }


def record_slowly(grid, step, rows, amplitude, *, refresh, lag, hold=1, seed=0):
    """The same from devices whose set-points lag, and whose readings are held in 10 mV steps.

    Each command is drawn anew every `hold` rows, and lands a tenth of a row after its reading.
    """
    random, count, fine = np.random.default_rng(seed), len(grid.names), 10
    levels = amplitude * random.choice([-1.0, 1.0], (rows + hold, count))
    drawn = (np.arange(rows)[:, None] + random.integers(0, hold, count)) // hold
    commands = np.take_along_axis(levels, drawn, 0)
    kept = np.exp(-step / fine / max(lag, 1e-9))
    set_points = lfilter([0, 0, 1 - kept], [1, -kept], np.repeat(commands, fine, 0), axis=0)
    a, b, constant = circuit(grid)
    states = -np.linalg.solve(a, b @ (set_points + grid.rating.voltage).T + constant[:, None]).T
    time, tables = step * np.arange(rows), {}
    for k, name in enumerate(grid.names):
        interval = max(refresh * random.uniform(0.97, 1), 1e-9)
        taken = time - (time + random.uniform(0, interval)) % interval
        at = np.maximum(np.rint(taken / step * fine).astype(int), 0)
        seen = np.round(states[at, 2 * k : 2 * k + 2], 2)
        tables[name] = np.column_stack([time, seen, 0 * time, commands[:, k] + grid.rating.voltage])
    return tables


def save(tables, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        np.savetxt(folder / f"{slug(name)}.csv", table, "%.10g", ",", header=COLUMNS, comments="")
    return folder


def blind(grid, **control):
    """The grid as its owner knows it, without filters and loads."""
    replace = msgspec.structs.replace
    generators = tuple(replace(each, filter=None, load=Load()) for each in grid.generators)
    return replace(grid, generators=generators, control=replace(grid.control, **control))
