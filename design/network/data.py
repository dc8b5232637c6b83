"""The set of models that agree with a recorded trajectory (the paper's Lemma 5).

The set is kept as a least-squares fit and an ellipsoid around it. Its size doesn't depend on the
length of the record, and `design_local` and `design_global` take it like any other subsystem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ...configs.errors import GridloopError, InputError
from . import lmis
from .arrays import Matrix, matrix, norm, symmetric
from .systems import Subsystem, Uncertainty

_BLOCK_ROWS = 1 << 12
_RANK_TOLERANCE = 1e-7


class PoorExcitation(GridloopError):
    """The data don't determine a model: their regressors lack full rank."""


class BoundContradicted(GridloopError):
    """No model explains the data with a disturbance inside the bound."""

    def __init__(self, message: str, factor: float) -> None:
        super().__init__(message)
        self.factor = factor
        """By how much the bound's amplitude must grow at least."""


@dataclass(frozen=True, eq=False)
class QuadraticBound:
    """q11 + q12·Wᵀ + W·q12ᵀ + W·q22·Wᵀ ⪰ 0, where W has one column for each step.

    q22 is negative definite: a number, a vector for a diagonal, or a matrix. With the defaults
    the bound is W·Wᵀ ⪯ q11.
    """

    q11: ArrayLike
    q12: ArrayLike | None = None
    q22: ArrayLike = -1.0


@dataclass(frozen=True)
class SampleBound:
    """The disturbance's 2-norm has at most this root mean square; its peak will do."""

    size: float


@dataclass(frozen=True)
class EstimatedBound:
    """The disturbance is taken to be at most `safety` times the fit's residual.

    This is an estimate. The data can't prove it, so neither can a design that rests on it.
    """

    safety: float = 1.1


Bound = QuadraticBound | SampleBound | EstimatedBound


@dataclass(frozen=True, eq=False)
class Fit:
    """targets ≈ regressors·coefficientsᵀ by least squares, one row for each step."""

    coefficients: Matrix
    residual: Matrix
    """Res·Resᵀ."""
    spread: Matrix
    """S with Sᵀ·S = (Z·Zᵀ)⁻¹, where Z holds the regressors."""
    steps: int

    @classmethod
    def of(cls, regressors: Matrix, targets: Matrix) -> "Fit":
        return cls.of_rows(lambda rows: (regressors[rows], targets[rows]), len(targets))

    @classmethod
    def of_rows(cls, take: Callable[[slice], tuple[Matrix, Matrix]], steps: int) -> "Fit":
        """`take` gives the regressors and targets of some steps.

        QR in blocks of rows squares no condition number, and copies no whole record.
        """
        count, width = (each.shape[1] for each in take(slice(0)))
        factor = np.zeros((count + width,) * 2)
        for first in range(0, steps, _BLOCK_ROWS):
            block = np.hstack(take(slice(first, first + _BLOCK_ROWS)))
            factor = np.linalg.qr(np.vstack([factor, block])).R
        z, explained, rest = factor[:count, :count], factor[:count, count:], factor[count:, count:]
        lengths = np.linalg.norm(z, axis=0)
        rank = np.linalg.matrix_rank(z / np.where(lengths, lengths, 1.0), _RANK_TOLERANCE)
        if rank < count:
            raise PoorExcitation(
                f"the {steps} steps of states and inputs have rank {rank}, but {count} is needed. "
                "Record longer, with an independent random signal on each input."
            )
        inverse = solve_triangular(z, np.eye(count))
        return cls((inverse @ explained).T, rest.T @ rest, inverse.T, steps)

    @property
    def scatter(self) -> float:
        """How much of a white disturbance a fit of this size absorbs, in amplitude."""
        return sum(map(math.sqrt, self.coefficients.shape)) / math.sqrt(self.steps)

    @property
    def least_safety(self) -> float:
        """The least multiple of the residual that makes a believable bound."""
        return math.hypot(1, 1.2 * self.scatter)

    def radius(self, energy: Matrix) -> Matrix:
        """R such that the coefficients within W·Wᵀ ⪯ energy are the fit's plus R·Δ·spread."""
        if lmis.margin(energy) <= 0:
            raise InputError("the disturbance bound admits no disturbance at all. Widen it.")
        root = np.linalg.cholesky(energy)
        used = np.linalg.solve(root, np.linalg.solve(root, self.residual).T)
        shares, directions = np.linalg.eigh(used)
        if shares[-1] > 1 + 1e-9:
            factor = float(np.sqrt(shares[-1]))
            raise BoundContradicted(
                f"the data contradict the disturbance bound: the best fit leaves {factor:.3g} "
                "times as much. Raise the bound, or record with less disturbance.",
                factor,
            )
        return np.asarray(root @ directions * np.sqrt(np.maximum(1 - shares, 0)), float)


def from_data(
    states: ArrayLike,
    inputs: ArrayLike,
    bound: Bound,
    *,
    dt: float = 1.0,
    outputs: ArrayLike | None = None,
    physical: ArrayLike | None = None,
    offset: bool = False,
) -> Subsystem:
    """Every discrete-time subsystem that could have given this trajectory within `bound`.

    Each array has one row for each sample. The inputs' last row is unused and may be left out.
    `outputs` gives c and must be free of noise; `physical` holds the inputs v and gives e. With
    `offset` the data may lie around an unknown operating point.
    """
    x = _samples(states, "states")
    steps, n = len(x) - 1, x.shape[1]
    if not (steps > 0 and 0 < dt < np.inf):
        raise InputError("a trajectory needs two samples or more, and a positive dt.")
    u = _samples(inputs, "inputs", steps)
    v = np.zeros((steps, 0)) if physical is None else _samples(physical, "physical", steps)
    constant = np.ones((steps, int(offset)))
    if offset:
        x, u, v = (each - each.mean(axis=0) for each in (x, u, v))
    fit, energy = _fit_within(bound, np.hstack([x[:-1], u, v, constant]), x[1:])
    known = n + u.shape[1] + v.shape[1]
    a, b, e = np.hsplit(fit.coefficients[:, :known], [n, n + u.shape[1]])
    right = np.linalg.qr(fit.spread[:, :known]).R
    if physical is None:
        e, right = np.eye(n), np.hstack([right, np.zeros((known, n))])
    c = None if outputs is None else _output_matrix(np.hstack([x[:-1], constant]), outputs)[:, :n]
    return Subsystem(a, b, c, e=e, dt=dt, uncertainty=Uncertainty(fit.radius(energy), right))


def _fit_within(bound: Bound, regressors: Matrix, targets: Matrix) -> tuple[Fit, Matrix]:
    """The fit, and `bound` in the form W·Wᵀ ⪯ energy, in which that fit is the centre."""
    steps, n = targets.shape
    if isinstance(bound, SampleBound) and 0 < bound.size < 1e100:
        return Fit.of(regressors, targets), steps * bound.size**2 * np.eye(n)
    if isinstance(bound, EstimatedBound) and 1 < bound.safety < 1e100:
        fit = Fit.of(regressors, targets)
        if bound.safety < fit.least_safety:
            raise PoorExcitation(
                f"{steps} steps are too few to estimate a bound with a safety factor below "
                f"{fit.least_safety:.2f}. Record longer."
            )
        rounding = np.diag(np.square(1e-12 * np.linalg.norm(targets, axis=0)))
        return fit, bound.safety**2 * fit.residual + rounding
    if not isinstance(bound, QuadraticBound):
        raise InputError(
            f"{bound!r} is not a bound. Give a QuadraticBound, a SampleBound above 0 or an "
            "EstimatedBound above 1."
        )
    # With −q22 = L·Lᵀ, the bound is (W·L − centre)·(W·L − centre)ᵀ ⪯ q11 + centre·centreᵀ.
    energy = symmetric(bound.q11, "q11", n)
    q12 = np.zeros((n, steps)) if bound.q12 is None else matrix(bound.q12, "q12", n, steps)
    if np.ndim(bound.q22) == 2:
        weight = -symmetric(bound.q22, "q22", steps)
        if lmis.margin(weight) <= 0:
            raise InputError("q22 is not negative definite, so it bounds nothing. Change it.")
        root = np.linalg.cholesky(weight)
        centre = solve_triangular(root, q12.T, lower=True)
        regressors, targets = root.T @ regressors, root.T @ targets
    else:
        weight = -matrix(bound.q22, "q22", steps if np.ndim(bound.q22) else 1, 1)
        if weight.min() <= 0:
            raise InputError("q22 is not negative, so it bounds nothing. Change it.")
        root = np.sqrt(weight)
        centre, regressors, targets = q12.T / root, root * regressors, root * targets
    return Fit.of(regressors, targets - centre), energy + centre.T @ centre


def _output_matrix(states: Matrix, outputs: ArrayLike) -> Matrix:
    y = _samples(outputs, "outputs", len(states))
    fit = Fit.of(states, y)
    if norm(fit.residual) > 1e-16 * norm(y.T @ y):
        raise InputError(
            "the outputs are not a linear function of the states. Pass outputs free of noise."
        )
    return fit.coefficients


def _samples(given: ArrayLike, name: str, steps: int | None = None) -> Matrix:
    values = matrix(given, name)
    if np.ndim(given) == 1:
        values = values.T
    if steps is not None and len(values) not in (steps, steps + 1):
        raise InputError(
            f"{name} has {len(values)} rows, but the states have {steps + 1}. Give one row for "
            "each sample."
        )
    return values[:steps]
