"""The circuit as it truly is: the grid file's values with the scenario's mismatch and limits."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..configs.errors import InputError
from ..configs.grid import Generator, Grid
from ..configs.plant_effects import PlantEffects

Floats = NDArray[np.floating]
Flags = NDArray[np.bool_]

# Below these fractions of the rated voltage a load turns into the resistor that draws the same
# current there. An ideal one would pull a dead bus negative, or draw an infinite current.
POWER_KNEE = 0.5
CURRENT_KNEE = 0.05
# Without limits of its own a converter stops at this many rated voltages, so that an unstable
# local loop stays finite.
RAIL = 100.0


@dataclass(frozen=True, eq=False)
class Circuit:
    """Arrays run over the generators, or over the lines where their name says so."""

    rated_voltage: float
    rated_current: Floats
    resistance: Floats
    inductance: Floats
    capacitance: Floats
    load_conductance: Floats
    load_current: Floats
    load_power: Floats
    voltage_min: Floats
    voltage_max: Floats
    current_min: Floats
    current_max: Floats
    response_time: Floats
    incidence: Floats
    """Generators by lines: +1 where a line's current leaves, −1 where it arrives."""
    line_resistance: Floats
    line_inductance: Floats

    @property
    def size(self) -> int:
        return len(self.resistance)

    @property
    def knees(self) -> tuple[float, float]:
        """The voltages below which constant-current and constant-power loads are resistors."""
        return CURRENT_KNEE * self.rated_voltage, POWER_KNEE * self.rated_voltage

    @property
    def inductive(self) -> Flags:
        """The lines whose current is a state. A lag under a nanosecond counts as none."""
        return self.line_inductance > 1e-9 * self.line_resistance

    @property
    def lagging(self) -> Flags:
        """The converters whose set-point is a state. A lag under a nanosecond counts as none."""
        return self.response_time > 1e-9

    def admittance(self, lines: Flags) -> Floats:
        """The bus admittance matrix of the chosen lines at DC."""
        return (self.incidence * (lines / self.line_resistance)) @ self.incidence.T

    def steady_state(self) -> Floats:
        """The state, ordered as in `regime`, with every command at the rated voltage.

        Each bus's net current, plus `slope` times its voltage, rises with that voltage. So the
        iteration falls steadily to the highest solution, even with limits and collapsed loads.
        """
        current_knee, power_knee = self.knees
        drive = np.clip(self.rated_voltage, self.voltage_min, self.voltage_max)
        slope = 1 / self.resistance + self.load_current / current_knee
        slope += self.load_power / power_knee**2
        network = self.admittance(np.ones_like(self.inductive))
        impedance = np.linalg.inv(network + np.diag(self.load_conductance + slope))

        def supplied(voltage: Floats) -> Floats:
            return np.clip((drive - voltage) / self.resistance, self.current_min, self.current_max)

        voltage = np.full(self.size, drive.max())
        for _ in range(100_000):
            drawn = self.load_current * np.minimum(voltage / current_knee, 1)
            drawn += self.load_power * voltage / np.maximum(voltage, power_knee) ** 2
            previous, voltage = voltage, impedance @ (supplied(voltage) - drawn + slope * voltage)
            if np.abs(voltage - previous).max() < 1e-14 * self.rated_voltage:
                break
        flow = voltage @ self.incidence / self.line_resistance
        set_points = np.full(self.lagging.sum(), self.rated_voltage)
        return np.concatenate([voltage, supplied(voltage), flow[self.inductive], set_points])


def build_circuit(grid: Grid, effects: PlantEffects, random: np.random.Generator) -> Circuit:
    rows = [_generator_values(grid, dg, effects.of(dg.name), random) for dg in grid.generators]
    index = {name: k for k, name in enumerate(grid.names)}
    incidence = np.zeros((len(index), len(grid.lines)))
    for number, line in enumerate(grid.lines):
        incidence[[index[name] for name in line.between], number] = 1, -1
    mismatch = effects.line_mismatch
    factor = mismatch.resistance * (1 + mismatch.spread * random.uniform(-1, 1, len(grid.lines)))
    return Circuit(
        rated_voltage=float(grid.rating.voltage),
        **{key: np.array([row[key] for row in rows], float) for key in rows[0]},
        incidence=incidence,
        line_resistance=np.array([line.resistance for line in grid.lines]) * factor,
        line_inductance=np.array([line.inductance for line in grid.lines])
        + mismatch.add_inductance,
    )


def _generator_values(
    grid: Grid, generator: Generator, effects: PlantEffects, random: np.random.Generator
) -> dict[str, float]:
    stage, load, supply = generator.circuit, generator.load, generator.supply
    if stage is None:
        raise InputError(
            f"{generator.name!r} has no 'filter' or 'supply', so it cannot be simulated. "
            "Give the plant a grid file with the true values."
        )
    mismatch, limits, rail = effects.mismatch, effects.saturation, RAIL * grid.rating.voltage
    error = 1 + mismatch.spread * random.uniform(-1, 1, 4)
    loading = mismatch.load * error[3]
    current_min = -math.inf if limits.current_min is None else limits.current_min
    return {
        "rated_current": generator.rated_current,
        "resistance": stage.resistance * mismatch.resistance * error[0],
        "inductance": stage.inductance * mismatch.inductance * error[1],
        "capacitance": stage.capacitance * mismatch.capacitance * error[2],
        "load_conductance": loading / load.resistance if load.resistance else 0.0,
        "load_current": loading * load.current,
        "load_power": loading * load.power + mismatch.add_power,
        "voltage_min": -rail if limits.voltage_min is None else limits.voltage_min,
        "voltage_max": limits.voltage_max or rail,
        "current_min": 0.0 if supply else current_min,
        "current_max": min(
            limits.current_max or math.inf, supply.current_limit if supply else math.inf
        ),
        "response_time": effects.timing(grid, generator.name).response_time,
    }
