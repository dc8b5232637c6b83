"""The H∞ norm of a linear system, by the level-set iteration of Bruinsma and Steinbuch."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

Array = NDArray[Any]

_TOLERANCE = 1e-4
_NEAR_AXIS = 1e-5
_TRIED_POLES = 8
_NEGLIGIBLE = 1e-24


class Peak(NamedTuple):
    gain: float
    """An upper bound, at most 0.01% above the norm; infinite for an unstable system."""
    frequency: float
    """Radians per unit of time, or per sample."""


def peak_gain(
    a: Array,
    b: Array,
    c: Array,
    d: Array | None = None,
    *,
    discrete: bool,
    start: Peak | None = None,
) -> Peak:
    """The largest gain over all frequencies.

    Given a `start`, the search is for a higher peak only; without one found, its level is returned.
    """
    d = np.zeros((len(c), b.shape[1])) if d is None else d
    a, b, c = _balanced(a, b, c)
    poles = np.linalg.eigvals(a)
    if (np.abs(poles).max() - 1 if discrete else poles.real.max()) >= 0:
        return Peak(math.inf, 0.0)
    if not discrete:
        return _continuous_peak(a, b, c, d, poles, start)
    gain, frequency = _continuous_peak(
        *_bilinear(a, b, c, d),
        (poles - 1) / (poles + 1),
        start and Peak(start.gain, math.tan(start.frequency / 2)),
    )
    return Peak(gain, 2 * math.atan(frequency))


def stretches_above_one(a: Array, b: Array, c: Array) -> list[tuple[float, float]]:
    """The ranges of frequency in which a discrete system's gain is 1 or more, in radians."""
    a, b, c = _balanced(a, b, c)
    crossings = _crossings(*_bilinear(a, b, c, np.zeros((len(c), b.shape[1]))))
    edges = [0.0, *(2 * np.arctan(crossings)).tolist(), math.pi]

    def gain(frequency: float) -> float:
        response = c @ np.linalg.solve(np.exp(1j * frequency) * np.eye(len(a)) - a, b)
        return float(np.linalg.norm(response, 2))

    return [(low, high) for low, high in pairwise(edges) if gain((low + high) / 2) >= 1]


def _balanced(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    # What is left of a mode that dies within a sample would make the balancing's scales overflow.
    a = np.where(np.abs(a) < _NEGLIGIBLE * np.abs(a).max(), 0.0, a)
    with np.errstate(invalid="ignore"):  # SciPy also casts the scales to a permutation
        a, (scale, _) = linalg.matrix_balance(a, permute=False, separate=True)
    return a, b / scale[:, None], c * scale


def _bilinear(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
    """z = (1 + s)/(1 − s) maps the imaginary axis onto the unit circle and keeps the norm."""
    inverse = np.linalg.inv(a + np.eye(len(a)))
    driven, root = inverse @ b, math.sqrt(2)
    return np.eye(len(a)) - 2 * inverse, root * driven, root * c @ inverse, d - c @ driven


def _continuous_peak(
    a: Array, b: Array, c: Array, d: Array, poles: Array, start: Peak | None
) -> Peak:
    def gain_at(frequency: float) -> Peak:
        s = 1j * frequency if frequency else 0.0  # real arithmetic where it will do
        response = c @ np.linalg.solve(s * np.eye(len(a)) - a, b) + d
        return Peak(float(np.linalg.norm(response, 2)), float(frequency))

    upper = poles[np.imag(poles) >= 0]
    sharpest = np.abs(upper[np.argsort(-np.real(upper) / np.abs(upper))[:_TRIED_POLES]])
    # The level must start above both ends, so that every higher stretch lies between crossings.
    ends = gain_at(0.0), Peak(float(np.linalg.norm(d, 2)), math.inf)
    best = max(*ends, *([start] if start else map(gain_at, sharpest)))
    while True:
        level = max(best.gain * (1 + _TOLERANCE), 1e-100)
        edges = _crossings(a, b, c / level, d / level)
        higher = max(map(gain_at, (edges[1:] + edges[:-1]) / 2), default=best)
        if higher.gain < level:
            return Peak(level, best.frequency)
        best = higher


def _crossings(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Frequencies at which a singular value may equal 1. A few too many do no harm."""
    balance = math.sqrt(max(float(np.abs(c).max()), 1e-100) / max(float(np.abs(b).max()), 1e-100))
    b, c = b * balance, c / balance
    weighted = np.linalg.solve(np.eye(d.shape[1]) - d.T @ d, np.hstack([d.T @ c, b.T]))
    feedback, inputs = np.hsplit(weighted, 2)
    corner = a + b @ feedback
    hamiltonian = np.block([[corner, b @ inputs], [-c.T @ (c + d @ feedback), -corner.T]])
    values = np.linalg.eigvals(hamiltonian)
    slack = _NEAR_AXIS * np.abs(values) + 1e-11 * np.abs(values).max()
    return np.unique(np.abs(values.imag[np.abs(values.real) <= slack]))
