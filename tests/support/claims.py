"""Seeded grids, and a search for counter-examples to what their designs state.

The circuit and the law are written here anew from the manual, and use nothing of `design/`. Losses
and trips run on the simulator with the real nodes, in one process and with no sockets.
"""

import math
import random
import re

import numpy as np
from scipy.linalg import expm
from scipy.optimize import differential_evolution

from gridloop.testbed import Testbed

_SLOTS = 23
_STEP = 0.75


def claim_grid(seed):
    """2 to 5 generators. Half of the grids have filters with a damping ratio of 0.3 to 3%."""
    rng = random.Random(f"claims {seed}")

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    count, voltage, amperes = rng.choice([2, 2, 3, 3, 4, 5]), rng.choice([24, 48, 400]), 15
    base, period = voltage / amperes, rng.choice([0.01, 0.02, 0.02, 0.05])
    light, slow, mixed = seed % 2, rng.random() < 0.35, rng.random() < 0.35
    ring, surge = between(300, 3000), base * between(0.05, 0.6)
    loss = 2 * surge * (between(0.003, 0.03) if light else between(0.03, 0.3))
    line, share, scatter = base * between(0.01, 0.12), rng.uniform(0.2, 0.6), rng.choice([1, 1.3])
    supplies = mixed and rng.random() < 0.4
    in_converter = not supplies and rng.random() < 0.3
    text = [
        f'name = "claims-{seed}"\n[grid]\nvoltage = {voltage}\n[control]\nperiod = {period}',
        f"max_age = {period * rng.choice([2, 3, 5]):g}",
        f"tolerance = {rng.choice([0, 0, 0.05, 0.1, 0.2])}",
        f'local_loop = "{"converter" if in_converter else "node"}"',
    ]
    names, total = [f"g{k}" for k in range(count)], 0.0
    for name in names:
        rated = amperes * between(0.6, 1.7)
        omega, ohms = ring * between(1 / scatter, scatter), surge * between(1 / scatter, scatter)
        load, total = share * rated * rng.uniform(0.8, 1.2) * (1 - 0.6 * mixed), total + rated
        text.append(f'[[dg]]\nname = "{name}"\nrated_current = {rated:.4g}')
        stage = (
            f"resistance = {loss * between(0.8, 1.25):.4g}, capacitance = {1 / ohms / omega:.4g}"
        )
        if supplies and name != "g0":
            limit = rated * rng.uniform(0.8, 1.5)
            text.append(
                f"supply = {{ {stage}, time_constant = 0.002, current_limit = {limit:.4g} }}"
            )
        else:
            text.append(f"filter = {{ {stage}, inductance = {ohms / omega:.4g} }}")
            if mixed and rng.random() < 0.4:
                charge = rng.choice([0.1, 0.3, 0.5, 0.8, 0.95])
                text.append(f"battery = {{ capacity = 40.0, charge = {charge} }}")
        resistive = rng.random() < (0.2 if light else 0.7)
        kind = f"resistance = {voltage / load:.4g}" if resistive else f"current = {load:.4g}"
        text.append(f"load = {{ {kind} }}")
        if mixed and rng.random() < 0.3:
            limit = rng.choice(
                [
                    f"over_current = {rated * rng.uniform(0.7, 1.5):.4g}",
                    f"command_max = {voltage * rng.uniform(1.04, 1.1):.4g}",
                    f"under_voltage = {voltage * rng.uniform(0.8, 0.95):.4g}",
                ]
            )
            text.append(f"limits = {{ {limit} }}")
        if slow:
            refresh = period * rng.choice([0, 1, 2, rng.uniform(0.5, 4)])
            lag = period * rng.choice([0, 3, between(0.3, 20)])
            text.append(f"device = {{ refresh = {refresh:.4g}, response_time = {lag:.4g} }}")
    if mixed:
        names.append("far")
        text.append(f'[[bus]]\nname = "far"\ncapacitance = {between(0.3, 2) / surge / ring:.4g}')
        ohms, watts = voltage / (0.6 * share * total), voltage * share * total
        text.append(
            f"load = {{ resistance = {ohms:.4g}, power = {rng.choice([0, 0.1]) * watts:.4g} }}"
        )
        text.append(f"pv = {{ power = {rng.choice([0, 0, 0.5, 1.4]) * watts:.4g} }}")
    henries = rng.choice([0, 0, between(5e-5, 6e-4)])
    for place, name in enumerate(names[1:], 1):
        ohms = line * between(0.6, 1.6) / (2 if name == "far" else 1)
        text.append(f'[[line]]\nbetween = ["{rng.choice(names[:place])}", "{name}"]')
        text.append(f"resistance = {ohms:.4g}\ninductance = {ohms * henries:.4g}")
    return "\n".join(text) + "\n"


class Model:
    """A design's linear loop, for a grid whose buses all have a capacitor."""

    def __init__(self, design):
        self.design, grid = design, design.grid
        self.grid, self.period, self.count = grid, grid.control.period, len(grid.names)
        self.bus = grid.bus_index()
        self.at = np.array([self.bus[name] for name in grid.names])
        self.buses = len(grid.bus_names)
        self.currents = self.buses + np.arange(self.count)
        self.rated = np.array([each.rated_current for each in grid.generators])
        self.refresh, self.lag = np.array(
            [(t.refresh, t.response_time) for t in map(design.timing_of, grid.names)]
        ).T
        own = np.array([design.local_gain(name) for name in grid.names])
        self.trim_gain, in_node = 1 - own[:, 0], grid.control.local_loop == "node"
        self.in_node, self.in_converter = own * in_node, own * (not in_node)
        assert all(set(row) <= {name} for name, row in design.gain.items())
        self.a, self.b = np.zeros((2, self.count, self.count))
        weights = design.sharing.share_weights, design.sharing.consensus_weights
        for link, a, b in zip(design.links, *weights, strict=True):
            i, j = map(grid.names.index, link)
            self.a[i, j] = self.a[j, i] = a
            self.b[i, j] = self.b[j, i] = b
        self.oldest = round(grid.max_age / self.period)
        self.value_count = 5 * self.count + 3 * len(grid.buses) + 2 * len(grid.lines)

    def rates(self, off, lags):
        """x' = rates·(x, commands, added loads), with each value `off` by so many tolerances."""
        grid, count, buses = self.grid, self.count, self.buses
        factors = iter(1 + grid.control.tolerance * np.asarray(off))
        size = buses + 2 * count + len(grid.lines)
        rates, farads = np.zeros((size, size + count + buses)), np.zeros(buses)
        rest = self.design.equilibrium.voltage | (self.design.equilibrium.bus_voltage or {})
        for part in (*grid.generators, *grid.buses):
            v, stage = self.bus[part.name], getattr(part, "circuit", part)
            farads[v] += stage.capacitance * next(factors)
            rates[v, v] -= 1 / ((part.load.resistance or math.inf) * next(factors))
            rates[v, v] += (part.load.power * next(factors) - part.pv.power) / rest[part.name] ** 2
        for k, generator in enumerate(grid.generators):
            v, i, reached = self.at[k], buses + k, buses + count + k
            rates[v, i] = 1
            rates[i, v] = self.in_converter[k, 0] - 1
            rates[i, i] = self.in_converter[k, 1] - generator.circuit.resistance * next(factors)
            lagging = lags[k] > 1e-7
            rates[i, reached if lagging else size + k] = 1
            rates[i] /= generator.circuit.inductance * next(factors)
            rates[reached, [reached, size + k]] = np.array([-1, 1]) / (lags[k] if lagging else 1e-4)
        for flow, line in enumerate(grid.lines, buses + 2 * count):
            ends, sign = [self.bus[name] for name in line.between], np.array([1, -1])
            ohms, henries = line.resistance * next(factors), line.inductance * next(factors)
            rates[flow, flow] = -ohms / henries if henries else -1e4
            if henries:
                rates[flow, ends], rates[ends, flow] = sign / henries, -sign
            else:
                rates[np.ix_(ends, ends)] -= np.outer(sign, sign) / ohms
        rates[:buses, -buses:] = -np.eye(buses)
        rates[:buses] /= farads[:, None]
        return np.vstack([rates, np.zeros((count + buses, len(rates.T)))])

    def law(self, state, volts, amperes, weights, heard=None):
        """A tick: the next state, the message and the commands. Each column is a case."""
        sharing, rated = self.design.sharing, self.rated[:, None]
        trim, theta, trim_mean, theta_mean, filtered = state
        share = amperes / rated + (1 - weights) * filtered
        their_share, their_theta = (share, theta) if heard is None else heard
        p = sharing.voltage_gain * volts - self.b.sum(1)[:, None] * theta + self.b @ their_theta
        q = (self.a @ their_share - self.a.sum(1)[:, None] * share) / rated - p
        trim_mean = q + sharing.memory * (trim_mean - q)
        theta_mean = p + sharing.memory * (theta_mean - p)
        trim = trim + q + sharing.momentum * trim_mean
        command = self.trim_gain[:, None] * trim
        command = command + self.in_node[:, :1] * volts + self.in_node[:, 1:] * amperes
        filtered = filtered + sharing.weight_rate * (share - filtered)
        moved = trim, theta + p + sharing.momentum * theta_mean, trim_mean, theta_mean, filtered
        return np.array(moved), np.array([share, theta]), command

    def poles(self, off, lags, delay, age, weights):
        """Of the loop with fresh readings, without the mode in which all θ shift alike."""
        rates, count = self.rates(off, lags), self.count
        size = len(rates) - count - self.buses
        early, late = (expm(rates * self.period * part)[:size] for part in (delay, 1 - delay))
        each = np.eye(size + count * (6 + 2 * age))
        x, acting, state, stored = np.split(each, [size, size + count, size + 6 * count])
        stored = stored.reshape(age, 2, count, len(each))
        state, sent, command = self.law(
            state.reshape(5, count, -1),
            x[self.at],
            x[self.currents],
            weights[:, None],
            stored[-1] if age else None,
        )
        x = early[:, : size + count] @ np.vstack([x, acting])
        x = late[:, : size + count] @ np.vstack([x, command])
        rest = [part.reshape(-1, len(each)) for part in (state, sent, stored)]
        poles = np.linalg.eigvals(np.vstack([x, command, *rest])[: len(each)])
        return np.delete(poles, np.abs(poles - 1).argmin())

    def spreads(self, rng, ticks, off, lags, weights, cases=48):
        """The shares' largest spread in points in each tick, for test steps with random timing.

        The second result is the largest change of a share from one tick to the next.
        """
        rates, count = self.rates(off, lags), self.count
        step, size = expm(rates * self.period / _SLOTS), len(rates) - count - self.buses
        x, case = np.zeros((len(rates), cases)), np.arange(cases)
        bus, instant = case % self.buses, rng.integers(_SLOTS, size=cases)
        amperes = _STEP * np.append(self.rated, self.rated.mean())[np.minimum(bus, count)]
        delay = rng.integers(_SLOTS + 1, size=cases) * (case % 4 > 0)
        part = np.where(case % 3 == 2, rng.uniform(size=(count, cases)), 1)
        refresh = np.maximum(self.refresh[:, None] * part / self.period * _SLOTS, 1)
        due = refresh * rng.uniform(size=(count, cases)) * (refresh > 1)
        read = np.zeros((2, count, cases))
        state, heard = np.zeros((5, count, cases)), np.zeros((2, count, cases))
        commands, rows = slice(size, size + count), np.array([self.at, self.currents])
        holds, landing, spreads, moves = self.refresh.any(), delay == np.c_[: _SLOTS + 1], [], []
        for tick in range(ticks):
            state, heard, command = self.law(state, *read, weights, heard)
            seen, before = [], x[self.currents]
            for slot in range(_SLOTS):
                if not tick:
                    x[size + count + bus, case] = amperes * (slot >= instant)
                np.copyto(x[commands], command, where=landing[slot])
                x = step @ x
                if holds:
                    renewed = due <= tick * _SLOTS + slot + 1
                    np.copyto(read, x[rows], where=renewed)
                    due += refresh * renewed
                seen.append(x[self.currents])
            x[commands], read = command, read if holds else x[rows]
            spreads.append(100 * np.ptp(np.array(seen) / self.rated[:, None], axis=1).max())
            moves.append(np.abs((seen[-1] - before) / self.rated[:, None]).max())
            if not spreads[-1] < 1e9:
                return np.full((2, ticks), np.inf)
        return np.array([spreads, moves])


def unstable_case(design, weight_range=(1, 1), trials=500):
    """Words for a plant, lags, command delay, message age and weights that are unstable."""
    model, (lowest, highest) = Model(design), weight_range
    count = model.count

    def case(point):
        point = np.clip(point, 0, 1)
        off, lag, weight, (delay, age) = np.split(point, [-2 * count - 2, -count - 2, -2])
        weights = lowest * (highest / lowest) ** weight
        return 2 * off - 1, model.lag * lag**2, delay, round(age * model.oldest), weights

    def damping(point):
        poles = model.poles(*case(point))
        return ((1 - np.abs(poles)) / np.abs(1 - poles)).min()

    # Points beyond the range count as its ends, which are often the worst.
    size, rng = model.value_count + 2 * count + 2, np.random.default_rng(1)
    first = rng.uniform(-0.3, 1.3, (trials // 2, size))
    first[:, -2] = rng.uniform(-0.05, 1.05, len(first))
    first = first[np.argsort([damping(point) for point in first])[:10]]
    found = differential_evolution(
        damping, [(-0.3, 1.3)] * size, maxiter=trials // 20, init=first, polish=False, tol=0, seed=1
    )
    if found.fun > 0:
        return None
    *_, delay, age, weights = worst = case(found.x)
    radius = np.abs(model.poles(*worst)).max()
    return f"radius {radius:.4f} at delay {delay:.3f}, age {age}, weights {weights.round(2)}"


def growing_case(design, weight_range=(1, 1)):
    """The same with held readings, in time, on a few random plants."""
    model, rng = Model(design), np.random.default_rng(2)
    ticks = min(round(1.5 * design.verification.fine_settling_time / model.period) + 200, 1000)
    for lag in (0, 1) if model.refresh.any() else ():
        off = rng.choice([-1, 1], model.value_count)
        weights = rng.choice(weight_range, (model.count, 48))
        moves = model.spreads(rng, ticks, off, lag * model.lag, weights)[1]
        _, second, _, last = (each.max() for each in np.array_split(moves, 4))
        if last == np.inf or last > max(1.5 * second, 1e-6):
            return f"with held readings, a swing grows from {second:.2g} to {last:.2g}"
    return None


def late_step(design):
    """Words for a test step that leaves the shares apart after a stated time."""
    model, figures, rng = Model(design), design.verification, np.random.default_rng(3)
    ticks = round(1.3 * figures.fine_settling_time / model.period) + 30
    for lag in (1, 0) if model.lag.any() else (1,):
        spread = model.spreads(rng, ticks, np.zeros(model.value_count), lag * model.lag, 1.0)[0]
        for band, stated in (1, figures.settling_time), (0.1, figures.fine_settling_time):
            # A tick that ends at the stated time may have begun with the step.
            if (late := spread[math.ceil(stated / model.period + 1e-6) :].max()) > band:
                return f"{late:.3g} points apart after the {stated:.3g} s for {band:g}"
    return None


def tripping_step(design, seed):
    """Words for a trip of the real nodes in a test step, unless the design warns of one."""
    if any("A load step" in note for note in design.notes):
        return None
    generator = design.grid.generators[seed % len(design.grid.names)]
    with Testbed(design.grid, design, seed=seed) as bed:
        bed.inject("load", dg=generator.name, add_current=_STEP * generator.rated_current)
        bed.run(min(design.verification.settling_time + 1.5, 10))
        return next((trip.text for trip in bed.trips), None)


def failed_loss(design, seed):
    """Words for a loss that the design doesn't name, and after which the rest fail."""
    grid, note = design.grid, design.single_loss_note
    named = re.findall(r"(g\d) \(", note)
    limit = max(grid.rating.voltage_band, 0.05) + 0.045 + 0.002
    for place, name in enumerate(grid.names):
        if name in named:
            continue
        with Testbed(grid, design, seed=seed) as bed:
            bed.inject(("unplug", "node_crash")[(seed // 2 + place) % 2], dg=name)
            record = bed.run(min(4 + 2 * design.verification.fine_settling_time, 20))
            trips = [trip.text for trip in bed.trips if not trip.text.startswith(name)]
        volts = [*record.voltage[-1], *(each[-1] for each in record.bus_voltage.values())]
        if any("own bus" in each for each in design.notes):
            del volts[place]
        off = np.abs(np.array(volts) / grid.rating.voltage - 1).max()
        share = np.abs(record.current[-1] / [each.rated_current for each in grid.generators]).max()
        if trips or share > 1.01 or off > limit:
            return f"without {name}: {trips}, a share of {share:.0%}, a bus {off:.1%} off"
    return None


def counter_examples(design, seed):
    """For each claim that the design makes, words for a counter-example, or None."""
    found = {
        "tolerance, lags and delays": unstable_case(design) or growing_case(design),
        "settling time": late_step(design) or tripping_step(design, seed),
        "one loss": failed_loss(design, seed),
    }
    if weights := design.weight_range:
        found["weights"] = unstable_case(design, weights) or growing_case(design, weights)
    return found
