"""Seeded designs from data, each judged on the true plant and on the edge of its consistent set."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import control
import numpy as np
from msgspec.structs import replace
from scipy.linalg import block_diag

from gridloop.configs.designs.design_file import Identified
from gridloop.configs.errors import GridloopError
from gridloop.configs.microgrid.grid import load_grid
from gridloop.design.microgrid.from_data.pipeline import design_from_data
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.design.network import (
    QuadraticBound,
    Subsystem,
    closed_loop,
    design_global,
    design_local,
    from_data,
)

from .networks import (
    MASS,
    edge_model,
    network_storage,
    on_edge,
    spring_coupling,
    true_gain,
    worst_shortfall,
)
from .recordings import blind, circuit, line_matrix, record, sampled, save

EDGE_MODELS = 5


class Trial(NamedTuple):
    bound_holds: bool
    """The true model is among those that the design is proved for."""
    truth: float
    """The true plant's gain over γ; infinite if any claim fails for it."""
    edge: float
    """The same for the worst of the models on the edge."""


def chain_trial(seed):
    """Props. 7 and 8 on four masses with random springs and noise. None if there is no design."""
    random, step = np.random.default_rng(seed), 0.1
    model = control.c2d(control.ss(MASS.a, MASS.b, MASS.c, 0), step)
    mass, noise = Subsystem(model.A, model.B, dt=step), 10 ** random.uniform(-4, -1.5)
    coupling = np.kron(np.eye(4), mass.b @ [[0, 1]]) @ spring_coupling(random.uniform(0.1, 2, 3))
    systems = []
    for _ in range(4):
        states, inputs, w = trajectory(mass, noise, random)
        systems.append(from_data(states, inputs, QuadraticBound(1.05 * w @ w.T), dt=step))
    try:
        local_designs = [design_local(each, nu_max=3.0) for each in systems]
        design = design_global(systems, local_designs, coupling=coupling)
    except GridloopError:
        return None

    def ratio(models):
        a, whole = closed_loop(models, local_designs, design, coupling), np.eye(8)
        storage = network_storage(local_designs, design)
        if worst_shortfall(a, whole, whole, step, storage, design.supply) > 0:
            return np.inf
        return true_gain(a, whole, whole, step) / design.supply.gamma

    edges = ([edge_model(each, random) for each in systems] for _ in range(EDGE_MODELS))
    return Trial(True, ratio([mass] * 4), max(map(ratio, edges)))


def fast_trial(seed):
    """six-dg from 1,000 rows at 0.1 ms, with sensor noise of 1 to 20 mV and mA."""
    random, step, grid = np.random.default_rng(seed), 1e-4, load_grid("six-dg")
    noise = 10 ** random.uniform(-3, -1.7)
    design = _designed(grid, record(grid, step, 1000, 2.0, seed=seed, noise=noise))
    if not (design and design.data.generators):
        return None
    parts = [design.data.generators[name] for name in grid.names]
    gain = block_diag(*(design.local_gain(name) for name in grid.names))
    lines = np.kron(line_matrix(grid), [1, 0])
    a, b, _ = circuit(grid)
    held = []
    for index, generator in enumerate(grid.generators):
        own, drain = (
            slice(2 * index, 2 * index + 2),
            np.array([-1 / generator.filter.capacitance, 0]),
        )
        alone = a[own, own] - np.outer(drain, lines[index, own])
        held.append(np.hstack(sampled(alone, np.column_stack([b[own, index], drain]), step)))

    def ratio(models):
        own, command, drain = (block_diag(*(m[:, at] for m in models)) for at in ([0, 1], [2], [3]))
        return _ratio(design, own + command @ gain + drain @ lines)

    a, b = sampled(a, b, step)
    truth = max(ratio(held), _ratio(design, a + b @ gain))
    edges = ([on_edge(p.fit, p.left, p.right, random) for p in parts] for _ in range(EDGE_MODELS))
    holds = all(
        _within(model, p.fit, p.left, p.right) for model, p in zip(held, parts, strict=True)
    )
    stable = is_stable(replace(design, grid=grid))
    return Trial(holds, truth if stable else np.inf, max(map(ratio, edges)))


def slow_trial(seed):
    """six-dg or ring-230v from 30 s at 20 ms, with sensor noise of 1 to 50 mV and mA."""
    random, grid = np.random.default_rng(seed), load_grid(("six-dg", "ring-230v")[seed % 2])
    noise, count = 10 ** random.uniform(-3, -1.3), len(grid.names)
    design = _designed(grid, record(grid, 0.02, 1500, 0.5, seed=seed, noise=noise))
    if not design:
        return None
    whole, evidence = np.hstack([design.identified.a, design.identified.b]), design.data.whole_grid
    consistent = whole[: 2 * count], evidence.coverage * np.array(evidence.left), evidence.right

    def ratio(model):
        a, b = np.hsplit(np.vstack([model, whole[2 * count :]]), [3 * count])
        stable = is_stable(replace(design, identified=Identified(0.02, a.tolist(), b.tolist())))
        return _ratio(design, model[:, : 2 * count]) if stable else np.inf

    a, b = sampled(*circuit(grid)[:2], 0.02)
    true = np.hstack([a, 0 * b, b])
    edge = max(ratio(on_edge(*consistent, random)) for _ in range(EDGE_MODELS))
    return Trial(_within(true, *consistent), ratio(true), edge)


def trajectory(system, noise, random, steps=200):
    """States, inputs and the disturbance matrix W, under a random binary input."""
    inputs = random.choice([-1.0, 1.0], (steps, system.inputs))
    w, states = (
        random.uniform(-noise, noise, (steps, system.states)),
        np.zeros((steps + 1, system.states)),
    )
    for k in range(steps):
        states[k + 1] = system.a @ states[k] + system.b @ inputs[k] + w[k]
    return states, inputs, w.T


def is_stable(design):
    """The whole sharing loop with fresh messages, at each command delay."""
    law = law_of(design)
    return all(np.abs(np.linalg.eigvals(law.loop(delay).a)).max() < 1 for delay in law.plant.delays)


def _designed(grid, tables):
    with tempfile.TemporaryDirectory() as folder:
        try:
            return design_from_data(blind(grid), save(tables, Path(folder)))
        except GridloopError:
            return None


def _ratio(design, a):
    scale, whole = np.array(design.certificate.state_scale), np.eye(len(a))
    return true_gain(scale[:, None] * a / scale, whole, whole, 1) / design.certificate.gamma


def _within(model, fit, left, right):
    delta = np.linalg.solve(left, model - np.array(fit)) @ np.linalg.inv(right)
    return bool(np.linalg.norm(delta, 2) <= 1)
