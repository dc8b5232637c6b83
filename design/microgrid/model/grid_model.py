"""The open-loop grid at its equilibrium: the one model that every stage of a design is given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....configs.designs.design_file import Design, Equilibrium, Identified
from ....configs.errors import GridloopError, InputError
from ....configs.hardware.wiring import DeviceTiming
from ....configs.microgrid.grid import Grid
from ....configs.microgrid.grid_tables import Firmware
from ...norm import Array
from .circuit import CircuitModel, Indices
from .devices import declared_timing, unfit_devices
from .equilibrium import solve_equilibrium
from .matrices import Dynamics
from .sampling import integrated, repeated, sampled_feedback
from .state_space import linearised, undamped_bus
from .variants import Deviation


@dataclass(frozen=True)
class GridModel:
    """The open-loop grid, from its circuit or from a model fitted to records."""

    grid: Grid
    """For the settings and names. Its electrical values are in `circuit`."""
    circuit: CircuitModel
    equilibrium: Equilibrium
    identified: Identified | None = None
    timing: dict[str, DeviceTiming] | None = None
    """The slow devices, by generator."""
    deviation: Deviation | None = None
    """How far this circuit is off the file."""
    switched_off: tuple[int, ...] = ()
    """The generators whose converters are off. A bus keeps its capacitor and its load."""

    def __post_init__(self) -> None:
        if len(self.grid.generators) < 2:
            raise InputError(
                f"the grid {self.grid.name!r} has one generator, so there is nothing to share. "
                "Add another [[dg]], or only simulate it with `gridloop plant`."
            )
        period = self.grid.control.period
        steps = period / self.identified.step if self.identified else 1
        if abs(steps - round(steps)) > 1e-3 * steps:
            raise GridloopError(
                f"control.period ({period:g} s) is not a whole number of the records' samples "
                f"({period / steps:g} s). Change the period, or record at it."
            )

    @property
    def voltage(self) -> Array:
        """The generators' voltages at the equilibrium."""
        return np.array([self.equilibrium.voltage[name] for name in self.grid.names])

    @property
    def bus_voltage(self) -> Array:
        """Every bus's voltage at the equilibrium."""
        known = self.equilibrium.voltage | (self.equilibrium.bus_voltage or {})
        return np.array([known[name] for name in self.grid.bus_names])

    @cached_property
    def measured(self) -> Indices:
        """Which state each of V1, I1, V2, I2, … is."""
        return np.arange(2 * len(self.voltage)) if self.identified else self.circuit.measured

    @cached_property
    def readings(self) -> Array:
        """The matrix that gives V1, I1, V2, I2, … from the first states."""
        return np.eye(self.measured.max() + 1)[self.measured]

    @cached_property
    def coupling(self) -> Array:
        """The N×N admittance that the generators' buses see into their lines."""
        return self.circuit.coupling(self.bus_voltage)

    @cached_property
    def load_ratings(self) -> Array:
        """For each load input, the largest rated current at its bus, or else the mean one."""
        circuit = self.circuit
        if self.identified:
            return circuit.rated_current
        ratings = np.where(circuit.generator_count, 0.0, circuit.rated_current.mean())
        np.maximum.at(ratings, circuit.bus_of, circuit.rated_current)
        return ratings

    @cached_property
    def refresh(self) -> Array:
        """The longest time between each generator's fresh readings, in seconds."""
        return np.array([each.refresh for each in self._timings()])

    @cached_property
    def response_time(self) -> Array:
        """The longest lag of each generator's set-point, in seconds."""
        return np.array([each.response_time for each in self._timings()])

    def _timings(self) -> list[DeviceTiming]:
        return [(self.timing or {}).get(name, DeviceTiming()) for name in self.grid.names]

    @cached_property
    def design_dynamics(self) -> Dynamics:
        """The rates that the certificate is about: the circuit with resistive lines."""
        return linearised(self.circuit, self.bus_voltage, line_inductance=False)

    @cached_property
    def dynamics(self) -> Dynamics:
        """Rates for a circuit, line inductance included; one step for a fitted model."""
        if not self.identified:
            circuit = self.circuit
            if self.deviation:
                circuit = circuit.deviated(self.deviation, self.grid.control.tolerance)
            a, b, load = linearised(circuit, self.bus_voltage, line_inductance=True)
            for generator in self.switched_off:
                coil = self.measured[2 * generator + 1]
                a[coil] = a[:, coil] = b[coil] = load[coil] = 0
                a[coil, coil] = -1 / self.grid.control.period  # a state that nothing moves or sees
            return Dynamics(a, b, load)
        a, b = np.array(self.identified.a), np.array(self.identified.b)
        if self.deviation:
            # A fit has no parts to vary one by one. All impedances alike only scale the currents.
            scale = np.ones(len(a))
            factor = 1 + self.grid.control.tolerance * np.mean(self.deviation.line_resistance)
            scale[1 : 2 * b.shape[1] : 2] = 1 / factor
            a, b = scale[:, None] * a / scale, scale[:, None] * b
        # Records hold no load steps. Where one ends follows from reciprocity: the currents it
        # draws are the transposed voltage gain, and each bus sags by its filter's resistance.
        rest = np.linalg.solve(np.eye(len(a)) - a, b)
        bus, coil = slice(0, 2 * b.shape[1], 2), slice(1, 2 * b.shape[1], 2)
        voltage, current = rest[bus], rest[coil]
        resistance = np.sum((np.eye(len(voltage)) - voltage) * current, 1) / np.sum(current**2, 1)
        loaded = np.zeros_like(rest)
        loaded[bus], loaded[coil] = -resistance[:, None] * voltage.T, voltage.T
        return Dynamics(a, b, loaded - a @ loaded)

    def held(self, seconds: float, gain: Array, lags: Array | None = None) -> Dynamics:
        """The exact change over this time with constant inputs, and `gain` in the converters.

        `lags` are the set-points' time constants in seconds. Each that is not zero adds a state.
        So does each result that firmware holds, and the time is then rounded to whole samples.
        """
        # Plants that differ only in the nodes' gain, or in the delay, share most of their steps.
        steps, key = self._steps, (gain.tobytes(), None if lags is None else lags.tobytes())
        if key not in steps:
            steps.clear()
        known = steps.setdefault(key, {})
        if seconds not in known:
            known[seconds] = self._held(seconds, gain, lags)
        return known[seconds]

    @cached_property
    def _steps(self) -> dict[object, dict[float, Dynamics]]:
        """What `held` has returned for the last gain and lags."""
        return {}

    def _held(self, seconds: float, gain: Array, lags: Array | None) -> Dynamics:
        firmware, feedback = self._firmware(gain), gain @ self.readings
        dynamics = self.dynamics if firmware else self.dynamics.closed(feedback)
        if lags is not None and lags.any():
            dynamics = self._lagged(dynamics, lags)
        if self.identified:
            return repeated(dynamics, round(seconds / self.identified.step))
        if firmware is None:
            return integrated(dynamics, seconds)
        sample = sampled_feedback(dynamics, self.dynamics.b, feedback, firmware)
        return repeated(sample, round(seconds / firmware.sample_period))

    def _firmware(self, gain: Array) -> Firmware | None:
        return self.grid.firmware if gain.any() and not self.identified else None

    def _lagged(self, dynamics: Dynamics, lags: Array) -> Dynamics:
        """With the converters following their commands through first-order lags."""
        a, b, load = dynamics
        slow = np.eye(len(lags))[lags > 0]
        if self.identified:
            kept = np.diag(np.exp(-self.identified.step / (slow @ lags)))
            own, driven = kept, slow - kept @ slow
            entering = b @ slow.T @ kept
        else:
            own = -np.diag(1 / (slow @ lags))
            driven, entering = -own @ slow, b @ slow.T
        return Dynamics(
            np.block([[a, entering], [np.zeros((len(slow), len(a))), own]]),
            np.vstack([b - entering @ slow, driven]),
            np.pad(load, ((0, len(slow)), (0, 0))),
        )


def model_at_rest(grid: Grid) -> GridModel:
    """The grid at its equilibrium, if it has one and its devices suit it."""
    for problem in unfit_devices(grid):
        raise InputError(f"{problem}.")
    circuit = _whole_circuit(grid)
    return GridModel(grid, circuit, solve_equilibrium(grid, circuit), timing=declared_timing(grid))


def model_of(grid: Grid) -> GridModel:
    """The same, unless a bus has no stable model."""
    model = model_at_rest(grid)
    if (bus := undamped_bus(model.circuit, model.bus_voltage)) is not None:
        raise GridloopError(
            f"the bus {grid.bus_names[bus]!r} has a constant-power load behind inductive lines and "
            "no capacitor, which no controller can keep stable. Give the bus the load's input "
            "capacitance, or leave out the lines' inductance if it is negligible."
        )
    return model


def model_in(design: Design) -> GridModel:
    """The model that a design states, taken on trust."""
    circuit = CircuitModel.of(design.grid) if design.identified else _whole_circuit(design.grid)
    return GridModel(design.grid, circuit, design.equilibrium, design.identified, design.timing)


def _whole_circuit(grid: Grid) -> CircuitModel:
    for generator in grid.generators:
        if grid.converter_of(generator).circuit is None:
            raise InputError(
                f"{generator.name!r} has no filter. Add it, or design from records with --data."
            )
    return CircuitModel.of(grid)
