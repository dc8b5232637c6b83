"""The bound on a consensus loop's gain from errors in its steps to its signals' increments.

It holds between the frequencies too: each quantity is enclosed over a whole cell of frequencies,
and of ways in which a vector divides into a differential and a common part. The short names are
those of the derivation in docs/method.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....configs.designs.design_file import Sharing
from ...norm import Array
from .impedance import ANGLES

WIDEST_CELL = math.pi / 32
"""In radians per tick."""
_CELLS_PER_DECADE = 24
_MIXES = math.pi / 2 * np.linspace(0, 1, 33) ** 1.5
_A, _B = math.sqrt(2) * np.sin(_MIXES), math.sqrt(2) * np.cos(_MIXES)
_ALMOST_ZERO = 1e-30


class Cells(NamedTuple):
    """Adjoining ranges of frequency from 0 to π, in radians per tick."""

    low: Array
    high: Array

    @classmethod
    def covering(cls, ticks: float, age: int) -> "Cells":
        """Fine enough for a loop that responds in some `ticks`, with values `age` ticks old."""
        lowest = 1e-3 / ticks
        spread = np.geomspace(lowest, 1, round(-math.log10(lowest) * _CELLS_PER_DECADE))
        # An old value's phase turns once in 2π/age. After two turns the loop has little gain left.
        turns = np.linspace(0, min(math.pi, 2 * math.tau / age), 33)
        even = np.linspace(0, math.pi, round(math.pi / WIDEST_CELL) + 1)
        edges = np.unique(np.concatenate([spread, turns, even]))
        return cls(np.maximum(edges[:-1], _ALMOST_ZERO), edges[1:])

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def reach(self) -> Array:
        """How far each cell's ends are from its middle."""
        return (self.high - self.low) / 2


class Disc(NamedTuple):
    """For each cell, a disc in the complex plane that holds all of a function's values there."""

    centre: NDArray[Any]
    radius: Array

    @property
    def most(self) -> Array:
        """The largest magnitude."""
        return abs(self.centre) + self.radius

    def times(self, other: "Disc") -> "Disc":
        """A disc that holds the product."""
        radius = self.most * other.radius + abs(other.centre) * self.radius
        return Disc(self.centre * other.centre, radius)

    def least_real(self) -> Array:
        """The least real part after a turn by each of `ANGLES`, which become the columns."""
        return np.real(np.outer(self.centre, np.exp(1j * ANGLES))) - self.radius[:, None]


class Momentum(NamedTuple):
    """The two settings of `Sharing` that lengthen each step by a running mean of the past ones."""

    momentum: float
    memory: float

    @classmethod
    def of(cls, sharing: Sharing) -> "Momentum":
        """Those of a design."""
        return cls(sharing.momentum, sharing.memory)

    def response(self, cells: Cells) -> Disc:
        """f, the factor by which a step is lengthened."""
        z, gain = np.exp(1j * cells.middle), self.momentum * (1 - self.memory)
        slope = gain * self.memory / abs(np.exp(1j * cells.low) - self.memory) ** 2
        return Disc(1 + gain * z / (z - self.memory), slope * cells.reach)


class Worst(NamedTuple):
    """The worst generator's numbers, by cell."""

    impedance: Array
    """ρ = min ρ_i / K_i, with a column for each of `ANGLES`."""
    aliasing: Array
    """μ = max K_i·Γ_i."""

    def scaled(self, factor: float) -> "Worst":
        """With every sharing gain multiplied by `factor`."""
        return Worst(self.impedance / factor, self.aliasing * factor)


class Commands(NamedTuple):
    """What is known of H, each command's delay and lag, by cell."""

    h: Disc
    eta_by_w: Array
    """Each entry of H is within this times w of h."""
    most: Array
    """The largest magnitude of an entry."""


def increment_gain(cells: Cells, worst: Worst, f: Disc, commands: Commands, age: int) -> float:
    """The bound for values up to `age` ticks old, or infinity if there is none."""
    by_phase = _by_phase(cells, worst, f, commands, age)
    return float(np.minimum(by_phase, _by_norm(cells, worst, f, commands.most)).max())


def _by_norm(cells: Cells, worst: Worst, f: Disc, most_h: Array) -> Array:
    """Each cell's bound from magnitudes alone, which is the better one at high frequencies."""
    rho = np.maximum(worst.impedance.max(axis=1), _ALMOST_ZERO)
    gain = f.most * (most_h / (rho * cells.low) + worst.aliasing)
    room = np.maximum(1 - 2 * gain, _ALMOST_ZERO)
    return np.where(2 * gain < 1, 2 * np.sin(cells.high / 2) * gain / room, np.inf)


def _by_phase(cells: Cells, worst: Worst, f: Disc, commands: Commands, age: int) -> Array:
    """Each cell's bound from the phases of the circuit and of the law: w·‖t‖ solves a quadratic."""
    low, w, reach = cells.low, cells.middle, cells.reach
    beta = Disc(-np.expm1(-1j * w * age) / 4, np.minimum(age * reach / 4, 0.5))
    rest = Disc(1 - beta.centre, beta.radius)
    # β/(jw) is a quarter of the integral of e^(−jwt) up to the age, which bounds its slope.
    radius = np.minimum(age**2 * reach / 8, (beta.radius + abs(beta.centre) * reach / w) / low)
    beta_by_w, hf = Disc(beta.centre / (1j * w), radius), commands.h.times(f)
    m, unsure = worst.aliasing * f.most, commands.eta_by_w * f.most
    # s = s_a·a + s_b·b, and its square is multiplied by `ringing`/w.
    s_a, s_b, s_b_by_w = (math.sqrt(2) * each.most for each in (rest, beta, beta_by_w))
    drive = hf.most + unsure * cells.high
    ringing = drive * m

    # From here on the axes are cell, angle and mix.
    differential = hf.times(Disc(rest.centre / 1j, rest.radius)).least_real()
    differential -= (ringing * s_a**2)[:, None]
    differential /= np.where(differential > 0, cells.high[:, None], low[:, None])
    common = hf.times(beta_by_w).least_real() - (ringing * s_b * s_b_by_w)[:, None]
    a, b = _A[1:], _B[:-1]  # the largest in each mix
    m, unsure, drive, s_a, s_b, crossed, high = (
        each[:, None, None]
        for each in (m, unsure, drive, s_a, s_b, 2 * ringing * s_a * s_b_by_w, cells.high)
    )
    s, rho = s_a * a + s_b * b, np.maximum(worst.impedance, 0)[:, :, None]
    k = np.maximum(1 - m * s, 0)
    square = rho * k**2 + _least(differential, _A**2) + _least(common, _B**2)
    square -= crossed * a * b + unsure * s
    holds = (square > 0) & (rho > 0)
    linear = rho * (2 * k * m * high) + drive * (1 + 2 * m * s)
    square = np.where(holds, 2 * square, 1)
    root = (linear + np.sqrt(linear**2 + square * (2 * drive * m * high))) / square
    # Every angle gives a bound on the same vector, so each mix may use its best one.
    return np.sinc(low / math.tau) * np.where(holds, root, np.inf).min(axis=1).max(axis=1)


def _least(factor: Array, ends: Array) -> Array:
    """The least product of each factor with a value between two neighbouring `ends`."""
    return np.minimum(factor[:, :, None] * ends[:-1], factor[:, :, None] * ends[1:])
