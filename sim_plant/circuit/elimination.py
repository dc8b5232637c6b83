"""Removes the buses without a capacitor from a regime's equations, exactly.

Where resistance reaches such a bus, this is Kron reduction. Where only inductive lines do, the
sum of their currents is fixed, and the independent loop fluxes take the place of those currents.
"""

from typing import NamedTuple

import numpy as np

from .regime import Equations
from .true_values import Flags, Floats


class Elimination(NamedTuple):
    """Equations in fewer states y. Their inputs, the drive, are x's other entries and inputs."""

    equations: Equations
    to_reduced: Floats
    """Gives y from the moving states of x."""
    from_reduced: Floats
    from_drive: Floats
    """x = from_reduced · y + from_drive · drive."""


def eliminate(full: Equations, algebraic: Flags, cutsets: Floats) -> Elimination:
    """Eliminate the `algebraic` buses. `cutsets` is as `BusTopology.cutsets` gives it."""
    moving, buses = np.flatnonzero(full.moving), np.flatnonzero(algebraic)
    driving = np.setdiff1d(np.arange(full.system.shape[1]), moving)
    storage, dynamics, balance = full.storage[moving], full.system[moving], full.system[buses]
    cutsets = cutsets[buses]
    constraint = cutsets.T @ balance
    crossing = constraint[:, moving]
    basis, reduced_storage = _free_directions(crossing, storage)
    size = len(reduced_storage)

    # `expand` gives [x, inputs] from [y, drive]. It is filled in one kind of row at a time.
    expand = np.zeros((full.system.shape[1], size + len(driving)))
    expand[driving, size + np.arange(len(driving))] = 1
    expand[buses] = 0
    # What a cutset draws is spread over its lines so as to add no flux to any loop.
    inverse_inductance = (crossing / storage) @ crossing.T
    expand[moving] = -(crossing / storage).T @ np.linalg.solve(
        inverse_inductance, constraint @ expand
    )
    expand[moving, :size] = basis
    # The current law gives the voltages, except for each cutset's common voltage. That one keeps
    # the sum of the cutset's currents constant.
    expand[buses] = np.linalg.solve(cutsets @ cutsets.T - balance[:, buses], balance @ expand)
    rise = (crossing / storage) @ dynamics @ expand
    expand[buses] += cutsets @ np.linalg.solve(inverse_inductance, rise)

    system, states = basis.T @ dynamics @ expand, len(full.storage)
    return Elimination(
        Equations(reduced_storage, system, np.ones(size, bool), full.guards @ expand),
        basis.T * storage / reduced_storage[:, None],
        expand[:states, :size],
        expand[:states, size:],
    )


def _free_directions(crossing: Floats, storage: Floats) -> tuple[Floats, Floats]:
    """A basis T of the states with crossing · x = 0, and the diagonal matrix Tᵀ · storage · T.

    A state that no cutset constrains stays as it is.
    """
    tied = crossing.any(axis=0)
    root = np.sqrt(storage[tied])
    loops = np.linalg.qr((crossing[:, tied] / root).T, "complete").Q[:, len(crossing) :]
    fluxes = np.zeros((len(storage), loops.shape[1]))
    fluxes[tied] = loops / root[:, None]
    basis = np.hstack([np.eye(len(storage))[:, ~tied], fluxes])
    return basis, np.append(storage[~tied], np.ones(loops.shape[1]))
