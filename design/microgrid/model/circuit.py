"""The grid's circuit as arrays in SI units, built once from the grid file."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ....configs.microgrid.grid import Grid
from ...norm import Array
from .matrices import Pairs, kron_reduced, laplacian, sparse_laplacian
from .variants import Deviation

Indices = NDArray[np.intp]


class Demand(NamedTuple):
    """The grid at rest: what the buses draw, and the resistance behind each generator."""

    admittance: Any
    """Bus by bus: an array, or for a large grid a sparse one."""
    current: Array
    power: Array
    """Negative where PV feeds in more than the load takes."""
    resistance: Array

    def drawn(self, voltage: Array) -> Array:
        """The amps that each bus gives to its load and its lines at these voltages."""
        return self.admittance @ voltage + self.current + self.power / voltage

    def slope(self, voltage: Array) -> Array:
        """The admittance to small changes, in which constant power counts negatively."""
        diagonal: Any = sparse.diags_array if sparse.issparse(self.admittance) else np.diag
        return self.admittance - diagonal(self.power / voltage**2)


@dataclass(frozen=True, eq=False)
class CircuitModel:
    """Generators, buses and lines, each with its own arrays. An unknown filter is NaN."""

    rated_current: Array
    resistance: Array
    inductance: Array
    can_sink: NDArray[np.bool_]
    bus_of: Indices
    """These five run over the generators."""
    capacitance: Array
    load_conductance: Array
    load_current: Array
    load_power: Array
    pv_power: Array
    """These five run over `Grid.bus_names`, and include the generators' own."""
    line_ends: Pairs
    line_resistance: Array
    line_inductance: Array

    def __post_init__(self) -> None:
        for values in vars(self).values():
            values.flags.writeable = False

    @classmethod
    def of(cls, grid: Grid) -> "CircuitModel":
        """The circuit that a grid file describes."""
        converters = [*map(grid.converter_of, grid.generators)]
        stages = [converter.circuit for converter in converters]
        rows = [(s.resistance, s.inductance, s.capacitance) if s else [np.nan] * 3 for s in stages]
        resistance, inductance, capacitance = np.array(rows).T
        index, parts = grid.bus_index(), (*grid.generators, *grid.buses)
        places = np.array([index[part.name] for part in parts], np.intp)

        def by_bus(values: list[float]) -> Array:
            return np.bincount(places, values)

        ends = [[index[name] for name in line.between] for line in grid.lines]
        return cls(
            rated_current=np.array([generator.rated_current for generator in grid.generators]),
            resistance=resistance,
            inductance=inductance,
            can_sink=np.array([converter.can_sink for converter in converters]),
            bus_of=places[: len(stages)],
            capacitance=by_bus([*capacitance, *(bus.capacitance for bus in grid.buses)]),
            load_conductance=by_bus([1 / (part.load.resistance or np.inf) for part in parts]),
            load_current=by_bus([part.load.current for part in parts]),
            load_power=by_bus([part.load.power for part in parts]),
            pv_power=by_bus([part.pv.power for part in parts]),
            line_ends=np.array(ends, np.intp).reshape(-1, 2),
            line_resistance=np.array([line.resistance for line in grid.lines]),
            line_inductance=np.array([line.inductance for line in grid.lines]),
        )

    @cached_property
    def generator_count(self) -> Indices:
        """How many generators each bus has."""
        return np.bincount(self.bus_of, minlength=len(self.capacitance))

    @cached_property
    def capacitance_per_generator(self) -> Array:
        """For each generator, an equal part of its bus's capacitance."""
        return self.capacitance[self.bus_of] / self.generator_count[self.bus_of]

    @cached_property
    def measured(self) -> Indices:
        """Which state each of V1, I1, V2, I2, … is. Generators on one bus share its voltage."""
        first = np.zeros(len(self.bus_of), bool)
        first[np.unique(self.bus_of, return_index=True)[1]] = True
        current = np.cumsum(first + 1) - 1
        voltage = np.zeros(len(self.capacitance), np.intp)
        voltage[self.bus_of[first]] = current[first] - 1
        return np.stack([voltage[self.bus_of], current], 1).ravel()

    @cached_property
    def line_admittance(self) -> Array:
        """The lines' admittance matrix at DC, bus by bus."""
        return laplacian(len(self.capacitance), self.line_ends, 1 / self.line_resistance)

    @cached_property
    def demand(self) -> Demand:
        """The circuit at rest."""
        admittance = self.line_admittance + np.diag(self.load_conductance)
        power = self.load_power - self.pv_power
        return Demand(admittance, self.load_current, power, self.resistance)

    @cached_property
    def sparse_demand(self) -> Demand:
        """The same with a sparse admittance."""
        lines = sparse_laplacian(len(self.capacitance), self.line_ends, 1 / self.line_resistance)
        admittance = lines + sparse.diags_array(self.load_conductance)
        power = self.load_power - self.pv_power
        return Demand(admittance, self.load_current, power, self.resistance)

    def exports(self, voltage: Array) -> Array:
        """The amps that each bus gives to its lines at these bus voltages."""
        flow = np.diff(voltage[self.line_ends]) / self.line_resistance[:, None]
        return np.bincount(self.line_ends.ravel(), (flow * [-1, 1]).ravel(), len(voltage)) * 1.0

    def coupling(self, voltage: Array) -> Array:
        """The DC admittance that the generators' buses see into their lines, N×N: the paper's R̄.

        Buses without a generator are Kron-reduced, with their loads linearised at `voltage`.
        """
        fed = self.generator_count > 0
        shunt = self.load_conductance - self.demand.power / voltage**2
        reduced = kron_reduced(self.line_admittance + np.diag(shunt * ~fed), fed)
        place = (np.cumsum(fed) - 1)[self.bus_of]
        return reduced[np.ix_(place, place)]

    def deviated(self, deviation: Deviation, tolerance: float) -> "CircuitModel":
        """With its filters, loads and lines off by these parts of the tolerance."""
        factors = {key: 1 + tolerance * part for key, part in deviation._asdict().items()}
        factors["load_conductance"] = 1 / factors.pop("load_resistance")
        return replace(self, **{key: getattr(self, key) * each for key, each in factors.items()})
