"""Solves LMIs with Clarabel, and believes only the eigenvalue check.

cvxpy and Clarabel are imported on first use, so that checking a certificate never loads a solver.
"""

import importlib
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from .affine import Affine, terms_of
from .arrays import Matrix
from .errors import NoDesign
from .supply import SupplyRate

T = TypeVar("T")

# Each attempt asks for this margin at unit diagonal, and is scaled by the attempt before it.
_MARGINS = (1e-5, 1e-5, 1e-4, 1e-3)
# Clarabel's default way of merging cliques never ends on some sparse networks.
_SETTINGS = {"max_threads": 1, "chordal_decomposition_merge_method": "parent_child"}
# Clarabel's outcomes in cvxpy's words. Any other is a failure.
_STATUS = {
    "Solved": "optimal",
    "AlmostSolved": "optimal_inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


class _Program(ABC):
    """A semidefinite program whose variables and rows are scaled to about one."""

    def __init__(self) -> None:
        self.zero: list[Any] = []
        """Expressions that must be zero."""
        self.not_negative: list[Any] = []
        self._matrices: list[Any] = []
        self._diagonals: list[Matrix] = []

    def positive_definite(self, order: int, size: float = 1.0) -> Any:
        """An unknown positive definite matrix whose diagonal is expected to be about `size`."""
        unknown = size * self._symmetric(order)
        self.require(unknown, size)
        return unknown

    def require(self, matrix: Any, diagonal: ArrayLike = 1.0) -> None:
        """Make `matrix` positive definite. `diagonal` is the expected size of its diagonal."""
        self._matrices.append(matrix)
        self._diagonals.append(np.broadcast_to(np.asarray(diagonal, float), matrix.shape[:1]))

    def minimise(self, cost: Any, checked: Callable[[], tuple[T, float]], failure: str) -> T:
        """The first result that `checked` reads from the variables with a positive margin."""
        reason, fallback = "the solver failed on it", None
        for wanted in _MARGINS:
            status = self._status(cost, wanted)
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

    @abstractmethod
    def _symmetric(self, order: int) -> Any:
        """An unknown symmetric matrix."""

    @abstractmethod
    def _solve(self, cost: Any, scales: list[Matrix]) -> str:
        """The status after solving, with each matrix times its scale, entry by entry."""

    def _status(self, cost: Any, margin: float) -> str:
        scales = [
            (1 - margin * np.eye(len(size))) / np.sqrt(np.outer(size, size))
            for size in self._diagonals
        ]
        try:
            return self._solve(cost, scales)
        except BaseException as error:
            # A panic in Clarabel's Rust arrives as a class that can't be imported.
            if type(error).__name__ != "PanicException":
                raise
            return "failed"

    def _rescale(self) -> None:
        self._diagonals = [
            np.clip(np.abs(np.diag(value(matrix))), 1e-4 * size, 1e6 * size)
            for matrix, size in zip(self._matrices, self._diagonals, strict=True)
        ]


class Program(_Program):
    """A program in cvxpy's expressions, which stay sparse however large the network is."""

    def __init__(self) -> None:
        import cvxpy

        super().__init__()
        self.cp: Any = cvxpy

    def variable(self, shape: tuple[int, ...] = (), size: ArrayLike = 1.0) -> Any:
        """An unknown whose entries are expected to be about `size`."""
        return self.cp.multiply(size, self.cp.Variable(shape))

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

    def _symmetric(self, order: int) -> Any:
        return self.cp.Variable((order, order), symmetric=True)

    def _solve(self, cost: Any, scales: list[Matrix]) -> str:
        cp = self.cp
        cones = [each == 0 for each in self.zero] + [each >= 0 for each in self.not_negative]
        cones += [cp.multiply(*both) >> 0 for both in zip(scales, self._matrices, strict=True)]
        problem = cp.Problem(cp.Minimize(cost), cones)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(cp.CLARABEL, **_SETTINGS)
            except cp.SolverError:
                return "failed"
        return problem.status


class SmallProgram(_Program):
    """A program of one subsystem, in `Affine` expressions, which go to Clarabel as they are."""

    def __init__(self) -> None:
        super().__init__()
        self._solution: list[float] = []

    def variable(self, shape: tuple[int, ...] = (), size: float = 1.0) -> Any:
        """An unknown number or matrix whose entries are expected to be about `size`."""
        count = math.prod(shape)
        return size * self._unknown(np.eye(count).reshape(count, *(shape or (1, 1))))

    def _symmetric(self, order: int) -> Any:
        rows, columns = np.triu_indices(order)
        basis = np.zeros((len(rows), order, order))
        basis[range(len(rows)), rows, columns] = basis[range(len(rows)), columns, rows] = 1
        return self._unknown(basis)

    def _unknown(self, basis: Matrix) -> Affine:
        earlier = np.zeros((1 + len(self._solution), *basis.shape[1:]))
        self._solution += [math.nan] * len(basis)
        return Affine(np.concatenate([earlier, basis]), self._solution)

    def _solve(self, cost: Any, scales: list[Matrix]) -> str:
        clarabel: Any = importlib.import_module("clarabel")
        unknowns, entries, cones = len(self._solution), [], []
        linear = (self.zero, clarabel.ZeroConeT), (self.not_negative, clarabel.NonnegativeConeT)
        for expressions, cone in linear:
            for each in expressions:
                entries.append(terms_of(each, 1 + unknowns).reshape(1 + unknowns, -1))
                cones.append(cone(entries[-1].shape[1]))
        for scale, matrix in zip(scales, self._matrices, strict=True):
            # Clarabel takes a triangle, with √2 times each entry off the diagonal.
            row, column = np.tril_indices(len(scale))
            terms = terms_of(scale * matrix, 1 + unknowns)
            weight = np.where(row == column, 0.5, math.sqrt(0.5))
            entries.append((terms + terms.mT)[:, row, column] * weight)
            cones.append(clarabel.PSDTriangleConeT(len(scale)))
        settings, terms = clarabel.DefaultSettings(), np.hstack(entries)
        for name, setting in {"verbose": False, **_SETTINGS}.items():
            setattr(settings, name, setting)
        prices = terms_of(cost, 1 + unknowns)[1:].ravel()
        quadratic, slopes = sparse.csc_array((unknowns, unknowns)), sparse.csc_array(-terms[1:].T)
        found = clarabel.DefaultSolver(quadratic, prices, slopes, terms[0], cones, settings).solve()
        self._solution[:] = found.x
        return _STATUS.get(str(found.status), "failed")


def value(expression: Any) -> Any:
    """The numbers that an expression took in the last solution."""
    return np.asarray(getattr(expression, "value", expression), float)


def solved(supply: SupplyRate, x11: Any, x22: Any) -> SupplyRate:
    """`supply` with its open values as these expressions had them in the last solution."""
    return SupplyRate(
        value(x11).item() if supply.x11 is None else supply.x11,
        supply.x12,
        value(x22).item() if supply.x22 is None else supply.x22,
    )


def _attempt(checked: Callable[[], tuple[T, float]]) -> tuple[T | None, float]:
    """A degenerate solution, such as a singular P, is one more that fails the check."""
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            return checked()
    except (ArithmeticError, np.linalg.LinAlgError):
        return None, -np.inf
