"""Quadratic supply rates (the paper's Def. 2 and Remark 1)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...configs.errors import InputError
from .arrays import Matrix, matrix, symmetric


class Blocks(NamedTuple):
    """X¹¹, X¹² and X²² at full size, as numbers or as the solver's expressions."""

    x11: Any
    x12: Any
    x22: Any


@dataclass(frozen=True, eq=False)
class SupplyRate:
    """s(u, y) = uᵀ·x11·u + 2·uᵀ·x12·y + yᵀ·x22·y.

    A number stands for that multiple of the identity. `None` leaves such a number to the design,
    which makes it as small as it can.
    """

    x11: float | Matrix | None
    x12: float | Matrix
    x22: float | Matrix | None

    def __post_init__(self) -> None:
        for name, checked in (("x11", symmetric), ("x12", matrix), ("x22", symmetric)):
            if (value := getattr(self, name)) is not None:
                block = checked(value, f"the supply rate's {name}")
                vars(self)[name] = block if np.ndim(value) else block.item()

    @classmethod
    def from_matrix(cls, x: ArrayLike, inputs: int) -> "SupplyRate":
        """The supply rate [u; y]ᵀ·x·[u; y], where u has `inputs` entries."""
        x = symmetric(x, "the supply matrix")
        if not 0 < inputs < len(x):
            raise InputError(f"the supply matrix has room for 1 to {len(x) - 1} inputs.")
        return cls(x[:inputs, :inputs], x[:inputs, inputs:], x[inputs:, inputs:])

    def __call__(self, u: ArrayLike, y: ArrayLike) -> float:
        u, y = np.ravel(u), np.ravel(y)
        x11, x12, x22 = self.blocks(len(u), len(y))
        return float(u @ x11 @ u + 2 * u @ x12 @ y + y @ x22 @ y)

    @property
    def nu(self) -> float:
        return -self._scalars(0.5, "IF-OFP")[0]

    @property
    def rho(self) -> float:
        return -self._scalars(0.5, "IF-OFP")[1]

    @property
    def gamma(self) -> float:
        x11, x22 = self._scalars(0.0, "an L2 gain")
        if not x22 < 0 <= x11:
            raise InputError("this supply rate bounds no gain: it needs x22 < 0 ≤ x11.")
        return math.sqrt(x11 / -x22)

    def blocks(self, inputs: int, outputs: int, free: tuple[Any, Any] = (None, None)) -> Blocks:
        """The blocks for these sizes, with `free` in place of an x11 and x22 that are `None`."""
        x11 = free[0] if self.x11 is None else self.x11
        x22 = free[1] if self.x22 is None else self.x22
        if x11 is None or x22 is None:
            raise InputError("this supply rate leaves a value open. Give all of its values.")
        return Blocks(
            _expanded(x11, "x11", inputs, inputs),
            _expanded(self.x12, "x12", inputs, outputs),
            _expanded(x22, "x22", outputs, outputs),
        )

    def _scalars(self, cross: float, kind: str) -> tuple[float, float]:
        x11, x22 = self.x11, self.x22
        if isinstance(x11, float) and isinstance(x22, float) and np.all(self.x12 == cross):
            return x11, x22
        raise InputError(f"this supply rate is not {kind}. Read its x11, x12 and x22 instead.")


def passive() -> SupplyRate:
    return SupplyRate(0.0, 0.5, 0.0)


def if_ofp(nu: float | None = None, rho: float | None = None) -> SupplyRate:
    """Passive with an input-feedforward index ν and an output-feedback index ρ."""
    return SupplyRate(None if nu is None else -nu, 0.5, None if rho is None else -rho)


def l2_gain(gamma: float | None = None) -> SupplyRate:
    if gamma is not None and not 0 < gamma < 1e150:
        raise InputError(f"an L2 gain is positive and finite, not {gamma}.")
    return SupplyRate(None if gamma is None else gamma**2, 0.0, -1.0)


def sector(lower: float, upper: float) -> SupplyRate:
    """The output lies between `lower` and `upper` times the input."""
    if not lower < upper:
        raise InputError(f"a sector needs lower < upper, not {lower} and {upper}.")
    return SupplyRate(-lower * upper, (lower + upper) / 2, -1.0)


BEST_L2_GAIN = l2_gain()


def _expanded(block: Any, name: str, rows: int, columns: int) -> Any:
    if isinstance(block, np.ndarray):
        return matrix(block, f"the supply rate's {name}", rows, columns)
    if rows != columns and block != 0:
        raise InputError(
            f"this supply rate pairs each input with an output, but there are {rows} inputs and "
            f"{columns} outputs. Give x12 as a matrix, or use an L2 gain."
        )
    return block * np.eye(rows, columns)
