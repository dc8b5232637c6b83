"""The sharing layer designed the plain way, as a yardstick: a dense semidefinite program for the
links, Metropolis weights for θ, no momentum, and the plain small-gain test of message age."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space, sqrtm

from gridloop.configs.designs.design_file import Sharing
from gridloop.design.microgrid.checks.error_bounds import age_ticks
from gridloop.design.microgrid.checks.frequency_sweep import FrequencySweep
from gridloop.design.microgrid.checks.message_age import peak_frequencies, worst_peak
from gridloop.design.microgrid.model.closed_loop import LinearLaw

REWEIGHTINGS = 4


def directions(plant, links):
    """Columns u such that the sharing modes are the eigenvalues of M = Σ a·u·uᵀ."""
    rated = plant.model.circuit.rated_current
    gain = plant.rest_gain()[1::2] / np.outer(rated, rated)
    apart = null_space(np.ones((1, len(rated))))
    root = sqrtm(apart.T @ (gain + gain.T) / 2 @ apart).real
    return root @ (apart[links[:, 0]] - apart[links[:, 1]]).T


def speed(plant, links, weights):
    """α: the slowest mode's rate as a part of the fastest one's."""
    u = directions(plant, links)
    modes = np.linalg.eigvalsh(u * weights @ u.T)
    return modes[0] / modes[-1]


def solve(plant, links, target=None, price=1.0):
    """The cheapest weights with target·I ⪯ M ⪯ I; without a target, those with the best α."""
    u = directions(plant, links)
    size = np.sum(u**2, axis=0)
    outer = np.einsum("il,jl->ijl", u, u).reshape(-1, len(links)) / size
    weights, alpha = cp.Variable(len(links), nonneg=True), target or cp.Variable()
    m, identity = cp.reshape(outer @ weights, (len(u), len(u)), "C"), np.eye(len(u))
    cost = cp.sum(cp.multiply(price, weights)) if target else -alpha
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = cp.Problem(cp.Minimize(cost), [m >> alpha * identity, m << identity])
        problem.solve(cp.CLARABEL, max_threads=1)
    return np.maximum(weights.value, 0) / size, size


def dense_design(plant, part):
    """Links and weights for this part of the best α that all pairs together allow."""
    links = np.argwhere(np.triu(np.ones((len(plant.gain),) * 2), 1))
    target, price = part * speed(plant, links, solve(plant, links)[0]), 1.0
    for _ in range(REWEIGHTINGS):
        weights, size = solve(plant, links, target, price)
        used = weights * size / (weights * size).max()
        price = 1 / (used + 0.01)
    links = links[used > 1e-3]
    return links, solve(plant, links)[0]


def plain_law(plant, links, weights):
    """k_s = k_b = 10·k_v, as large as the plain test certifies for max_age."""
    degree = np.bincount(links.ravel())
    metropolis = 1 / (1 + degree[links].max(axis=1))
    sweep = FrequencySweep(plant, 0)
    sweep.add(1.0, peak_frequencies(plant))
    low, high, best = 0.0, 0.4, None
    for _ in range(9):
        k = (low + high) / 2
        sharing = Sharing((*(k * weights).tolist(),), (*(k * metropolis).tolist(),), k / 10)
        law = LinearLaw(plant, links, sharing)
        witness = sweep.highest(law, None, 40)[1]
        if worst_peak(law, witness, failures=False).gain * age_ticks(plant.grid) < 1:
            low, best = k, law
        else:
            high = k
    return best
