"""Prop. 2 and Cor. 3: interconnect dissipative subsystems, linear or not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...configs.errors import InputError
from . import lmis
from .arrays import Matrix, matrix
from .solver import value
from .supply import SupplyRate
from .weighting import Weighting


@dataclass(frozen=True, eq=False)
class Interconnection:
    """With u = uy·y + uw·w and z = zy·y + zw·w, the network is dissipative from w to z."""

    uy: Matrix
    uw: Matrix
    zy: Matrix
    zw: Matrix
    weights: Matrix
    supply: SupplyRate


def design_interconnection(
    supplies: Sequence[SupplyRate],
    sizes: Sequence[tuple[int, int]],
    performance: SupplyRate,
    *,
    uy: ArrayLike | None = None,
    uw: ArrayLike | None = None,
    zy: ArrayLike | None = None,
    zw: ArrayLike | None = None,
    price: float = 1e-3,
) -> Interconnection:
    """Prop. 2: choose the entries of the four blocks that are given as NaN.

    `sizes` holds each subsystem's number of inputs and outputs, and `price` charges for each
    chosen entry's size. The defaults are Cor. 3: uy all open, uw = I, zy = I and zw = 0.
    """
    stack = lmis.Stack.of(supplies, sizes)
    inputs, outputs = stack.x.x12.shape
    given_uy = _Partial(
        np.full((inputs, outputs), np.nan) if uy is None else uy, "uy", inputs, outputs
    )
    given_uw = _Partial(np.eye(inputs) if uw is None else uw, "uw", inputs, None)
    given_zy = _Partial(np.eye(outputs) if zy is None else zy, "zy", None, outputs)
    shape = len(given_zy.fixed), given_uw.fixed.shape[1]
    given_zw = _Partial(np.zeros(shape) if zw is None else zw, "zw", *shape)
    if performance.x22 is None and (given_zy.free.any() or given_zw.free.any()):
        raise InputError("the network's x22 and entries of zy or zw can't both be open. Fix one.")
    if not 0 <= price < np.inf:
        raise InputError("price is finite and not negative.")

    stage = Weighting(stack, performance, shape[1], shape[0])
    rows = stack.input_owner
    weighted, weight_sizes = lmis.diagonal(stage.weights[rows]), stage.weight_sizes[rows, None]
    blocks, cost = [], stage.cost
    for given, weight, size in (
        (given_uy, weighted, weight_sizes * stage.loop_sizes[rows, None]),
        (given_uw, weighted, weight_sizes),
        (given_zy, np.eye(shape[0]), 1.0),
        (given_zw, np.eye(shape[0]), 1.0),
    ):
        chosen, entry_cost = stage.program.entries(given.free, size, price)
        blocks.append((weight @ given.fixed + chosen, chosen))
        cost += entry_cost
    whole, chosen = zip(*blocks, strict=True)
    stage.program.require(
        lmis.interconnection(stack, stage.weights, whole, stage.y), stage.diagonal
    )

    def checked() -> tuple[Interconnection, float]:
        weights = value(stage.weights)
        result = Interconnection(
            given_uy.fixed + value(chosen[0]) / weights[rows, None],
            given_uw.fixed + value(chosen[1]) / weights[rows, None],
            given_zy.fixed + value(chosen[2]),
            given_zw.fixed + value(chosen[3]),
            weights,
            stage.supply(),
        )
        return result, interconnection_margin(supplies, sizes, result)

    return stage.program.minimise(
        cost,
        checked,
        "no interconnection has this supply rate: {reason}. Open more entries, or ask for less.",
    )


def interconnection_margin(
    supplies: Sequence[SupplyRate], sizes: Sequence[tuple[int, int]], result: Interconnection
) -> float:
    """Recheck Prop. 2 without a solver. It is certified if the result is positive."""
    stack = lmis.Stack.of(supplies, sizes)
    weights = matrix(result.weights, "weights", len(sizes), 1).ravel()
    rows = weights[stack.input_owner, None]
    blocks = rows * result.uy, rows * result.uw, result.zy, result.zw
    y = result.supply.blocks(result.uw.shape[1], len(result.zy))
    return lmis.margin(np.diag(weights), lmis.interconnection(stack, weights, blocks, y))


class _Partial:
    """A matrix whose NaN entries are left to the design."""

    def __init__(self, given: ArrayLike, name: str, rows: int | None, columns: int | None) -> None:
        self.fixed = matrix(np.nan_to_num(given, posinf=np.nan, neginf=np.nan), name, rows, columns)
        self.free = np.isnan(given).reshape(self.fixed.shape)
