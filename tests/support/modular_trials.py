"""A modular design on the exact sampled grid, in a case that its proof claims to cover.

A trial uses nothing of the proof: the loop is multiplied out tick by tick, in the time domain.
"""

import random
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.linalg import expm

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.components import Load
from gridloop.design.microgrid.model.circuit import CircuitModel
from gridloop.design.microgrid.model.grid_model import model_in
from gridloop.design.microgrid.model.state_space import linearised
from gridloop.design.microgrid.modular.certificate import MOST_LOOP_GAIN, SharingCertificate
from gridloop.design.microgrid.modular.small_gain import Momentum
from gridloop.design.microgrid.modular.verification import own_gains

from .random_grids import bus_grid, parsed_grid, slow_grid

STABLE = 1 + 1e-6
"""The loop has neutral modes, as the sum of all trims, so a stable one has a radius of 1."""
_REPEAT = 24  # ticks after which the pattern of ages repeats


def varied_grid(seed):
    """By turns a plain grid, one with buses, one with slow devices, and one with function 23."""
    rng = random.Random(f"varied {seed}")
    period = rng.choice([0.002, 0.01, 0.02, 0.02, 0.05])
    if seed % 4 == 1:
        grid = bus_grid(seed, period=period)
        grid = replace(grid, buses=tuple(_steadied(bus, grid) for bus in grid.buses))
    elif seed % 4 == 2:
        grid = slow_grid(seed)
    else:
        grid = parsed_grid(seed, rng.choice([2, 3, 4, 6, 8, 12, 20]), period=period)
    if seed % 8 == 3:
        late = Endpoint(profile="gridloop-sim-23")
        grid = replace(grid, generators=tuple(replace(dg, device=late) for dg in grid.generators))
    ages, tolerance = rng.choice([1, 3, 5, 5]), rng.choice([0, 0, 0.1, 0.3])
    control = replace(grid.control, max_age=ages * grid.control.period, tolerance=tolerance)
    return replace(grid, control=control)


def _steadied(bus, grid):
    """With most of a constant-power load made resistive, so that the proof just covers it."""
    if not (watts := bus.load.power):
        return bus
    return replace(bus, load=Load(grid.rating.voltage**2 / (0.7 * watts), power=0.3 * watts))


def with_newcomers(grid, seed, count=1):
    """The grid with further generators like its own, each on a line to an earlier one."""
    rng = random.Random(f"newcomers {seed}")
    for _ in range(count):
        name = f"new{len(grid.generators) + 1}"
        like, line = rng.choice(grid.generators), rng.choice(grid.lines)
        grid = replace(
            grid,
            generators=(*grid.generators, replace(like, name=name, bus=None)),
            lines=(*grid.lines, replace(line, between=(rng.choice(grid.names), name))),
        )
    return grid


class Radii(NamedTuple):
    """Spectral radii per tick."""

    proved: float
    """With k_v at 0, so that θ only seeks its consensus."""
    restoring: float
    """With the voltage error fed into θ, which is not proved."""


def trial(design, seed, gain=1.0, consensus_gain=1.0):
    """One random case: a subset, a circuit, delays, lags and ages. The gains multiply a and b."""
    rng, grid = np.random.default_rng(seed), design.grid
    count, period = len(grid.names), grid.control.period
    lost, lags, delays = _case(design, rng)
    shares, consensus = (
        _weights(design, values, lost, healed=seed % 3 > 0)
        for values in (design.sharing.share_weights, design.sharing.consensus_weights)
    )
    timing = [design.timing_of(name) for name in grid.names]
    plant = _sampled(design, rng, lost[rng.random(len(lost)) < 0.7], lags, delays)
    holds = np.maximum(_up_to(rng, np.array([each.refresh / period for each in timing])), 1)
    oldest = round(grid.max_age / period)
    ages = _ages(rng, count, oldest)
    held = _since_renewal(rng, holds.astype(int))
    laws = replace(design.sharing, voltage_gain=0.0), design.sharing
    weights = gain * shares, consensus_gain * consensus
    return Radii(*(_radius(grid, law, plant, *weights, ages, held) for law in laws))


def at_the_limit(design):
    """The largest factors on all weights a, and on all weights b, that the certificate allows."""
    certificate = SharingCertificate(model_in(design), own_gains(design))
    steps, each = Momentum.of(design.sharing), design.generator_certificates.values()
    worst = certificate.worst(np.array([one.sharing_gain for one in each]))
    most, factor = max(one.consensus_gain for one in each), 1.0
    for step in 2, 1.2, 1.05:
        while certificate.consensus_loop_gain(step * factor * most, steps) < MOST_LOOP_GAIN:
            factor *= step
    return certificate.largest_factor(worst, steps, MOST_LOOP_GAIN), factor


def admittance(design, seed, rates):
    """From trims to currents, N×N at each rate in rad/s, for a circuit within the tolerance."""
    a, b, _, current = _circuit(design, np.random.default_rng(seed))
    return np.linalg.solve(1j * rates[:, None, None] * np.eye(len(a)) - a, b[None])[:, current]


def exact_loop_gain(design, seed, frequencies):
    """What the sharing loop gain bounds, from the sampled circuit's own frequency response."""
    rng, grid, sharing = np.random.default_rng(seed), design.grid, design.sharing
    lost, lags, delays = _case(design, rng)
    a, inputs, _, current = _sampled(design, rng, lost, lags, delays)
    rated = np.array([dg.rated_current for dg in grid.generators])
    weights = _weights(design, sharing.share_weights, lost, healed=True)
    own, heard = weights.sum(axis=1) / rated**2, weights / np.outer(rated, rated)
    refresh = max(design.timing_of(name).refresh for name in grid.names)
    hold = np.ceil(refresh / grid.control.period - 1e-9)
    age, z = round(grid.max_age / grid.control.period) + hold, np.exp(1j * frequencies)
    z = z[:, None, None]
    trims = (1 + sharing.momentum * (1 - sharing.memory) * z / (z - sharing.memory)) * z / (z - 1)
    driven = inputs[0] + inputs[1] / z + inputs[2] / z**2
    plant = np.linalg.solve(z * np.eye(len(a)) - a, driven)[:, current] * trims
    feedback = np.diag(own) - heard * (1 + z**-age) / 2
    increments = np.linalg.solve(np.eye(len(own)) + plant @ feedback, plant) * (z - 1)
    scaled = increments * np.sqrt(np.outer(own, own))
    return np.linalg.norm(scaled, 2, axis=(1, 2)).max() * (age / 2 + hold)


def _case(design, rng):
    """The generators that are lost, each one's lag in seconds, and its command delay in ticks."""
    grid, count = design.grid, len(design.grid.names)
    lost = rng.permutation(count)[: rng.choice([0, rng.integers(count - 1)])]
    lags = _up_to(rng, np.array([design.timing_of(name).response_time for name in grid.names]))
    longest = design.verification.command_delay / grid.control.period
    return lost, lags, _up_to(rng, np.full(count, longest))


def _up_to(rng, most):
    """All at their most, each at either end, all alike, or each anywhere."""
    count = len(most)
    parts = [1.0, rng.integers(2, size=count), 1 - rng.random() ** 3, rng.random(count)]
    return most * parts[rng.integers(4)]


def _weights(design, values, lost, *, healed):
    """The matrix of link weights without the lost nodes: star-mesh reduced, or simply cut."""
    names = design.grid.names
    weights = np.zeros((len(names), len(names)))
    for (one, other), value in zip(design.links, values, strict=True):
        weights[names.index(one), names.index(other)] = value
    weights += weights.T
    for k in lost:
        if healed and weights[k].any():
            weights += np.outer(weights[k], weights[k]) / weights[k].sum()
        weights[k] = weights[:, k] = 0
        np.fill_diagonal(weights, 0)
    return weights


def _ages(rng, count, oldest):
    """By tick, receiver and sender: all oldest, bursts of loss, a square wave, or at random."""
    ticks = np.arange(_REPEAT)[:, None, None] + rng.integers(2) * rng.integers(9, size=(count,) * 2)
    square = ticks // rng.choice([1, 2, 3, 4, 6, 12]) % 2
    patterns = [0 * ticks + oldest, ticks % (oldest + 1), oldest * square]
    return [*patterns, rng.integers(oldest + 1, size=ticks.shape)][rng.integers(4)]


def _since_renewal(rng, holds):
    """By tick and generator, the age of its own reading."""
    return (np.arange(_REPEAT)[:, None] + rng.integers(holds)) % holds


def _circuit(design, rng):
    """x' = a·x + b·δ at a random corner of the tolerance, and the readings' rows."""
    grid, circuit = design.grid, CircuitModel.of(design.grid)
    tolerance = grid.control.tolerance
    moved = "resistance inductance capacitance line_resistance line_inductance load_power"
    values = vars(circuit).copy()
    for key in moved.split():
        values[key] = values[key] * (1 + tolerance * rng.choice([-1, -1, 1], len(values[key])))
    values["load_conductance"] = values["load_conductance"] / (1 + tolerance * rng.choice([-1, 1]))
    known = design.equilibrium.voltage | (design.equilibrium.bus_voltage or {})
    volts = np.array([known[name] for name in grid.bus_names])
    a, b, _ = linearised(CircuitModel(**values), volts, line_inductance=True)
    voltage, current = circuit.measured.reshape(-1, 2).T
    gains = np.array([design.local_gain(name) for name in grid.names])
    a[:, current] += b * gains[:, 1]
    np.add.at(a.T, voltage, (b * gains[:, 0]).T)
    return a, b * (1 - gains[:, 0]), voltage, current


def _sampled(design, rng, off, lags, delays):
    """x⁺ = a·x + b[0]·δ + b[1]·(δ a tick ago) + b[2]·(δ two ticks ago), and the readings' rows."""
    a, b, voltage, current = _circuit(design, rng)
    period, count = design.grid.control.period, len(lags)
    a[current[off]], a[:, current[off]], b[:, off] = 0, 0, 0
    a[current[off], current[off]] = -1 / period
    if lags.any():
        rates = np.diag(1 / np.maximum(lags, 1e-5 * period))
        a, b = np.block([[a, b], [0 * b.T, -rates]]), np.vstack([0 * b, rates])
    size = len(a)
    whole = np.pad(np.hstack([a, b]), ((0, count), (0, 0))) * period
    tick, inputs = expm(whole)[:size], np.zeros((3, size, count))
    for delay in np.unique(delays):
        ticks, late = min(int(delay), 1), delays == delay
        after = expm(whole * (1 + ticks - delay))[:size, size:] * late
        inputs[ticks] += after
        inputs[ticks + 1] += tick[:, size:] * late - after
    return tick[:, :size], inputs, voltage, current


def _radius(grid, sharing, plant, shares, consensus, ages, held):
    """Runs every unit state through one repeat of the pattern, with the law of the manual."""
    a, inputs, voltage, current = plant
    count, rated = len(shares), np.array([[dg.rated_current] for dg in grid.generators])
    depth, each = ages.max() + held.max() + 1, np.arange(count)
    sizes = [len(a), *np.array([1, 1, 1, 1, depth, ages.max() + 1, held.max() + 1]) * count]
    parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    state, trim, earlier, mean, theta_mean, *histories = parts
    sent, thetas, volts = (history.reshape(-1, *trim.shape) for history in histories)
    for tick in range(_REPEAT):
        sent = np.concatenate([[state[current] / rated], sent[:-1]])
        age, own = ages[tick], sent[held[tick], each]
        heard = sent[age + held[(tick - age) % _REPEAT, each], each]
        step = (np.einsum("ij,ijk->ik", shares, heard) - shares.sum(1)[:, None] * own) / rated
        volts = np.concatenate([[state[voltage]], volts[:-1]])
        p = sharing.voltage_gain * volts[held[tick], each] * consensus.any(1)[:, None]
        p += np.einsum("ij,ijk->ik", consensus, thetas[age, each])
        p -= consensus.sum(1)[:, None] * thetas[0]
        theta_mean = p + sharing.memory * (theta_mean - p)
        thetas = np.concatenate([[thetas[0] + p + sharing.momentum * theta_mean], thetas[:-1]])
        step -= p
        mean = step + sharing.memory * (mean - step)
        new = trim + step + sharing.momentum * mean
        state = a @ state + inputs[0] @ new + inputs[1] @ trim + inputs[2] @ earlier
        trim, earlier = new, trim
    parts = [state, trim, earlier, mean, theta_mean, *sent, *thetas, *volts]
    return float(np.abs(np.linalg.eigvals(np.vstack(parts))).max() ** (1 / _REPEAT))
