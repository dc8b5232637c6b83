"""The small-gain tests of the sharing and of θ, from bounds that each generator meets by itself.

A generator's sharing gain is K_i = Σ_j a_ij / rated_current_i², in ohms per tick. At each
frequency the test needs two numbers, and each is the worst of the generators' own: the impedance
ρ_i / K_i, and the aliasing K_i·Γ_i. So it stays true when generators or links are taken away.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from ...norm import Array
from ..checks.error_bounds import age_ticks
from ..model.devices import device_profiles
from ..model.grid_model import GridModel
from .impedance import ANGLES, ImpedanceBounds
from .small_gain import WIDEST_CELL, Cells, Commands, Disc, Momentum, Worst, increment_gain

MOST_LOOP_GAIN = 0.99
"""The proof needs less than 1."""
_BAND_RATIO = 1.04


class Delays(NamedTuple):
    """The longest of each kind in the grid, in ticks."""

    message: int
    hold: int
    """Between a device's fresh readings."""
    command: int
    """From a measurement to the command's arrival."""
    lag: float
    """The time constant of a set-point."""

    @classmethod
    def of(cls, model: GridModel) -> "Delays":
        """Those that the grid's settings and devices allow."""
        grid, period = model.grid, model.grid.control.period
        return cls(
            age_ticks(grid),
            math.ceil(model.refresh.max() / period - 1e-9),
            1 + any(each.command_lag for each in device_profiles(grid)),
            float(model.response_time.max()) / period,
        )

    @property
    def total(self) -> float:
        """One measure of them all, to which the gains are about inversely proportional."""
        return self.message / 2 + 1.5 * self.hold + 2 * (self.command + self.lag)


class SharingCertificate:
    """The tests for one grid with its local gains, for any sharing gains."""

    def __init__(self, model: GridModel, gains: Array) -> None:
        """`gains` has each generator's (k_V, k_I)."""
        self.delays, self.bounds = Delays.of(model), ImpedanceBounds(model, gains)
        self._period = model.grid.control.period
        self.cells = Cells.covering(self.delays.total, self.delays.message + self.delays.hold)
        self._impedance = self._impedances(*self.cells)

    def worst(self, sharing_gain: Array) -> Worst:
        """The numbers that all generators meet with these sharing gains K."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(self._impedance > 0, self._impedance / sharing_gain, -np.inf)
        return Worst(ratio.min(axis=2), (self.aliasing * sharing_gain).max(axis=1))

    def loop_gain(self, worst: Worst, steps: Momentum) -> float:
        """The gain round the loop of old currents' errors. The sharing is stable below 1."""
        cells, (message, hold, command, lag) = self.cells, self.delays
        w, lagged = cells.middle, 1 / abs(1 + 1j * cells.low * lag)
        slope = (lag * lagged**2 + command) / 2
        centre = (1 + 1 / (1 + 1j * w * lag)) / 2 * np.exp(-0.5j * w * command)
        h = Disc(centre, slope * cells.reach)
        commands = Commands(h, (lag * lagged + h.most * command) / 2, np.ones(len(w)))
        gain = increment_gain(cells, worst, steps.response(cells), commands, message + hold)
        return gain * ((message + hold) / 2 + hold)

    def consensus_loop_gain(self, most: float, steps: Momentum) -> float:
        """The same for old values of θ, if no generator's weights b sum to more than `most`."""
        cells, age = self.cells, self.delays.message
        # θ is a sum of its steps, as if it drove 1 Ω with no lag and no ringing.
        zero = np.zeros(len(cells.low))
        worst = Worst(np.cos(ANGLES)[None] / most, zero)
        h = Disc(1j * cells.middle / np.expm1(1j * cells.middle), cells.reach)  # its slope is < 1
        commands = Commands(h, zero, h.most)
        return increment_gain(cells, worst, steps.response(cells), commands, age) * age / 2

    def fastest_restoration(self) -> Array:
        """The highest `Sharing.restoration_rate` for each generator: a rule, and no proof.

        Feeding a voltage into an integrator can take as much from a filter's damping as the
        integrator's rate. That rate must also be slow beside the delays.
        """
        return np.minimum(self._period * self.bounds.ringing_decay(), 0.25 / self.delays.total)

    def largest_factor(self, worst: Worst, steps: Momentum, most: float) -> float:
        """The factor on all sharing gains that brings the loop gain to just below `most`."""
        low, high = -12.0, 3.0
        for _ in range(11):
            middle = (low + high) / 2
            passes = self.loop_gain(worst.scaled(math.exp(middle)), steps) < most
            low, high = (middle, high) if passes else (low, middle)
        return math.exp(low)

    @cached_property
    def aliasing(self) -> Array:
        """Γ in siemens, by cell and generator: how much ringing a reading can hold.

        It is Σ φ/|ν·T| over a frequency's aliases ν: band by band, and then a tail. The
        aliases of a cell's middle stand for the others', with the bands widened to hold them.
        """
        start, henries = self.bounds.inductive_beyond()
        count = math.ceil(math.log(max(start * self._period / math.pi, 8), _BAND_RATIO)) + 1
        edges = math.pi * _BAND_RATIO ** np.arange(count + 1)
        top, weights, middle = edges[-1], 0.0, self.cells.middle[:, None]
        for offset in (middle, -middle):
            first = np.maximum(np.ceil((edges - offset) / math.tau), 1)
            weights = weights + np.diff(digamma(first + offset / math.tau)) / math.tau
        low, high = edges[:-1] - WIDEST_CELL / 2, edges[1:] + WIDEST_CELL / 2
        tail = 2 * self._period / henries * (1 / top**2 + 1 / (math.tau * top))
        # All generators must use the same bound in a band: φ, or 1/ρ at one angle.
        impedance, scale = self._impedances(low, high), self.bounds.at_rest()
        angles = (impedance / scale).min(axis=2).argmax(axis=1)  # at 0, every ρ is positive
        turned = 1 / impedance[np.arange(count), angles]
        own = self.bounds.admittances(low / self._period, high / self._period)
        is_better = (own.mean(axis=0) * scale).mean(axis=1) < (turned * scale).mean(axis=1)
        total = (weights @ np.where(is_better[:, None], own, turned)).max(axis=0) + tail
        return total / (1 - self.cells.reach[:, None] / math.pi)

    def _impedances(self, low: Array, high: Array) -> Array:
        """ρ_i in ohms by band, angle and generator, for bands in radians per tick."""
        rates = low / self._period, high / self._period
        return np.stack([self.bounds.at(angle, *rates) for angle in ANGLES], 1)
