"""Prop. 1: is a linear system dissipative, and how much?"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance, null_space, orth

from ...configs.errors import InputError
from . import lmis
from .arrays import Matrix, block_diagonal, norm, symmetric
from .solver import Program, solved, value
from .supply import Blocks, SupplyRate
from .systems import Subsystem, System, as_subsystem


@dataclass(frozen=True, eq=False)
class Dissipativity:
    """The system is dissipative from u to y, with the storage function xᵀ·storage·x."""

    storage: Matrix
    supply: SupplyRate


def analyse(system: System, supply: SupplyRate) -> Dissipativity:
    """Prop. 1: certify `supply` from u to y, with the best values for those it leaves open."""
    system = as_subsystem(system)
    if system.uncertainty:
        raise InputError("analysis needs an exact model. Use design_feedback with gain_bound=0.")
    scaled, scale = _balanced(system)
    sizes = system.inputs, system.outputs
    input_size, output_size, gain = _sizes(scaled, supply)
    state_size = output_size * (norm(scaled.c) or 1.0) ** 2
    program = Program()
    p = program.positive_definite(system.states, state_size / system.rate)
    x11, x22 = program.variable(size=input_size), program.variable(size=output_size)
    lmi = lmis.dissipation(scaled, p, supply.blocks(*sizes, (x11, x22)))
    lmi = lmis.in_increments(system, lmi, 0)
    strict, silent = _directions(system, supply)
    diagonal = np.full(lmi.shape[0], state_size)
    diagonal[: system.states if system.dt else 0] /= system.rate
    diagonal[-system.inputs :] = output_size * gain**2
    program.require(strict.T @ lmi @ strict, diagonal[: strict.shape[1]])
    if silent.size:
        program.zero.append(strict.T @ lmi @ silent / (output_size * gain))
    cost = (x11 / input_size if supply.x11 is None else 0) + (
        x22 / output_size if supply.x22 is None else 0
    )

    def checked() -> tuple[Dissipativity, float]:
        result = Dissipativity(value(p) / np.outer(scale, scale), solved(supply, x11, x22))
        return result, analysis_margin(system, result)

    return program.minimise(
        cost, checked, "the system is not strictly dissipative with this supply rate: {reason}."
    )


def analysis_margin(system: System, result: Dissipativity) -> float:
    """Recheck Prop. 1 without a solver. It is certified if the result is positive.

    Inputs that the supply rate doesn't weigh, as in passivity with d = 0, turn their rows of the
    LMI into equations. Those must hold to a relative 1e-8, and the margin is that of the rest.
    """
    system = as_subsystem(system)
    p = symmetric(result.storage, "storage", system.states)
    lmi = lmis.dissipation(system, p, result.supply.blocks(system.inputs, system.outputs))
    strict, silent = _directions(system, result.supply)
    if norm(lmi @ silent) > 1e-8 * norm(p @ system.b):
        return -norm(lmi @ silent)
    return lmis.margin(p, strict.T @ lmi @ strict)


def _directions(system: Subsystem, supply: SupplyRate) -> tuple[Matrix, Matrix]:
    """Bases of the LMI's rows that can hold strictly, and of those with a zero diagonal."""
    n, m = system.states, system.inputs
    if system.dt or supply.x11 is None or (supply.x22 is None and system.d.any()):
        size = (2 * n if system.dt else n) + m
        return np.eye(size), np.zeros((size, 0))
    x = supply.blocks(m, system.outputs, (None, 0.0))
    direct = lmis.dissipation(system, np.zeros((n, n)), x)[n:, n:]
    silent = null_space(direct)
    weighed = orth(direct) if silent.size else np.eye(m)
    return block_diagonal([np.eye(n), weighed]), np.vstack([np.zeros((n, silent.shape[1])), silent])


def _balanced(system: Subsystem) -> tuple[Subsystem, Matrix]:
    """The system in states of like size, and the size of each original state."""
    n = system.states
    moving = system.a - bool(system.dt) * np.eye(n)
    ports = np.block(
        [
            [moving / system.rate, np.abs(system.b).sum(1, keepdims=True) / system.rate],
            [np.abs(system.c).sum(0, keepdims=True), np.zeros((1, 1))],
        ]
    )
    scale = np.diag(matrix_balance(ports, permute=False)[1])
    scale = scale[:n] / scale[n]
    a, b = system.a * scale / scale[:, None], system.b / scale[:, None]
    return Subsystem(a, b, system.c * scale, system.d, dt=system.dt), scale


def _sizes(system: Subsystem, supply: SupplyRate) -> tuple[float, float, float]:
    """The expected sizes of x11, of x22 and of the system's gain."""
    gain = norm(system.c) * norm(system.b) / system.rate + norm(system.d) or 1.0
    x = Blocks(*map(norm, supply.blocks(system.inputs, system.outputs, (0.0, 0.0))))
    output_size = max(x.x22, x.x12 / gain, x.x11 / gain**2) or 1.0
    return output_size * gain**2, output_size, gain
