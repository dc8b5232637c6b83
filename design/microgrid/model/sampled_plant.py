"""The grid as the nodes see it: sampled, with held commands that arrive late."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....configs.microgrid.grid import Grid
from ...norm import Array
from .devices import device_profiles
from .grid_model import GridModel
from .matrices import Dynamics, own_part
from .variants import variants_of

LARGE = 40
"""Beyond this many generators, the searches try fewer cases."""
_LASTING = 4.0  # time constants in a tick; a mode that decays faster leaves 2% for the next
_NEGLIGIBLE_LAG = 1e-6  # of a period; a shorter one would only cost the exponential its precision


class SampledPlant:
    """A model with its converters' gains in place, sampled at the nodes' period."""

    def __init__(self, model: GridModel, gain: Array, lag: Array | float = 1.0) -> None:
        """`lag` is each set-point's lag, as a part of the declared one."""
        self.model, self.grid, self.gain = model, model.grid, gain
        self.period = model.grid.control.period
        self.lags = lag * model.response_time
        self.lags[self.lags < _NEGLIGIBLE_LAG * self.period] = 0
        self._is_sample = model.deviation is not None or bool(np.any(lag != 1))
        in_converter = model.grid.control.local_loop == "converter"
        self.converter_gain = own_part(gain) if in_converter else np.zeros_like(gain)
        self.node_gain = gain - self.converter_gain
        self._node_feedback = self.node_gain @ model.readings
        self.trim_gain = 1 - np.diag(gain[:, 0::2])
        self.lagging = np.flatnonzero([each.command_lag for each in device_profiles(model.grid)])
        """The generators whose commands are sent with the next read, a tick later."""
        self._sampled: dict[float, Dynamics] = {}
        self._resolvents: dict[float, Array] = {}
        self._responses: dict[tuple[float, float], Array] = {}

    @property
    def longest_delay(self) -> float:
        """Seconds from a measurement to its command at `delay` 1."""
        return self.period * (2 if len(self.lagging) else 1)

    @property
    def is_slow(self) -> bool:
        """Whether any device holds its readings or lags its set-point."""
        return bool(self.model.refresh.any() or self.model.response_time.any())

    @cached_property
    def with_instant_devices(self) -> "SampledPlant":
        """The same plant with no held reading and no lag."""
        return SampledPlant(replace(self.model, timing=None), self.gain)

    def switched_off(self, *generators: int) -> "SampledPlant":
        """The same circuit with these generators' converters off."""
        return SampledPlant(replace(self.model, switched_off=generators), self.gain)

    @cached_property
    def samples(self) -> list["SampledPlant"]:
        """This plant, then others with shorter lags and with circuits within the tolerance."""
        model, (_, *others) = self.model, variants_of(self.grid, lags=bool(self.lags.any()))
        return [self] + [
            SampledPlant(replace(model, deviation=deviation), self.gain, lag)
            for deviation, lag in others
        ]

    @cached_property
    def delays(self) -> tuple[float, ...]:
        """Command delays worth checking, as parts of a period."""
        large = len(self.gain) > LARGE or self._is_sample
        delays = set(np.linspace(0, 1, 3 if large else 9).tolist())
        if not self.model.identified:
            # A command that lands just before a sample is seen at the top of its overshoot.
            ringing = np.imag(self.overshooting)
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
            z, part = np.exp(1j * frequency), self._possible(delay)
            early, late = self._held(part), self._held(1 - part)
            response = self._resolvent(frequency) @ (late.b + late.a @ early.b / z)
            response[:, self.lagging] /= z
            self._responses[delay, frequency] = response
        return self._responses[delay, frequency]

    def rest_gain(self) -> Array:
        """The DC gain from the trims to the generators' states."""
        a, b, _ = self.sampled(0).closed(self._node_feedback)
        return np.linalg.solve(np.eye(len(a)) - a, b * self.trim_gain)[self.model.measured]

    def poles(self, delay: float) -> Array:
        """The poles of the sampled loop under the static gain alone."""
        return np.linalg.eigvals(self.sampled(delay).closed(self._node_feedback).a)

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

    def ringing(self) -> Array:
        """Those of `overshooting` that ring on through much of a tick."""
        return self.overshooting[np.real(self.overshooting) > -_LASTING]

    @cached_property
    def overshooting(self) -> Array:
        """The circuit's modes with a damping ratio below 0.7, as complex rates per tick."""
        if fitted := self.model.identified:
            poles = np.linalg.eigvals(self._held(fitted.step / self.period).a)
            rates = np.log(poles[poles.imag > 0]) / fitted.step
        else:
            closed = self.model.dynamics.closed(self.converter_gain @ self.model.readings)
            rates = np.linalg.eigvals(closed.a)
        return rates[rates.imag > np.abs(rates.real)] * self.period

    def parts_of_a_tick(self, most: int) -> list[Dynamics]:
        """The change from a tick's start to at most this many evenly spaced instants, 0 first."""
        steps = self._steps or most
        stride = math.ceil(steps / most)
        parts, step = [self._held(0.0)], self._held(stride / steps)
        for _ in range(math.ceil(steps / stride) - 1):
            a, b, load = parts[-1]
            parts.append(Dynamics(step.a @ a, step.a @ b + step.b, step.a @ load + step.load))
        return [*parts, self._held(1.0)]

    @property
    def _steps(self) -> int | None:
        """How many steps a tick has, unless the plant is continuous."""
        if (firmware := self.grid.firmware) and self.converter_gain.any():
            return round(self.period / firmware.sample_period)
        return round(self.period / fitted.step) if (fitted := self.model.identified) else None

    def _possible(self, delay: float) -> float:
        steps = self._steps or 4096
        return math.ceil(delay * steps) / steps

    def _with_delay(self, delay: float) -> Dynamics:
        """The last command is a state, and acts until the new one arrives."""
        early, late = self._held(delay), self._held(1 - delay)
        size, count = late.b.shape
        return Dynamics(
            np.block([[late.a @ early.a, late.a @ early.b], [np.zeros((count, size + count))]]),
            np.vstack([late.b, np.eye(count)]),
            np.pad(late.a @ early.load + late.load, ((0, count), (0, 0))),
        )

    def _held(self, periods: float) -> Dynamics:
        return self.model.held(periods * self.period, self.converter_gain, self.lags)

    def _resolvent(self, frequency: float) -> Array:
        """The measured rows of (z − a)⁻¹, where a is a whole period's step at any delay."""
        if frequency not in self._resolvents:
            a = self._held(1.0).a
            inverse = np.linalg.inv(np.exp(1j * frequency) * np.eye(len(a)) - a)
            self._resolvents[frequency] = inverse[self.model.measured]
        return self._resolvents[frequency]

    def _with_lag(self, tick: Dynamics) -> Dynamics:
        """A command that is sent with the next read waits a tick in a state of its own."""
        waiting = np.eye(tick.b.shape[1])[self.lagging]
        below = np.zeros((len(waiting), len(tick.a) + len(waiting)))
        return Dynamics(
            np.block([[tick.a, tick.b @ waiting.T], [below]]),
            np.vstack([tick.b - tick.b @ waiting.T @ waiting, waiting]),
            np.pad(tick.load, ((0, len(waiting)), (0, 0))),
        )


def instability_remedy(grid: Grid) -> str:
    """A sentence on what to change in a grid that is unstable."""
    remedies = []
    if any(part.load.power for part in (*grid.generators, *grid.buses)):
        remedies += ["lower load.power, which undamps the filters", "add capacitance"]
    if any(line.inductance for line in grid.lines):
        remedies.append("lower the lines' inductance")
    if grid.control.tolerance:
        remedies.append("lower control.tolerance")
    if grid.control.local_loop == "node":
        remedies += ["shorten control.period", 'use local_loop = "converter"']
    return f"To steady it, {', or '.join(remedies or ['add damping to the filters'])}."
