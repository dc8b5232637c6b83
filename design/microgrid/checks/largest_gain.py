"""The largest singular value in a stack of complex matrices, without finding each one's own."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from ...norm import Array

_GUESSING_STEPS = 4
_SMALL = 32  # columns; up to here one call for all the gains beats a call for each matrix


class GainStack:
    """Matrices and their gains. Whether a gain is below a level is ten times cheaper to tell."""

    def __init__(self, matrices: Array) -> None:
        self._grams = gram(matrices)
        if matrices.shape[2] <= _SMALL:
            self._gains = _gains(self._grams)
        else:
            self._gains = np.full(len(matrices), -np.inf)  # as yet unknown
            for place in self._likeliest_first():
                if not self._is_below(place, max(self._gains.max(), 0)):
                    self._gains[place] = _gains(self._grams[place])
        self.place = int(self._gains.argmax())
        """Which matrix has the largest gain."""
        self.largest = float(self._gains[self.place])

    def reaching(self, level: float) -> NDArray[np.bool_]:
        """Which matrices have a gain of this level or more."""
        reached = self._gains >= level
        for place in np.flatnonzero(self._gains < 0).tolist():
            reached[place] = not self._is_below(place, level)
        return reached

    def _is_below(self, place: int, level: float) -> bool:
        """It is if level² − AᴴA is positive definite, and so has a Cholesky factor."""
        room = -self._grams[place]
        room.flat[:: len(room) + 1] += float(level) ** 2
        (cholesky,) = get_lapack_funcs(["potrf"], [room])
        return cholesky(room.T, clean=False, overwrite_a=True)[1] == 0

    def _likeliest_first(self) -> list[int]:
        """An order by a few steps of the power method. A poor one costs only time."""
        if len(self._grams) == 1:
            return [0]
        vectors = self._grams.sum(axis=2, keepdims=True)
        for _ in range(_GUESSING_STEPS):
            sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
            vectors = self._grams @ (vectors / np.where(sizes > 0, sizes, 1))
        return np.argsort(-np.linalg.norm(vectors, axis=(1, 2))).tolist()


def _gains(grams: Array) -> Array:
    return np.sqrt(np.linalg.eigvalsh(grams)[..., -1])


def gram(matrices: Array) -> Array:
    """AᴴA for each matrix of a stack."""
    return matrices.conj().mT @ matrices
