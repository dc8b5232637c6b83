"""Linear subsystems, known exactly or up to a bounded error."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...configs.errors import InputError
from .arrays import Matrix, matrix, norm


class Uncertainty(NamedTuple):
    """The true [a b e] is the nominal one plus left·Δ·right, for some ‖Δ‖ ≤ 1."""

    left: Matrix
    right: Matrix


@dataclass(frozen=True, eq=False, init=False)
class Subsystem:
    """x' = a·x + b·u + e·v + w and y = c·x + d·u.

    u is the control input, v the physical input from other subsystems and w the disturbance.
    x' is the derivative if `dt` is 0, else the next sample. `c` and `e` default to the identity.
    """

    a: Matrix
    b: Matrix
    c: Matrix
    d: Matrix
    e: Matrix
    dt: float
    uncertainty: Uncertainty | None

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        c: ArrayLike | None = None,
        d: ArrayLike | None = None,
        *,
        e: ArrayLike | None = None,
        dt: float = 0.0,
        uncertainty: Uncertainty | None = None,
    ) -> None:
        states = len(matrix(a, "a"))
        a, b = matrix(a, "a", states, states), matrix(b, "b", states)
        c = np.eye(states) if c is None else matrix(c, "c", None, states)
        d = np.zeros((len(c), b.shape[1])) if d is None else matrix(d, "d", len(c), b.shape[1])
        e = np.eye(states) if e is None else matrix(e, "e", states)
        if not (states and 0 <= dt < np.inf):
            raise InputError("a subsystem needs a state, and a dt of 0 (continuous time) or more.")
        if uncertainty:
            uncertainty = _balanced(uncertainty, states, states + b.shape[1] + e.shape[1])
        vars(self).update(a=a, b=b, c=c, d=d, e=e, dt=float(dt), uncertainty=uncertainty)

    @property
    def states(self) -> int:
        return len(self.a)

    @property
    def inputs(self) -> int:
        return self.b.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.c)

    @property
    def rate(self) -> float:
        """How fast x moves, per unit of time or per sample. It scales problems for the solver."""
        return float(np.abs(np.linalg.eigvals(self.a) - bool(self.dt)).max()) or 1.0


class ControlSystem(Protocol):
    """A state-space system or transfer function of python-control."""

    @property
    def dt(self) -> Any: ...


System = Subsystem | ControlSystem


def as_subsystem(system: System) -> Subsystem:
    if isinstance(system, Subsystem):
        return system
    model: Any = system
    if not hasattr(model, "A") and hasattr(model, "to_ss"):
        model = model.to_ss()
    if not all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"{type(system).__name__} is not a linear system. Pass a Subsystem, or a "
            "python-control state-space system."
        )
    return Subsystem(model.A, model.B, model.C, model.D, dt=float(model.dt or 0))


def without_feedthrough(system: System) -> Subsystem:
    subsystem = as_subsystem(system)
    if subsystem.d.any():
        raise InputError("feedback design needs d = 0. Choose outputs that depend on x alone.")
    return subsystem


def _balanced(uncertainty: Uncertainty, states: int, columns: int) -> Uncertainty | None:
    """The same set with factors of equal size, which keeps the multipliers well scaled."""
    left = matrix(uncertainty.left, "uncertainty.left", states)
    right = matrix(uncertainty.right, "uncertainty.right", None, columns)
    if not (left.any() and right.any()):
        return None
    ratio = np.sqrt(norm(right) / norm(left))
    return Uncertainty(left * ratio, right / ratio)
