"""The shapes of matrix that all stages share. Generators' signals are ordered V1, I1, V2, I2, …"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...norm import Array

Pairs = NDArray[np.intp]
"""One row of two indices for each line or link."""


class Dynamics(NamedTuple):
    """x moves by a·x + b·command + load·(added load currents): a rate, or the next sample.

    The first states are the ones that the generators measure.
    """

    a: Array
    b: Array
    load: Array

    def closed(self, gain: Array) -> "Dynamics":
        """With the feedback command = gain·x of the first states."""
        a = self.a.copy()
        a[:, : gain.shape[1]] += self.b @ gain
        return self._replace(a=a)


def pairs_of(names: Sequence[str], named: Iterable[tuple[str, str]]) -> Pairs:
    """Pairs of names as pairs of their places in `names`."""
    index = {name: number for number, name in enumerate(names)}
    return np.array([(index[one], index[other]) for one, other in named], np.intp).reshape(-1, 2)


def laplacian(count: int, pairs: Pairs, weights: Array) -> Array:
    """The count×count Laplacian of a graph with these weighted edges."""
    adjacency = np.bincount(pairs[:, 0] * count + pairs[:, 1], weights, count * count)
    adjacency = adjacency.reshape(count, count).astype(float)
    adjacency = adjacency + adjacency.T
    return np.diag(adjacency.sum(axis=1)) - adjacency


def sparse_laplacian(count: int, pairs: Pairs, weights: Array) -> sparse.csr_array:
    """The same as a sparse matrix."""
    identity = sparse.csr_array(sparse.eye_array(count))
    incidence = identity[pairs[:, 0]] - identity[pairs[:, 1]]
    return sparse.csr_array(incidence.T @ sparse.diags_array(weights) @ incidence)


def kron_reduced(admittance: Array, kept: NDArray[np.bool_]) -> Array:
    """The admittance matrix that the kept buses see when no current enters the others."""
    inner = np.linalg.solve(admittance[~kept][:, ~kept], admittance[~kept][:, kept])
    return admittance[kept][:, kept] - admittance[kept][:, ~kept] @ inner


def own_part(gain: Array) -> Array:
    """An N×2N gain with only each generator's feedback from its own state."""
    return gain * np.repeat(np.eye(len(gain)), 2, axis=1)


def block_gain(own: Array) -> Array:
    """The N×2N gain that has these N pairs (k_V, k_I) on its diagonal."""
    return np.repeat(np.eye(len(own)), 2, axis=1) * own.ravel()
