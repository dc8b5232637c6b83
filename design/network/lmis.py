"""The paper's matrix inequalities, each written once.

Every function takes numbers or the solver's expressions alike, so the matrix that is checked is
the matrix that was solved. Only upper triangles are written, and 0 is a zero block.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...configs.errors import InputError
from .affine import Affine, assembled
from .arrays import Matrix, block_diagonal, owners
from .supply import Blocks, SupplyRate
from .systems import Subsystem


class Stack(NamedTuple):
    """The subsystems' supply rates on one diagonal, and who owns each input and output."""

    x: Blocks
    input_owner: NDArray[np.intp]
    output_owner: NDArray[np.intp]

    @classmethod
    def of(cls, supplies: Sequence[SupplyRate], sizes: Sequence[tuple[int, int]]) -> "Stack":
        if not sizes or len(supplies) != len(sizes):
            raise InputError("a network needs subsystems, and a supply rate or design for each.")
        each = [supply.blocks(*size) for supply, size in zip(supplies, sizes, strict=True)]
        inputs, outputs = zip(*sizes, strict=True)
        x = Blocks(*(block_diagonal(blocks) for blocks in zip(*each, strict=True)))
        return cls(x, owners(inputs), owners(outputs))


def margin(*matrices: Matrix) -> float:
    """The least eigenvalue at unit diagonal, less its rounding error: positive iff all hold.

    Scaling to a unit diagonal is a congruence. It keeps the sign, and makes the figure
    independent of units.
    """
    least = np.inf
    for each in matrices:
        size = np.sqrt(np.abs(np.diag(each)))
        size[size == 0] = 1.0
        scaled = each / np.outer(size, size)
        if not np.isfinite(scaled).all():
            return -np.inf
        eigenvalues = np.linalg.eigvalsh((scaled + scaled.T) / 2)
        rounding = 8 * len(each) * np.finfo(float).eps * np.abs(eigenvalues).max()
        least = min(least, eigenvalues[0] - rounding)
    return float(least)


def dissipation(system: Subsystem, p: Any, x: Blocks) -> Any:
    """Prop. 1: `system` is x-dissipative from u to y, with the storage xᵀ·p·x."""
    a, b, c, d = system.a, system.b, system.c, system.d
    state = c.T @ x.x22 @ c
    cross = c.T @ x.x12.T + c.T @ x.x22 @ d
    direct = x.x11 + _twice(x.x12 @ d) + d.T @ x.x22 @ d
    if not system.dt:
        return _symmetric([state - _twice(p @ a), cross - p @ b], [direct])
    return _symmetric(
        [p, p @ a,     p @ b],
           [p + state, cross],
                      [direct],
    )  # fmt: skip


def feedback(system: Subsystem, p: Any, k: Any, x: Blocks, multiplier: Any, unit: Any = 1.0) -> Any:
    """Cor. 2 and Prop. 3: the gain k·p⁻¹ makes `system` dissipative from w to y.

    `x.x22` holds (−X²²)⁻¹. Prop. 5 is this matrix times ρ, which is then the `unit`. For an
    uncertain system these become Props. 6 and 7.
    """
    n, outputs = system.states, system.outputs
    loop, seen, one = system.a @ p + system.b @ k, system.c @ p, unit * np.eye(n)
    cross = seen.T @ x.x12.T
    if system.dt:
        nominal = _symmetric(
            [x.x22, 0, seen, 0],
                   [p, loop, one],
                      [p,    cross],
                            [x.x11],
        )  # fmt: skip
    else:
        nominal = _symmetric(
            [x.x22, seen,          0],
                   [-_twice(loop), cross - one],
                                  [x.x11],
        )  # fmt: skip
    if not system.uncertainty:
        return nominal
    left, right = system.uncertainty
    size = nominal.shape[0]
    error = right[:, :n] @ p + right[:, n : n + system.inputs] @ k
    return _robust(
        nominal,
        _rows(size, outputs, n) @ left,
        error @ _rows(size, size - 2 * n, n).T,
        multiplier * np.eye(left.shape[1]),
        multiplier * np.eye(len(right)),
    )


def effort(p: Any, k: Any, level: Any) -> Any:
    """K·p·Kᵀ ⪯ level·I for the gain K = k·p⁻¹. With p ⪰ level·I too, ‖K‖ ≤ 1."""
    return _symmetric([level * np.eye(k.shape[0]), k], [p])


def lookahead(
    system: Subsystem, x: Blocks, y: Blocks, k_tilde: Any, k_hat: Any, multiplier: Any
) -> Any:
    """Prop. 5's necessary condition for the global stage, in its barred variables.

    It is exact when k_hat = θ·k_tilde with θ = x²¹/x̄¹¹, and relaxed when k_hat is free.
    """
    n, outputs, b = system.states, system.outputs, system.b
    pairing = np.eye(outputs, n)
    nominal = _symmetric(
        [x.x11, 0,      b @ k_tilde,                                  x.x11],
               [-y.x22, -y.x22,                                       0],
                       [np.eye(outputs) - _twice(pairing @ b @ k_hat), (y.x12 - x.x12).T],
                                                                     [y.x11],
    )  # fmt: skip
    if not system.uncertainty:
        return nominal
    left, right = system.uncertainty
    size, on_input = nominal.shape[0], right[:, n : n + system.inputs]
    third = _rows(size, n + outputs, outputs)
    return _robust(
        nominal,
        np.hstack([_rows(size, 0, n) @ left, -third @ pairing @ left]),
        _assemble([[on_input @ k_tilde], [on_input @ k_hat]]) @ third.T,
        multiplier * np.eye(2 * left.shape[1]),
        multiplier * np.eye(2 * len(right)),
    )


def interconnection(stack: Stack, p: Any, m: tuple[Any, Any, Any, Any], y: Blocks) -> Any:
    """Prop. 2: the network is y-dissipative from w to z.

    m is (P·M_uy, P·M_uw, M_zy, M_zw), where P weighs each subsystem's rows by its p. The paper's
    L_uy is X¹¹·P·M_uy, and so its X̄²¹·L_uy is X²¹·P·M_uy.
    """
    (x11, x12, x22), (uy, uw, zy, zw) = stack.x, m
    xp11, xp22 = diagonal(p[stack.input_owner]) @ x11, diagonal(p[stack.output_owner]) @ x22
    return _symmetric(
        [xp11, 0,      x11 @ uy,                   x11 @ uw],
              [-y.x22, -y.x22 @ zy,                -y.x22 @ zw],
                      [-_twice(x12.T @ uy) - xp22, zy.T @ y.x12.T - x12.T @ uw],
                                                  [_twice(y.x12 @ zw) + y.x11],
    )  # fmt: skip


def codesign(
    systems: Sequence[Subsystem],
    stack: Stack,
    coupling: Matrix,
    p: Any,
    k: Any,
    y: Blocks,
    multipliers: Any,
) -> Any:
    """Prop. 4: Cor. 3 for M_uy = B·K + E·coupling, where k is P·K.

    Prop. 8 when some subsystems are uncertain, with one multiplier each.
    """
    states, outputs = stack.x.x12.shape
    physical = diagonal(p[owners([each.e.shape[1] for each in systems])]) @ coupling
    uy = block_diagonal(each.b for each in systems) @ k
    uy = uy + block_diagonal(each.e for each in systems) @ physical
    uw = diagonal(p[stack.input_owner])
    nominal = interconnection(stack, p, (uy, uw, np.eye(outputs), np.zeros((outputs, states))), y)
    if not any(each.uncertainty for each in systems):
        return nominal
    lefts, on_input, on_physical = zip(*map(_input_uncertainty, systems), strict=True)
    left, size = block_diagonal(lefts), nominal.shape[0]
    third = _rows(size, states + outputs, outputs)
    return _robust(
        nominal,
        (_rows(size, 0, states) @ stack.x.x11 - third @ stack.x.x12.T) @ left,
        (block_diagonal(on_input) @ k + block_diagonal(on_physical) @ physical) @ third.T,
        diagonal(multipliers[owners([each.shape[1] for each in lefts])]),
        diagonal(multipliers[owners([len(each) for each in on_input])]),
    )


def in_increments(system: Subsystem, lmi: Any, first: int) -> Any:
    """A congruent matrix in x⁺ − x and x, for one whose rows for x⁺ and x start at `first`.

    A fast-sampled system barely dissipates in one step, which the solver can't resolve otherwise.
    """
    if not system.dt:
        return lmi
    size, n = lmi.shape[0], system.states
    change = np.eye(size) - _rows(size, first + n, n) @ _rows(size, first, n).T
    return change @ lmi @ change.T


def multiplier_rows(system: Subsystem) -> int:
    """How many rows a subsystem's uncertainty adds to `codesign`."""
    return len(_input_uncertainty(system)[1])


def diagonal(entries: Any) -> Any:
    if isinstance(entries, np.ndarray):
        return np.diag(entries)
    import cvxpy

    return cvxpy.diag(entries)


def _robust(nominal: Any, e: Matrix, f: Any, left_multiplier: Any, right_multiplier: Any) -> Any:
    """Implies nominal + e·Δ·f + (e·Δ·f)ᵀ ≻ 0 for all ‖Δ‖ ≤ 1: the S-lemma, centred on the fit."""
    return _symmetric([nominal - e @ left_multiplier @ e.T, f.T], [right_multiplier])


def _input_uncertainty(system: Subsystem) -> tuple[Matrix, Matrix, Matrix]:
    """The left factor, and the right factors of b and of e with as few rows as they need."""
    n, inputs = system.states, system.inputs
    if not system.uncertainty:
        return np.zeros((n, 0)), np.zeros((0, inputs)), np.zeros((0, system.e.shape[1]))
    right = np.linalg.qr(system.uncertainty.right[:, n:]).R
    return system.uncertainty.left, right[:, :inputs], right[:, inputs:]


def _rows(size: int, first: int, count: int) -> Matrix:
    """Places `count` rows at `first` in a matrix of `size` rows."""
    return np.eye(size, count, -first)


def _twice(block: Any) -> Any:
    """The paper's H(·)."""
    return block + block.T


def _symmetric(*upper: list[Any]) -> Any:
    sizes = [row[0].shape[0] for row in upper]

    def block(i: int, j: int) -> Any:
        if j < i:
            return block(j, i).T
        given = upper[i][j - i]
        return np.zeros((sizes[i], sizes[j])) if isinstance(given, int) else given

    return _assemble([[block(i, j) for j in range(len(sizes))] for i in range(len(sizes))])


def _assemble(blocks: list[list[Any]]) -> Any:
    if all(isinstance(block, np.ndarray) for row in blocks for block in row):
        return np.block(blocks)
    if any(isinstance(block, Affine) for row in blocks for block in row):
        return assembled(blocks)
    import cvxpy

    return cvxpy.bmat(blocks)
