"""The grid as the nodes see it: sampled, with held commands that arrive late."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ...configs.design_file import Equilibrium, Identified
from ...configs.errors import GridloopError
from ...configs.grid import Grid
from ...configs.wiring import DeviceTiming
from ..norm import Array
from .circuit import Dynamics, deviated, linearised, own_part
from .rules import device_profiles
from .samples import Deviation, variants_of

LARGE = 40
"""Beyond this many generators, the searches try fewer cases."""
_NEGLIGIBLE_LAG = 1e-6  # of a period; a shorter one would only cost the exponential its precision


@dataclass(frozen=True)
class Model:
    """The open-loop grid, from its circuit or from a model fitted to records."""

    grid: Grid
    equilibrium: Equilibrium
    identified: Identified | None = None
    timing: dict[str, DeviceTiming] | None = None
    """The slow devices, by generator."""
    deviation: Deviation | None = None
    """How far this circuit is off the file."""

    def __post_init__(self) -> None:
        period = self.grid.control.period
        steps = period / self.identified.step if self.identified else 1
        if abs(steps - round(steps)) > 1e-3 * steps:
            raise GridloopError(
                f"control.period ({period:g} s) is not a whole number of the records' samples "
                f"({period / steps:g} s). Change the period, or record at it."
            )

    @property
    def voltage(self) -> Array:
        return np.array([self.equilibrium.voltage[name] for name in self.grid.names])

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
    def dynamics(self) -> Dynamics:
        """Rates for a circuit, line inductance included; one step for a fitted model."""
        if not self.identified:
            grid = deviated(self.grid, self.deviation) if self.deviation else self.grid
            return linearised(grid, self.voltage, line_inductance=True)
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
        """
        a, b, load = self.dynamics.closed(gain)
        if lags is not None and lags.any():
            a, b, load = self._lagged(Dynamics(a, b, load), lags)
        size, count = b.shape
        whole = np.zeros((size + 2 * count, size + 2 * count))
        whole[:size] = np.hstack([a, b, load])
        if self.identified:
            whole[size:, size:] = np.eye(2 * count)
            whole = np.linalg.matrix_power(whole, round(seconds / self.identified.step))
        else:
            whole = expm(whole * seconds)
        return Dynamics(*np.hsplit(whole[:size], [size, size + count]))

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
            np.vstack([load, 0 * slow]),
        )


class Plant:
    """A model with its converters' gains in place, sampled at the nodes' period."""

    def __init__(self, model: Model, gain: Array, lag: Array | float = 1.0) -> None:
        """`lag` is each set-point's lag, as a part of the declared one."""
        self.model, self.grid, self.gain = model, model.grid, gain
        self.period = model.grid.control.period
        self.lags = lag * model.response_time
        self.lags[self.lags < _NEGLIGIBLE_LAG * self.period] = 0
        self._is_sample = model.deviation is not None or bool(np.any(lag != 1))
        in_converter = model.grid.control.local_loop == "converter"
        self._converter_gain = own_part(gain) * in_converter
        self.node_gain = gain - self._converter_gain
        self.trim_gain = 1 - np.diag(gain[:, 0::2])
        self._lagging = np.flatnonzero([each.command_lag for each in device_profiles(model.grid)])
        self._sampled: dict[float, Dynamics] = {}
        self._responses: dict[tuple[float, float], Array] = {}

    @property
    def longest_delay(self) -> float:
        """Seconds from a measurement to its command at `delay` 1."""
        return self.period * (2 if len(self._lagging) else 1)

    @property
    def is_slow(self) -> bool:
        return bool(self.model.refresh.any() or self.model.response_time.any())

    @cached_property
    def with_instant_devices(self) -> "Plant":
        return Plant(replace(self.model, timing=None), self.gain)

    @cached_property
    def samples(self) -> list["Plant"]:
        """This plant, then others with shorter lags and with circuits within the tolerance."""
        model, (_, *others) = self.model, variants_of(self.grid, lags=bool(self.lags.any()))
        return [self] + [
            Plant(replace(model, deviation=deviation), self.gain, lag) for deviation, lag in others
        ]

    @cached_property
    def delays(self) -> tuple[float, ...]:
        """Command delays worth checking, as parts of a period."""
        large = len(self.gain) > LARGE or self._is_sample
        delays = set(np.linspace(0, 1, 3 if large else 9).tolist())
        if not self.model.identified:
            # A command that lands just before a sample is seen at the top of its overshoot.
            poles = np.linalg.eigvals(self.model.dynamics.closed(self._converter_gain).a)
            ringing = poles.imag[poles.imag > np.abs(poles.real)] * self.period
            angles = np.quantile(ringing, [0.5] if large else [0, 0.5, 1]) if len(ringing) else ()
            delays |= {1 - math.pi * turn / angle for angle in angles for turn in (0.5, 1, 1.5)}
        return tuple(sorted({self._possible(delay) for delay in delays if delay >= 0}))

    def sampled(self, delay: float) -> Dynamics:
        """One tick, when commands take effect `delay` periods after their measurement."""
        delay = self._possible(delay)
        if delay not in self._sampled:
            self._sampled[delay] = self._with_lag(self._with_delay(delay))
        return self._sampled[delay]

    def response(self, delay: float, frequency: float) -> Array:
        """From commands to the generators' states, 2N×N, at this many radians per tick."""
        if (delay, frequency) not in self._responses:
            a, b, _ = self.sampled(delay)
            states = np.linalg.solve(np.exp(1j * frequency) * np.eye(len(a)) - a, b)
            self._responses[delay, frequency] = states[: 2 * b.shape[1]].copy()
        return self._responses[delay, frequency]

    def rest_gain(self) -> Array:
        """The DC gain from the trims to the generators' states."""
        a, b, _ = self.sampled(0).closed(self.node_gain)
        return np.linalg.solve(np.eye(len(a)) - a, b * self.trim_gain)[: 2 * b.shape[1]]

    def poles(self, delay: float) -> Array:
        """Of the sampled loop under the static gain alone."""
        return np.linalg.eigvals(self.sampled(delay).closed(self.node_gain).a)

    def radius(self) -> float:
        """The spectral radius under the static gain alone, at the worst sample and delay."""
        return max(
            float(np.abs(sample.poles(delay)).max())
            for sample in self.samples
            for delay in (sample.delays if self.node_gain.any() else (0,))
        )

    def resonances(self) -> Array:
        """Angles of the sharp poles, lowest first, one for each cluster."""
        poles = self.poles(0.5)
        rates = np.log(poles[(np.imag(poles) > 0) & (np.abs(poles) > 0.4)])
        sharp = rates[-np.real(rates) < 0.4 * np.abs(rates)]
        angles: list[float] = []
        for rate in sorted(sharp, key=lambda rate: rate.imag):
            if not angles or rate.imag - angles[-1] > -rate.real / 2:
                angles.append(rate.imag)
        return np.array(angles)

    def _possible(self, delay: float) -> float:
        fitted = self.model.identified
        steps = round(self.period / fitted.step) if fitted else 4096
        return math.ceil(delay * steps) / steps

    def _with_delay(self, delay: float) -> Dynamics:
        """The last command is a state, and acts until the new one arrives."""
        early = self.model.held(delay * self.period, self._converter_gain, self.lags)
        late = self.model.held((1 - delay) * self.period, self._converter_gain, self.lags)
        size, count = late.b.shape
        return Dynamics(
            np.block([[late.a @ early.a, late.a @ early.b], [np.zeros((count, size + count))]]),
            np.vstack([late.b, np.eye(count)]),
            np.vstack([late.a @ early.load + late.load, np.zeros((count, count))]),
        )

    def _with_lag(self, tick: Dynamics) -> Dynamics:
        """A command that is sent with the next read waits a tick in a state of its own."""
        waiting = np.eye(tick.b.shape[1])[self._lagging]
        below = np.zeros((len(waiting), len(tick.a) + len(waiting)))
        return Dynamics(
            np.block([[tick.a, tick.b @ waiting.T], [below]]),
            np.vstack([tick.b - tick.b @ waiting.T @ waiting, waiting]),
            np.vstack([tick.load, 0 * waiting]),
        )


def require_stable(plant: Plant) -> None:
    """Refuse a gain that leaves the grid unstable, before anything is built on it."""
    if (radius := plant.radius()) >= 1:
        raise GridloopError(
            f"the grid is unstable under the best gain found (spectral radius {radius:.4g}). "
            + instability_remedy(plant.grid)
        )


def instability_remedy(grid: Grid) -> str:
    remedies = []
    if any(generator.load.power for generator in grid.generators):
        remedies += ["lower load.power, which undamps the filters", "add capacitance"]
    if any(line.inductance for line in grid.lines):
        remedies.append("lower the lines' inductance")
    if grid.control.tolerance:
        remedies.append("lower control.tolerance")
    if grid.control.local_loop == "node":
        remedies += ["shorten control.period", 'use local_loop = "converter"']
    return f"To steady it, {', or '.join(remedies or ['add damping to the filters'])}."
