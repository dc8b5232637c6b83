"""Solves LMIs with cvxpy and Clarabel, and believes only the eigenvalue check.

cvxpy is imported on first use, so that checking a certificate never loads a solver.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from .arrays import Matrix
from .errors import NoDesign
from .supply import SupplyRate

T = TypeVar("T")

# Each attempt asks for this margin at unit diagonal, and is scaled by the attempt before it.
_MARGINS = (1e-5, 1e-5, 1e-4, 1e-3)
# Clarabel's default way of merging cliques never ends on some sparse networks.
_SETTINGS = {"max_threads": 1, "chordal_decomposition_merge_method": "parent_child"}


class Program:
    """A semidefinite program whose variables and rows are scaled to about one."""

    def __init__(self) -> None:
        import cvxpy

        self.cp: Any = cvxpy
        self.constraints: list[Any] = []
        self._matrices: list[Any] = []
        self._diagonals: list[Matrix] = []

    def variable(self, shape: tuple[int, ...] = (), size: ArrayLike = 1.0) -> Any:
        """An unknown whose entries are expected to be about `size`."""
        return self.cp.multiply(size, self.cp.Variable(shape))

    def positive_definite(self, order: int, size: float = 1.0) -> Any:
        unknown = size * self.cp.Variable((order, order), symmetric=True)
        self.require(unknown, size)
        return unknown

    def entries(
        self, free: NDArray[np.bool_], size: ArrayLike, price: ArrayLike
    ) -> tuple[Any, Any]:
        """A matrix that is zero but where `free`, and its priced ℓ1 norm in units of `size`."""
        places = np.flatnonzero(free)
        if not places.size:
            return np.zeros(free.shape), 0.0
        unknown = self.cp.Variable(places.size)
        sizes, prices = (np.broadcast_to(each, free.shape)[free] for each in (size, price))
        scatter = sparse.csc_array((sizes, (places, range(places.size))), (free.size, places.size))
        return self.cp.reshape(scatter @ unknown, free.shape, "C"), prices @ self.cp.abs(unknown)

    def require(self, matrix: Any, diagonal: ArrayLike = 1.0) -> None:
        """Make `matrix` positive definite. `diagonal` is the expected size of its diagonal."""
        self._matrices.append(matrix)
        self._diagonals.append(np.broadcast_to(np.asarray(diagonal, float), matrix.shape[:1]))

    def minimise(self, cost: Any, checked: Callable[[], tuple[T, float]], failure: str) -> T:
        """The first result that `checked` reads from the variables with a positive margin."""
        reason, fallback = "the solver failed on it", None
        for wanted in _MARGINS:
            status = self._solve(cost, wanted)
            if "infeasible" in status:
                reason = "the LMIs are infeasible"
                break
            if "unbounded" in status:
                reason = "the objective has no least value"
                break
            if "optimal" not in status:
                continue
            result, margin = _attempt(checked)
            if result is not None and margin > 0:
                if status == "optimal":
                    return result
                fallback = fallback or result
            reason = "no solution passes the eigenvalue check"
            self._rescale()
        if fallback is None:
            raise NoDesign(failure.format(reason=reason))
        return fallback

    def _solve(self, cost: Any, margin: float) -> str:
        cp = self.cp
        cones = [
            cp.multiply((1 - margin * np.eye(len(size))) / np.sqrt(np.outer(size, size)), matrix)
            >> 0
            for matrix, size in zip(self._matrices, self._diagonals, strict=True)
        ]
        problem = cp.Problem(cp.Minimize(cost), self.constraints + cones)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(cp.CLARABEL, **_SETTINGS)
            except cp.SolverError:
                return "failed"
            except BaseException as error:
                # A panic in Clarabel's Rust arrives as a class that can't be imported.
                if type(error).__name__ != "PanicException":
                    raise
                return "failed"
        return problem.status

    def _rescale(self) -> None:
        self._diagonals = [
            np.clip(np.abs(np.diag(value(matrix))), 1e-4 * size, 1e6 * size)
            for matrix, size in zip(self._matrices, self._diagonals, strict=True)
        ]


def value(expression: Any) -> Any:
    """The numbers that an expression took in the last solution."""
    return np.asarray(getattr(expression, "value", expression), float)


def solved(supply: SupplyRate, x11: Any, x22: Any) -> SupplyRate:
    """`supply` with its open values as these expressions had them in the last solution."""
    return SupplyRate(
        float(value(x11)) if supply.x11 is None else supply.x11,
        supply.x12,
        float(value(x22)) if supply.x22 is None else supply.x22,
    )


def _attempt(checked: Callable[[], tuple[T, float]]) -> tuple[T | None, float]:
    """A degenerate solution, such as a singular P, is one more that fails the check."""
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            return checked()
    except (ArithmeticError, np.linalg.LinAlgError):
        return None, -np.inf
