"""Matrices that are affine in a few unknowns, held as plain arrays of coefficients.

cvxpy takes far longer to compile one subsystem's LMIs than Clarabel takes to solve them, and a
grid has two such programs for each generator. These expressions need no compiling.
They are dense in the unknowns, so they don't suit a whole network.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .arrays import Matrix


class Affine:
    """terms[0] + Σ x_k·terms[k], a number or a matrix. Unknowns declared later have no term."""

    __array_ufunc__ = None  # so that NumPy leaves `array @ expression` to this class

    def __init__(self, terms: Matrix, solution: list[float]) -> None:
        """`terms` is (1 + unknowns)×rows×columns. The program keeps `solution` up to date."""
        self.terms, self._solution = terms, solution

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns; a number has one of each."""
        return self.terms.shape[1:]

    @property
    def value(self) -> Matrix:
        """What it is in the last solution."""
        return np.tensordot([1.0, *self._solution][: len(self.terms)], self.terms, 1)

    @property
    def T(self) -> "Affine":
        """The transpose."""
        return self._with(self.terms.mT)

    def __add__(self, other: Any) -> "Affine":
        count = max(len(self.terms), len(other.terms) if isinstance(other, Affine) else 1)
        return self._with(terms_of(self, count) + terms_of(other, count))

    def __mul__(self, factor: Any) -> "Affine":
        return self._with(self.terms * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: float) -> "Affine":
        return self * (1 / divisor)

    def __matmul__(self, right: Matrix) -> "Affine":
        return self._with(self.terms @ right)

    def __rmatmul__(self, left: Matrix) -> "Affine":
        return self._with(left @ self.terms)

    def _with(self, terms: Matrix) -> "Affine":
        return Affine(terms, self._solution)


def terms_of(expression: Any, count: int) -> Matrix:
    """The terms of an expression or a constant, filled up with zeros to this many."""
    given = expression.terms if isinstance(expression, Affine) else np.array(expression, ndmin=3)
    terms = np.zeros((count, *given.shape[1:]))
    terms[: len(given)] = given
    return terms


def assembled(blocks: Sequence[Sequence[Any]]) -> Affine:
    """The matrix with these rows of blocks, of which at least one is `Affine`."""
    expressions = (block for row in blocks for block in row if isinstance(block, Affine))
    longest = max(expressions, key=lambda each: len(each.terms))
    count = len(longest.terms)
    return longest._with(np.block([[terms_of(block, count) for block in row] for row in blocks]))
