"""The grid as matrices, in SI units. States are ordered V1, I1, V2, I2, …"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ...configs.errors import InputError
from ...configs.grid import Filter, Grid, Load
from ..norm import Array
from .samples import Deviation

Pairs = NDArray[np.intp]
"""One row of two generator indices for each line or link."""


class Demand(NamedTuple):
    """The grid at rest: what the buses draw, and the resistance behind each."""

    admittance: Array
    current: Array
    power: Array
    resistance: Array

    def drawn(self, voltage: Array) -> Array:
        return self.admittance @ voltage + self.current + self.power / voltage

    def slope(self, voltage: Array) -> Array:
        """The admittance to small changes, in which constant power counts negatively."""
        return self.admittance - np.diag(self.power / voltage**2)


class Dynamics(NamedTuple):
    """x moves by a·x + b·command + load·(added load currents): a rate, or the next sample.

    The first states are the generators'; any others can't be measured.
    """

    a: Array
    b: Array
    load: Array

    def closed(self, gain: Array) -> "Dynamics":
        """With the feedback command = gain·x of the generators' states."""
        a = self.a.copy()
        a[:, : gain.shape[1]] += self.b @ gain
        return self._replace(a=a)


def rated_currents(grid: Grid) -> Array:
    return np.array([generator.rated_current for generator in grid.generators])


def filters(grid: Grid) -> tuple[Array, Array, Array]:
    """Each generator's resistance, inductance and capacitance."""
    rows = []
    for generator in grid.generators:
        if (part := generator.circuit) is None:
            raise InputError(
                f"{generator.name!r} has no filter. Add it, or design from records with --data."
            )
        rows.append((part.resistance, part.inductance, part.capacitance))
    resistance, inductance, capacitance = np.array(rows).T
    return resistance, inductance, capacitance


def pairs_of(grid: Grid, named: Iterable[tuple[str, str]]) -> Pairs:
    index = {name: number for number, name in enumerate(grid.names)}
    return np.array([(index[one], index[other]) for one, other in named], np.intp).reshape(-1, 2)


def laplacian(count: int, pairs: Pairs, weights: Array) -> Array:
    adjacency = np.bincount(pairs[:, 0] * count + pairs[:, 1], weights, count * count)
    adjacency = adjacency.reshape(count, count).astype(float)
    adjacency = adjacency + adjacency.T
    return np.diag(adjacency.sum(axis=1)) - adjacency


def line_admittance(grid: Grid) -> Array:
    """The paper's R̄."""
    pairs = pairs_of(grid, (line.between for line in grid.lines))
    return laplacian(len(grid.names), pairs, np.array([1 / line.resistance for line in grid.lines]))


def demand_of(grid: Grid) -> Demand:
    loads = [generator.load for generator in grid.generators]
    return Demand(
        admittance=line_admittance(grid)
        + np.diag([1 / load.resistance if load.resistance else 0.0 for load in loads]),
        current=np.array([load.current for load in loads]),
        power=np.array([load.power for load in loads]),
        resistance=filters(grid)[0],
    )


def deviated(grid: Grid, deviation: Deviation) -> Grid:
    """The grid with its filters, loads and lines off by these parts of its tolerance."""
    count, tolerance = len(grid.generators), grid.control.tolerance
    own = 1 + tolerance * np.array([np.broadcast_to(part, count) for part in deviation[:5]])
    stages = (np.array(filters(grid)) * own[:3]).T.tolist()
    generators = tuple(
        replace(
            each,
            supply=None,
            filter=Filter(*stage),
            load=Load((each.load.resistance or 0) * ohms or None, 0.0, each.load.power * watts),
        )
        for each, stage, ohms, watts in zip(grid.generators, stages, *own[3:], strict=True)
    )
    along = [1 + tolerance * np.broadcast_to(part, len(grid.lines)) for part in deviation[5:]]
    lines = tuple(
        replace(line, resistance=line.resistance * ohms, inductance=line.inductance * henries)
        for line, ohms, henries in zip(grid.lines, *along, strict=True)
    )
    return replace(grid, generators=generators, lines=lines)


def linearised(grid: Grid, voltage: Array, *, line_inductance: bool) -> Dynamics:
    """The error dynamics around these bus voltages, with a state for each inductive line."""
    resistance, inductance, capacitance = filters(grid)
    lines = [line for line in grid.lines if line_inductance and line.inductance]
    pairs, count = pairs_of(grid, (line.between for line in lines)), len(voltage)
    conductance = np.array([1 / line.resistance for line in lines])
    admittance = demand_of(grid).slope(voltage) - laplacian(count, pairs, conductance)
    size, each = 2 * count + len(lines), np.arange(count)
    bus, coil = 2 * each, 2 * each + 1
    a, b, load = np.zeros((size, size)), np.zeros((size, count)), np.zeros((size, count))
    a[np.ix_(bus, bus)] = -admittance / capacitance[:, None]
    a[bus, coil], load[bus, each] = 1 / capacitance, -1 / capacitance
    a[coil, bus], b[coil, each] = -1 / inductance, 1 / inductance
    a[coil, coil] = -resistance / inductance
    for state, (line, ends) in enumerate(zip(lines, pairs, strict=True), 2 * count):
        a[2 * ends, state] = np.array([-1, 1]) / capacitance[ends]
        a[state, 2 * ends] = np.array([1, -1]) / line.inductance
        a[state, state] = -line.resistance / line.inductance
    return Dynamics(a, b, load)


def own_part(gain: Array) -> Array:
    """An N×2N gain with only each generator's feedback from its own state."""
    return gain * np.repeat(np.eye(len(gain)), 2, axis=1)
