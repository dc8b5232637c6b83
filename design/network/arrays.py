"""Users' numbers as checked matrices."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from ...configs.errors import InputError

Matrix = NDArray[np.float64]


def matrix(
    value: ArrayLike, name: str, rows: int | None = None, columns: int | None = None
) -> Matrix:
    """A finite, real copy with the given sizes. A vector is a column where that fits."""
    try:
        result = np.array(value, ndmin=2).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a matrix of real numbers. Pass an array.") from None
    if np.ndim(value) == 1 and result.size == rows:
        result = result.T
    wanted = (
        len(result) if rows is None else rows,
        result.shape[1] if columns is None else columns,
    )
    if result.shape != wanted:
        raise InputError(f"{name} has shape {result.shape}, but {wanted} is needed. Resize it.")
    if not np.isfinite(result).all():
        raise InputError(f"{name} holds NaN or infinity. Pass finite numbers.")
    return result


def symmetric(value: ArrayLike, name: str, size: int | None = None) -> Matrix:
    result = matrix(value, name, size, size)
    if len(result) != result.shape[1] or norm(result - result.T) > 1e-9 * norm(result):
        raise InputError(f"{name} is not symmetric. Pass a square matrix equal to its transpose.")
    return (result + result.T) / 2


def norm(value: ArrayLike) -> float:
    """The largest singular value."""
    return float(np.linalg.norm(np.atleast_2d(value), 2)) if np.size(value) else 0.0


def owners(sizes: Sequence[int]) -> NDArray[np.intp]:
    """For each entry of a stacked vector, the index of the part that it belongs to."""
    return np.repeat(np.arange(len(sizes)), sizes)


def block_diagonal(blocks: Iterable[Matrix]) -> Matrix:
    return np.asarray(block_diag(*blocks))
