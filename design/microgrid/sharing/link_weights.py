"""Link weights that make a consensus layer's slowest mode as fast as delay allows.

With a plant whose DC gain is the symmetric Ĝ, the modes are the non-zero eigenvalues of L(a)·Ĝ.
Delay caps the largest eigenvalue of (L(a) + degrees)·Ĝ, as every message counts there whatever
its sign. Both are smoothed by p-norms, so that one symmetric eigenproblem gives each its gradient
for every possible link. Weights stay positive: a lost link then only slows the layer down.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from ...norm import Array
from ..model.matrices import Pairs, laplacian

_SLOW_ORDER = 4
_FAST_ORDER = 12
_DEGREE_PART = 2.0


class ConsensusModes:
    """A layer's slowest and fastest rates, and how each pair's weight would move them."""

    def __init__(self, slow: Array, slow_shapes: Array, fast: Array, fast_shapes: Array) -> None:
        """The rates in rising order, with a column of shapes for each."""
        slow = np.maximum(slow, 1e-14 * slow[-1])
        self._slow, self._slow_shapes, self._fast_shapes = slow, slow_shapes, fast_shapes
        self._low = (slow[0] / slow) ** _SLOW_ORDER
        self._high = (fast / fast[-1]) ** (_FAST_ORDER - 1)
        self._high_sum = self._high @ fast
        self.ceiling = fast[-1]
        self.slowness = (
            math.log(fast[-1] / slow[0])
            + math.log(self._low.sum()) / _SLOW_ORDER
            + math.log(self._high_sum / fast[-1]) / _FAST_ORDER
        )
        """The smoothed log(ceiling / slowest)."""

    @cached_property
    def benefit(self) -> Array:
        """N×N: the relative speed that a unit of weight on each pair adds."""
        shapes = self._slow_shapes
        return _across((shapes * self._low / self._slow / self._low.sum()) @ shapes.T)

    @cached_property
    def cost(self) -> Array:
        """N×N: how much it raises the ceiling, relatively."""
        shapes = self._fast_shapes
        load = (shapes * self._high / self._high_sum / (2 + _DEGREE_PART)) @ shapes.T
        own = load.diagonal()
        return _across(load) + _DEGREE_PART * (own[:, None] + own)

    @cached_property
    def resistance(self) -> Array:
        """N×N: the effective resistance. Times a link's weight it is 1 for a bridge."""
        return _across((self._slow_shapes / self._slow) @ self._slow_shapes.T)


class ConsensusLayer:
    """One consensus layer, around a plant with this symmetric N×N DC gain."""

    def __init__(self, gain: Array) -> None:
        self.count = len(gain)
        apart = null_space(np.ones((1, self.count)))
        self._differences = apart @ _root(apart.T @ gain @ apart)
        self._root = _root(gain)

    def modes(self, links: Pairs, weights: Array) -> ConsensusModes:
        """The layer's modes with these links and weights."""
        graph = laplacian(self.count, links, weights)
        slow, slow_shapes = np.linalg.eigh(self._differences.T @ graph @ self._differences)
        graph += _DEGREE_PART * np.diag(np.diag(graph))
        fast, fast_shapes = np.linalg.eigh(self._root @ graph @ self._root / (2 + _DEGREE_PART))
        return ConsensusModes(slow, self._differences @ slow_shapes, fast, self._root @ fast_shapes)

    def first_weights(self, links: Pairs) -> Array:
        """Weights to start from: lower where a link's ends have more links or more gain."""
        own = np.sum(self._root**2, axis=1) * np.bincount(links.ravel(), minlength=self.count)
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
        return weights / self.modes(links, weights).ceiling


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 1e-9 * values[-1]))) @ vectors.T


def _across(matrix: Array) -> Array:
    """(e_i − e_j)ᵀ·matrix·(e_i − e_j) for every pair."""
    own = matrix.diagonal()
    return own[:, None] + own - 2 * matrix
