"""The grid's circuit as arrays in SI units, built once from the grid file."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....configs.grid import Grid
from ...norm import Array
from .matrices import Dynamics, Pairs, laplacian, pairs_of
from .variants import Deviation


class Demand(NamedTuple):
    """The grid at rest: what the buses draw, and the resistance behind each generator."""

    admittance: Array
    current: Array
    power: Array
    resistance: Array

    def drawn(self, voltage: Array) -> Array:
        """The amps that each bus gives to its load and its lines at these voltages."""
        return self.admittance @ voltage + self.current + self.power / voltage

    def slope(self, voltage: Array) -> Array:
        """The admittance to small changes, in which constant power counts negatively."""
        return self.admittance - np.diag(self.power / voltage**2)


@dataclass(frozen=True, eq=False)
class CircuitModel:
    """Generators, buses and lines, each with its own arrays. An unknown filter is NaN."""

    rated_current: Array
    resistance: Array
    inductance: Array
    bus_of: NDArray[np.intp]
    """These four run over the generators."""
    capacitance: Array
    load_conductance: Array
    load_current: Array
    load_power: Array
    """These four run over the buses."""
    line_ends: Pairs
    line_resistance: Array
    line_inductance: Array

    def __post_init__(self) -> None:
        for values in vars(self).values():
            values.flags.writeable = False

    @classmethod
    def of(cls, grid: Grid) -> "CircuitModel":
        """The circuit that a grid file describes."""
        stages = [generator.circuit for generator in grid.generators]
        rows = [(s.resistance, s.inductance, s.capacitance) if s else [np.nan] * 3 for s in stages]
        resistance, inductance, capacitance = np.array(rows).T
        loads = [generator.load for generator in grid.generators]
        return cls(
            rated_current=np.array([generator.rated_current for generator in grid.generators]),
            resistance=resistance,
            inductance=inductance,
            bus_of=np.arange(len(stages)),
            capacitance=capacitance,
            load_conductance=np.array([1 / (load.resistance or np.inf) for load in loads]),
            load_current=np.array([load.current for load in loads]),
            load_power=np.array([load.power for load in loads]),
            line_ends=pairs_of(grid.names, (line.between for line in grid.lines)),
            line_resistance=np.array([line.resistance for line in grid.lines]),
            line_inductance=np.array([line.inductance for line in grid.lines]),
        )

    @cached_property
    def line_admittance(self) -> Array:
        """The lines' admittance matrix at DC, bus by bus: the paper's R̄."""
        return laplacian(len(self.capacitance), self.line_ends, 1 / self.line_resistance)

    @cached_property
    def demand(self) -> Demand:
        """The circuit at rest."""
        admittance = self.line_admittance + np.diag(self.load_conductance)
        return Demand(admittance, self.load_current, self.load_power, self.resistance)

    def deviated(self, deviation: Deviation, tolerance: float) -> "CircuitModel":
        """With its filters, loads and lines off by these parts of the tolerance."""
        factors = {key: 1 + tolerance * part for key, part in deviation._asdict().items()}
        factors["load_conductance"] = 1 / factors.pop("load_resistance")
        return replace(self, **{key: getattr(self, key) * each for key, each in factors.items()})

    def linearised(self, voltage: Array, *, line_inductance: bool) -> Dynamics:
        """The error dynamics around these bus voltages, as rates.

        The states are V1, I1, V2, I2, …, then the current of each inductive line if asked for.
        """
        inductive = (self.line_inductance > 0) & line_inductance
        ends, count, capacitance = self.line_ends[inductive], len(voltage), self.capacitance
        ohms, henries = self.line_resistance[inductive], self.line_inductance[inductive]
        admittance = self.demand.slope(voltage) - laplacian(count, ends, 1 / ohms)
        size, each = 2 * count + len(ends), np.arange(count)
        bus, coil = 2 * self.bus_of, 2 * each + 1
        a, b, load = np.zeros((size, size)), np.zeros((size, count)), np.zeros((size, count))
        a[np.ix_(bus, bus)] = -admittance / capacitance[:, None]
        a[bus, coil], load[bus, each] = 1 / capacitance, -1 / capacitance
        a[coil, bus], b[coil, each] = -1 / self.inductance, 1 / self.inductance
        a[coil, coil] = -self.resistance / self.inductance
        for line, state in enumerate(range(2 * count, size)):
            a[2 * ends[line], state] = np.array([-1, 1]) / capacitance[ends[line]]
            a[state, 2 * ends[line]] = np.array([1, -1]) / henries[line]
            a[state, state] = -ohms[line] / henries[line]
        return Dynamics(a, b, load)
