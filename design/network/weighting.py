"""The unknowns that every network problem has: the weights p and the network's supply rate."""

import numpy as np

from ...configs.errors import InputError
from . import lmis
from .arrays import Matrix, norm
from .solver import Program, solved
from .supply import SupplyRate


class Weighting:
    """Declares those unknowns at the sizes that the subsystems' supply rates suggest."""

    def __init__(
        self, stack: lmis.Stack, performance: SupplyRate, disturbances: int, outputs: int
    ) -> None:
        given = performance.blocks(disturbances, outputs, (1.0, -1.0))
        if lmis.margin(-given.x22) <= 0:
            raise InputError("the network's supply rate needs x22 < 0, such as ρ > 0 or a gain.")
        if lmis.margin(stack.x.x11) <= 0:
            raise InputError("each subsystem's supply rate needs x11 > 0, such as ν < 0.")
        x11, x12, x22 = _sizes(stack)
        x22 = np.maximum(x22, 1e-4 * x12**2 / x11)
        x22[x22 == 0] = 1.0
        demand = x11 + x12**2 / x22
        if performance.x22 is not None:
            self.weight_sizes = norm(given.x22) / x22
        elif performance.x11 is not None and given.x11.any():
            self.weight_sizes = norm(given.x11) / demand
        else:
            self.weight_sizes = np.ones(len(x11))
        self.loop_sizes = np.sqrt(x22 / x11)
        """How large each subsystem's rows of M_uy can be."""
        self.multiplier_sizes = self.weight_sizes * self.loop_sizes / x11
        y11 = float(np.max(self.weight_sizes * demand))
        y22 = float(np.min(self.weight_sizes * x22))
        if performance.x11 is not None:
            y11 = max(y11, norm(given.x11))

        self.program = Program()
        self.weights = self.program.variable(x11.shape, self.weight_sizes)
        self._performance = performance
        self._free = self.program.variable(size=y11), self.program.variable(size=y22)
        self.y = performance.blocks(disturbances, outputs, self._free)
        self.cost = (self._free[0] / y11 if performance.x11 is None else 0.0) + (
            self._free[1] / y22 if performance.x22 is None else 0.0
        )
        self.diagonal = np.concatenate(
            [
                (self.weight_sizes * x11)[stack.input_owner],
                np.full(outputs, y22),
                (self.weight_sizes * x22)[stack.output_owner],
                np.full(disturbances, y11),
            ]
        )
        """The expected diagonal of Prop. 2's matrix."""

    def supply(self) -> SupplyRate:
        """The network's supply rate in the last solution."""
        return solved(self._performance, *self._free)


def _sizes(stack: lmis.Stack) -> tuple[Matrix, Matrix, Matrix]:
    """The largest entry of X¹¹, X¹² and X²², for each subsystem."""

    def largest(block: Matrix, owner: np.ndarray) -> Matrix:
        result = np.zeros(owner[-1] + 1)
        np.maximum.at(result, owner, np.abs(block).max(axis=1))
        return result

    x, inputs = stack.x, stack.input_owner
    return largest(x.x11, inputs), largest(x.x12, inputs), largest(x.x22, stack.output_owner)
