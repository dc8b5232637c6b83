"""The circuit as it truly is: the grid file's values with the scenario's mismatch and limits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...configs.errors import InputError
from ...configs.experiments.plant_effects import Mismatch, PlantEffects
from ...configs.microgrid.components import Bus, Load
from ...configs.microgrid.grid import Generator, Grid

Floats = NDArray[np.floating]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

# Without limits of its own a converter stops at this many rated voltages, so that an unstable
# local loop stays finite.
RAIL = 100.0

_SUMMED_ON_A_BUS = ("capacitance", "load_conductance", "load_current", "load_power", "pv_power")


@dataclass(frozen=True, eq=False)
class TrueCircuit:
    """The values that the simulator runs with, in SI units.

    The circuit's state is one vector: the voltage of each bus, the current of each generator, the
    current of each inductive line, and the set-point of each converter that lags.
    """

    rated_voltage: float
    bus_names: tuple[str, ...]

    # One entry for each generator.
    bus: Indices
    rated_current: Floats
    resistance: Floats
    inductance: Floats
    voltage_min: Floats
    voltage_max: Floats
    current_min: Floats
    current_max: Floats
    response_time: Floats
    battery_capacity: Floats
    """In ampere-seconds, and 0 for a generator without a battery."""

    # One entry for each bus, which includes what its generators bring.
    capacitance: Floats
    load_conductance: Floats
    load_current: Floats
    load_power: Floats
    pv_power: Floats

    # One entry, or one column, for each line.
    incidence: Floats
    """Buses by lines: +1 where a line's current leaves, −1 where it arrives."""
    line_resistance: Floats
    line_inductance: Floats

    @cached_property
    def generator_count(self) -> int:
        """The number of generators."""
        return len(self.bus)

    @cached_property
    def bus_count(self) -> int:
        """The number of buses, including those that are a generator's own."""
        return len(self.bus_names)

    @cached_property
    def inductive(self) -> Flags:
        """The lines whose current is a state. A lag under a nanosecond counts as none."""
        return self.line_inductance > 1e-9 * self.line_resistance

    @cached_property
    def lagging(self) -> Flags:
        """The converters whose set-point is a state. A lag under a nanosecond counts as none."""
        return self.response_time > 1e-9

    @cached_property
    def has_capacitor(self) -> Flags:
        """The buses whose voltage cannot jump. Every generator brings a capacitor to its bus."""
        return self.capacitance > 0

    @cached_property
    def currents(self) -> slice:
        """Where the state holds the generators' currents."""
        return slice(self.bus_count, self.bus_count + self.generator_count)

    @cached_property
    def flows(self) -> slice:
        """Where the state holds the currents of the inductive lines."""
        return slice(self.currents.stop, self.currents.stop + int(self.inductive.sum()))

    def admittance(self, lines: Flags) -> Floats:
        """The bus admittance matrix of the chosen lines at DC."""
        return (self.incidence * (lines / self.line_resistance)) @ self.incidence.T

    def sum_by_bus(self, of_generators: Floats) -> Floats:
        """For each bus, the sum of the values of the generators on it."""
        return np.bincount(self.bus, of_generators, self.bus_count).astype(float, copy=False)


def build_circuit(grid: Grid, effects: PlantEffects, random: np.random.Generator) -> TrueCircuit:
    """Apply the scenario's mismatch and limits to the grid, drawing any spread from `random`."""
    index, count = grid.bus_index(), len(grid.bus_names)
    generators = [_generator_values(grid, dg, effects, random) for dg in grid.generators]
    incidence = np.zeros((count, len(grid.lines)))
    for number, line in enumerate(grid.lines):
        incidence[[index[name] for name in line.between], number] = 1, -1
    mismatch = effects.line_mismatch
    factor = mismatch.resistance * (1 + mismatch.spread * random.uniform(-1, 1, len(grid.lines)))
    parts = generators + [_bus_values(bus, effects, random) for bus in grid.buses]
    places = [index[part.name] for part in (*grid.generators, *grid.buses)]
    arrays: dict[str, NDArray] = {
        key: np.bincount(places, [part[key] for part in parts], count)
        if key in _SUMMED_ON_A_BUS
        else np.array([generator[key] for generator in generators], float)
        for key in generators[0]
    }
    return TrueCircuit(
        rated_voltage=float(grid.rating.voltage),
        bus_names=grid.bus_names,
        bus=np.array(places[: len(generators)]),
        **arrays,
        incidence=incidence,
        line_resistance=np.array([line.resistance for line in grid.lines]) * factor,
        line_inductance=np.array([line.inductance for line in grid.lines])
        + mismatch.add_inductance,
    )


def _generator_values(
    grid: Grid, generator: Generator, effects: PlantEffects, random: np.random.Generator
) -> dict[str, float]:
    converter, own = grid.converter_of(generator), effects.of(generator.name)
    if (stage := converter.circuit) is None:
        raise InputError(
            f"{generator.name!r} has no 'filter' or 'supply', so it cannot be simulated. "
            "Give the plant a grid file with the true values."
        )
    mismatch, limits, rail = own.mismatch, own.saturation, RAIL * grid.rating.voltage
    error = 1 + mismatch.spread * random.uniform(-1, 1, 4)
    current_min = -math.inf if limits.current_min is None else limits.current_min
    return {
        "rated_current": generator.rated_current,
        "resistance": stage.resistance * mismatch.resistance * error[0],
        "inductance": stage.inductance * mismatch.inductance * error[1],
        "capacitance": stage.capacitance * mismatch.capacitance * error[2],
        **_load_values(generator.load, mismatch, error[3]),
        "pv_power": generator.pv.power,
        "voltage_min": -rail if limits.voltage_min is None else limits.voltage_min,
        "voltage_max": limits.voltage_max or rail,
        "current_min": current_min if converter.can_sink else 0.0,
        "current_max": min(limits.current_max or math.inf, converter.current_limit or math.inf),
        "response_time": effects.timing(grid, generator.name).response_time,
        "battery_capacity": 3600 * generator.battery.capacity if generator.battery else 0.0,
    }


def _bus_values(bus: Bus, effects: PlantEffects, random: np.random.Generator) -> dict[str, float]:
    mismatch = effects.bus_mismatch(bus.name)
    error = 1 + mismatch.spread * random.uniform(-1, 1, 2)
    return {
        "capacitance": bus.capacitance * mismatch.capacitance * error[0],
        **_load_values(bus.load, mismatch, error[1]),
        "pv_power": bus.pv.power,
    }


def _load_values(load: Load, mismatch: Mismatch, error: float) -> dict[str, float]:
    loading = mismatch.load * error
    return {
        "load_conductance": loading / load.resistance if load.resistance else 0.0,
        "load_current": loading * load.current,
        "load_power": loading * load.power + mismatch.add_power,
    }
