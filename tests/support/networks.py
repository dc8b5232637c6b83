"""Small networks, and judges of a certificate that share no code with the design."""

import control
import numpy as np
from scipy.linalg import block_diag

from gridloop.design.network import Subsystem

MASS = Subsystem([[0, 1], [-1, -1]], [0, 1])


def spring_coupling(springs):
    """Forces on a chain of masses, from their stacked positions and speeds."""
    stiffness = np.zeros((len(springs) + 1,) * 2)
    for first, spring in enumerate(springs):
        stiffness[first : first + 2, first : first + 2] += spring * np.array([[1, -1], [-1, 1]])
    return np.kron(-stiffness, [[0, 0], [1, 0]])


def random_system(seed, states, inputs, outputs, dt, *, stable=True, direct=False):
    random = np.random.default_rng(seed)
    a = random.normal(size=(states, states))
    poles = np.linalg.eigvals(a)
    if dt:
        a *= (0.8 if stable else 1.1) / np.abs(poles).max()
    else:
        a -= (poles.real.max() + (0.5 if stable else -0.3)) * np.eye(states)
    b, c = random.normal(size=(states, inputs)), random.normal(size=(outputs, states))
    return control.ss(a, b, c, direct * random.normal(size=(outputs, inputs)), dt)


def true_gain(a, b, c, dt, d=None):
    """python-control's H∞ norm; infinite if unstable. Its own method needs a square system."""
    poles = np.linalg.eigvals(a)
    if (np.abs(poles).max() - 1 if dt else poles.real.max()) >= 0:
        return np.inf
    d = np.zeros((len(c), b.shape[1])) if d is None else d
    if dt:
        # Tustin's map keeps the norm, and python-control refuses poles at z = 0.
        inverse = np.linalg.inv(a + np.eye(len(a)))
        a, b, c, d = np.eye(len(a)) - 2 * inverse, 2 * inverse @ b, c @ inverse, d - c @ inverse @ b
    size = max(b.shape[1], len(c))
    b, square = np.pad(b, ((0, 0), (0, size - b.shape[1]))), np.zeros((size, size))
    square[: len(d), : d.shape[1]] = d
    system = control.ss(a, b, np.pad(c, ((0, size - len(c)), (0, 0))), square)
    return control.norm(system, "inf", tol=1e-7, print_warning=False, method="scipy")


def worst_shortfall(a, b, c, dt, storage, supply, d=None, seed=0):
    """The most that the storage outgrows the supply along random trajectories, relatively."""
    random, worst = np.random.default_rng(seed), -np.inf
    for _ in range(20):
        x, size = random.normal(size=len(a)), 10 ** random.uniform(-2, 1)
        for _ in range(30):
            u = size * random.normal(size=b.shape[1])
            moved = a @ x + b @ u
            growth = moved @ storage @ moved - x @ storage @ x if dt else 2 * x @ storage @ moved
            supplied = supply(u, c @ x if d is None else c @ x + d @ u)
            worst = max(worst, (growth - supplied) / (abs(growth) + abs(supplied)))
            x = moved if dt else x + 0.1 * moved / np.linalg.norm(a, 2)
    return worst


def network_storage(local_designs, design):
    parts = zip(design.weights, local_designs, strict=True)
    return block_diag(*(weight * np.linalg.inv(local.p) for weight, local in parts))


def on_edge(fit, left, right, random):
    """fit + left·Δ·right for a random Δ whose singular values are all 1."""
    u, _, v = np.linalg.svd(random.normal(size=(len(left[0]), len(right))), full_matrices=False)
    return np.array(fit) + np.array(left) @ u @ v @ np.array(right)


def edge_model(system, random):
    whole = on_edge(np.hstack([system.a, system.b, system.e]), *system.uncertainty, random)
    a, b, e = np.hsplit(whole, [system.states, system.states + system.inputs])
    return Subsystem(a, b, system.c, e=e, dt=system.dt)
