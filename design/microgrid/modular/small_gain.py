"""The bound on a consensus loop's gain from errors in its steps to its signals' increments.

It holds between the frequencies too: each quantity is enclosed over a whole cell of frequencies,
and of ways in which a vector divides into a differential and a common part. The short names are
those of the derivation in docs/method.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....configs.design_file import Sharing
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


def increment_gain(cells: Cells, worst: Worst, f: Disc, h: Disc, eta: Array, age: int) -> float:
    """The bound, or infinity if there is none. `eta` is at least η/w in each cell."""
    low, w, reach = cells.low, cells.middle, cells.reach
    beta = Disc(-np.expm1(-1j * w * age) / 4, np.minimum(age * reach / 4, 0.5))
    rest = Disc(1 - beta.centre, beta.radius)
    # β/(jw) is a quarter of the integral of e^(−jwt) up to the age, which bounds its slope.
    radius = np.minimum(age**2 * reach / 8, (beta.radius + abs(beta.centre) * reach / w) / low)
    beta_by_w, hf = Disc(beta.centre / (1j * w), radius), h.times(f)
    room = 1 - 2 * worst.aliasing * f.most
    if (room <= 0).any():
        return math.inf
    e = f.most / room
    # s = s_a·a + s_b·b, and spill·e·s/w = (ringing·s + eta·e·w)·s/w.
    s_a, s_b, s_b_by_w = (math.sqrt(2) * each.most for each in (rest, beta, beta_by_w))
    ringing = hf.most * worst.aliasing * e

    # From here on the axes are cell, angle and mix. `kept` is a quadratic in a and b.
    differential = hf.times(Disc(rest.centre / 1j, rest.radius)).least_real()
    differential -= (ringing * s_a**2)[:, None]
    differential /= np.where(differential > 0, cells.high[:, None], low[:, None])
    common = hf.times(beta_by_w).least_real() - (ringing * s_b * s_b_by_w)[:, None]
    a, b = _A[1:], _B[:-1]  # the largest in each mix
    s = np.outer(s_a, a) + np.outer(s_b, b)
    crossed = np.outer(2 * ringing * s_a * s_b_by_w, a * b) + (eta * e)[:, None] * s
    kept = worst.impedance[:, :, None] + _least(differential, _A**2) + _least(common, _B**2)
    # Every angle gives a bound on the same vector, so each mix may use its best one.
    kept = np.where(worst.impedance[:, :, None] > 0, kept, -np.inf).max(axis=1) - crossed
    if not (kept > 0).all():
        return math.inf
    x = ((hf.most + eta * cells.high * e)[:, None] + ringing[:, None] * s) / kept
    aliased = (worst.aliasing * e)[:, None]
    step_by_w, step = np.sinc(low / math.tau)[:, None], 2 * np.sin(cells.high / 2)[:, None]
    return float((step_by_w * x * (1 + aliased * s) + step * aliased).max())


def _least(factor: Array, ends: Array) -> Array:
    """The least product of each factor with a value between two neighbouring `ends`."""
    return np.minimum(factor[:, :, None] * ends[:-1], factor[:, :, None] * ends[1:])
