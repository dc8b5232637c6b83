"""Link weights that make a consensus layer's slowest mode as fast as delay allows.

With a plant whose DC gain is the symmetric Ĝ, the modes are the non-zero eigenvalues of L(a)·Ĝ.
Delay caps the largest eigenvalue of (L(a) + degrees)·Ĝ, as every message counts there whatever
its sign. Both are smoothed by p-norms. Those are traces of matrix powers, so a few products give
each with its gradient for every possible link, and no eigenvalue is needed. Weights stay positive:
a lost link then only slows the layer down.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from ...norm import Array
from ..model.matrices import Pairs, laplacian

_DEGREE_PART = 2.0


class ConsensusModes:
    """A layer's slowest and fastest rates, and how each pair's weight would move them."""

    def __init__(self, graph: Array, gain: Array, inverse_gain: Array) -> None:
        """From the weighted Laplacian, Ĝ, and the inverse of Ĝ on differences between nodes."""
        # A constant in every entry moves only the common mode, which no difference sees.
        self._inverse = np.linalg.inv(graph + graph.trace() / len(graph) ** 2)
        times = inverse_gain @ self._inverse
        self._times_squared = times @ times
        self._slow_sum = np.vdot(self._times_squared, self._times_squared.T)  # Σ rate⁻⁴
        loaded = _with_degrees(graph)
        rates = loaded @ gain
        fifth = np.linalg.matrix_power(rates, 5)
        self._load = fifth.T @ (gain @ rates) @ fifth
        self._fast_sum = np.vdot(self._load, loaded)  # Σ rate¹²
        self.slowness = math.log(self._slow_sum) / 4 + math.log(self._fast_sum) / 12
        """The smoothed log(ceiling / slowest)."""

    @cached_property
    def benefit(self) -> Array:
        """N×N: the relative speed that a unit of weight on each pair adds."""
        return _across(self._times_squared.T @ self._inverse @ self._times_squared) / self._slow_sum

    @cached_property
    def cost(self) -> Array:
        """N×N: how much it raises the ceiling, relatively."""
        load = self._load / (self._fast_sum * (2 + _DEGREE_PART))
        own = load.diagonal()
        return _across(load) + _DEGREE_PART * (own[:, None] + own)

    @cached_property
    def resistance(self) -> Array:
        """N×N: the effective resistance. Times a link's weight it is 1 for a bridge."""
        return _across(self._inverse)


class ConsensusLayer:
    """One consensus layer, around a plant with this symmetric N×N DC gain."""

    def __init__(self, gain: Array) -> None:
        self.count = len(gain)
        apart = null_space(np.ones((1, self.count)))
        self._inverse_gain = apart @ _power(apart.T @ gain @ apart, -1) @ apart.T
        self._gain, self._root = _power(gain, 1), _power(gain, 0.5)

    def modes(self, links: Pairs, weights: Array) -> ConsensusModes:
        """The layer's modes with these links and weights. The links must connect all nodes."""
        return ConsensusModes(laplacian(self.count, links, weights), self._gain, self._inverse_gain)

    def first_weights(self, links: Pairs) -> Array:
        """Weights to start from: lower where a link's ends have more links or more gain."""
        own = self._gain.diagonal() * np.bincount(links.ravel(), minlength=self.count)
        return self.normalised(links, 1 / own[links].sum(axis=1))

    def optimised(self, links: Pairs, weights: Array, steps: int, floor: float) -> Array:
        """Better weights, none below `floor` times its first weight."""
        ends = tuple(links.T)

        def slowness(logarithms: Array) -> tuple[float, Array]:
            trial = np.exp(logarithms)
            modes = self.modes(links, trial)
            return modes.slowness, trial * (modes.cost - modes.benefit)[ends]

        lowest = np.log(floor * self.first_weights(links))
        start = np.maximum(np.log(weights), lowest)
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-5, "gtol": 1e-7}
        bounds = np.stack([np.maximum(start - 4, lowest), start + 4], axis=1)
        best = minimize(
            slowness, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return self.normalised(links, np.exp(best.x))

    def normalised(self, links: Pairs, weights: Array) -> Array:
        """The weights, scaled so that the ceiling is 1."""
        loaded = _with_degrees(laplacian(self.count, links, weights))
        return weights / np.linalg.eigvalsh(self._root @ loaded @ self._root)[-1]


def _with_degrees(graph: Array) -> Array:
    """The Laplacian as it counts towards the ceiling."""
    return (graph + _DEGREE_PART * np.diag(graph.diagonal())) / (2 + _DEGREE_PART)


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix, which is first made positive definite."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 1e-9 * values[-1]) ** exponent) @ vectors.T


def _across(matrix: Array) -> Array:
    """(e_i − e_j)ᵀ·matrix·(e_i − e_j) for every pair."""
    own = matrix.diagonal()
    return own[:, None] + own - 2 * matrix
