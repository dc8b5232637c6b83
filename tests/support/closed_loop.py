"""The real control law around a circuit written apart from the design's own model."""

import random
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from gridloop.configs.designs.set_points import voltage_limit
from gridloop.runtime import DesignedLaw, Output

SLOTS = 4


class Run(NamedTuple):
    time: np.ndarray
    voltage: np.ndarray
    share: np.ndarray
    command: np.ndarray

    def spread(self, members=slice(None)):
        """Between the highest and the lowest share, in points."""
        return 100 * np.ptp(self.share[:, members], axis=1)

    def settled(self, points):
        """When the shares last differed by more than this."""
        return self.time[self.spread() > points].max(initial=0.0)


def circuit(design, *, gain_in_place, off=(), grid=None):
    """x' = A x + B command + E load + constant, for absolute V1, I1, V2, …"""
    grid, names = grid or design.grid, design.grid.names
    size = 2 * len(names)
    a, b, e = np.zeros((size, size)), np.zeros((size, len(names))), np.zeros((size, len(names)))
    constant = np.zeros(size)
    for k, dg in enumerate(grid.generators):
        v, i, part = 2 * k, 2 * k + 1, dg.circuit
        a[v, v] = -1 / (dg.load.resistance or np.inf) / part.capacitance
        e[v, k], constant[v] = -1 / part.capacitance, -dg.load.current / part.capacitance
        if dg.name in off:
            a[i, i] = -1e6
            continue
        a[v, i], a[i, v] = 1 / part.capacitance, -1 / part.inductance
        a[i, i], b[i, k] = -part.resistance / part.inductance, 1 / part.inductance
        for other, gain in design.gain[dg.name].items():
            if gain_in_place(dg.name, other):
                j = 2 * names.index(other)
                a[i, j : j + 2] += np.array(gain) / part.inductance
                constant[i] -= np.dot(gain, design.operating_point(other)) / part.inductance
    for line in grid.lines:
        for here, there in (line.between, line.between[::-1]):
            rate = 1 / (line.resistance * grid.generator(here).circuit.capacitance)
            a[2 * names.index(here), 2 * names.index(here)] -= rate
            a[2 * names.index(here), 2 * names.index(there)] += rate
    return a, b, e, constant


def with_lags(a, b, constant, lags):
    """The circuit with one more state for each converter: the set-point that it has reached."""
    rates, count = 1 / np.maximum(lags, 1e-9), len(lags)
    a = np.block([[a, b], [np.zeros((count, len(a))), -np.diag(rates)]])
    return a, np.vstack([0 * b, np.diag(rates)]), np.pad(constant, (0, count))


def simulate(
    design, added, seconds, *, seed=None, age=None, cut=(), off=(), slow=None, step=0, truth=None
):
    """From the equilibrium, with the loads `added` (name: amperes) at time zero.

    Without a seed all nodes tick together, act after half a period and hear messages a tick old.
    With one, each has its own phase, and delays and ages (0 to 2 ticks) are drawn. `age(tick)`
    overrides the ages. The links `cut` carry nothing, and the generators `off` have tripped.
    `slow` gives each generator's true (refresh, lag), `step` the sensors' resolution in volts and
    amps, and `truth` the grid as it really is.
    """
    grid, names, rng = design.grid, design.grid.names, random.Random(seed)
    in_converter = grid.control.local_loop == "converter"
    a, b, e, constant = circuit(
        design, gain_in_place=lambda i, j: in_converter and i == j, off=off, grid=truth
    )
    constant += e @ [added.get(name, 0.0) for name in names]
    state = np.array([design.operating_point(name) for name in names]).ravel()
    command = np.array([design.equilibrium.command[name] for name in names])
    refresh, lags = np.array([(slow or {}).get(name, (0.0, 0.0)) for name in names]).T
    if lags.any():
        a, b, constant = with_lags(a, b, constant, lags)
        state = np.append(state, command)
    whole = np.pad(np.column_stack([a, b, constant]), ((0, len(names) + 1), (0, 0)))
    advance = expm(whole * grid.control.period / SLOTS)[: len(a)]
    size = 2 * len(names)
    readings = state[:size].reshape(-1, 2).copy()
    renewal = refresh * [random.Random(f"{seed} {name}").random() for name in names]
    rated = np.array([dg.rated_current for dg in grid.generators])
    laws = {name: DesignedLaw(design, name) for name in names if name not in off}
    silent = {frozenset(link) for link in cut}
    heard = {
        name: [o for o in design.neighbours(name) if o in laws and {name, o} not in silent]
        for name in laws
    }
    phase = {name: 0 if seed is None else rng.randrange(SLOTS) for name in laws}
    age = age or (lambda _: 1 if seed is None else rng.randrange(3))

    def output(name):
        k = names.index(name)
        volts, amps = (step * np.rint(readings[k] / step) if step else readings[k]).tolist()
        law = laws[name]
        return Output(volts, amps, amps / rated[k] + law.limit.share_offset, law.consensus)

    sent = {name: deque([output(name)] * 50, 50) for name in laws}
    due, rows = {}, []
    for slot in range(round(seconds / grid.control.period) * SLOTS + 1):
        time = slot / SLOTS * grid.control.period
        renewed = renewal <= time
        readings[renewed] = state[:size].reshape(-1, 2)[renewed]
        renewal += refresh * renewed
        if slot % SLOTS == 0:
            rows.append((time, state[0:size:2], state[1:size:2] / rated, command.copy()))
        ticking = [name for name in laws if slot % SLOTS == phase[name]]
        for name in ticking:
            sent[name].appendleft(output(name))
        for name in ticking:
            messages = {other: sent[other][age(slot // SLOTS)] for other in heard[name]}
            delay = SLOTS // 2 if seed is None else rng.randrange(SLOTS + 1)
            own = sent[name][0]
            own = own._replace(share=own.current / rated[names.index(name)])
            wanted = laws[name].decide(own, messages)
            due.setdefault(slot + delay, []).append((names.index(name), wanted))
        for index, wanted in due.pop(slot, ()):
            command[index] = wanted
        state = advance @ np.concatenate([state, command, [1.0]])
    return Run(*map(np.array, zip(*rows, strict=True)))


def shareable_step(design, generator, seconds, seed):
    """The amperes and the run of a load step of half this generator's rating, or of less where a
    bus would end near its voltage limit, at which sharing gives way."""
    rating, amperes = design.grid.rating, generator.rated_current / 2
    while True:
        run = simulate(design, {generator.name: amperes}, seconds, seed=seed)
        if abs(run.voltage[-1] - rating.voltage).max() < 0.97 * voltage_limit(rating, outage=False):
            return amperes, run
        amperes *= 0.7
