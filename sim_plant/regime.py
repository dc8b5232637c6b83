"""The circuit's equations. They are linear until a limit is met or left; call that a regime.

    C V' = I − G V − (load current) − (line currents) − w_I
    L I' = clip(u + offset + k_V V + k_I I) + w_V − R I − V
    τ u' = command − u

Only a converter whose set-point lags has a u; any other has its command in its offset. The state
is all V, all I, the inductive lines' currents, then all u. The inputs are all offsets, the lagging
converters' commands, all w_V, all currents drawn from the buses, then a constant 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .circuit import Circuit, Flags, Floats

# A limit counts as crossed this far beyond it, in rated values, so rounding cannot cross it.
_TOLERANCE = 1e-8
# Constant-power loads are linearised at the nearest of these steps per doubling of power, so a
# load that varies keeps meeting the same few regimes. The solver adds the exact remainder.
_POWER_STEPS = 8


@dataclass
class Conditions:
    """Everything that converters and events set."""

    offset: Floats
    """Each local loop's feedback at zero voltage and current, plus the command unless that lags.
    The commands that lag follow."""
    voltage_gain: Floats
    current_gain: Floats
    connected: Flags
    closed: Flags
    load_current: Floats
    load_power: Floats
    current_disturbance: Floats
    voltage_disturbance: Floats

    @classmethod
    def at_start(cls, circuit: Circuit) -> "Conditions":
        size, lagging = circuit.size, circuit.lagging
        return cls(
            offset=circuit.rated_voltage * np.append(~lagging, np.ones(lagging.sum())),
            voltage_gain=np.zeros(size),
            current_gain=np.zeros(size),
            connected=np.ones(size, bool),
            closed=np.ones_like(circuit.inductive),
            load_current=circuit.load_current.copy(),
            load_power=circuit.load_power.copy(),
            current_disturbance=np.zeros(size),
            voltage_disturbance=np.zeros(size),
        )


class Regime(NamedTuple):
    voltage_gain: Floats
    current_gain: Floats
    connected: Flags
    closed: Flags
    voltage_side: Floats
    """+1 at the upper voltage limit, −1 at the lower, else 0."""
    current_side: Floats
    conductance: Floats
    """Of each bus's loads, with constant power linearised at the rated voltage."""
    bus_side: Floats
    """−1 on a dead bus, where all loads are resistors; +1 on a live one; 0 if they are anyway."""

    @property
    def key(self) -> bytes:
        return b"".join([part.tobytes() for part in self])


class Equations(NamedTuple):
    """storage · x' = system · [x, inputs] on the moving states, while guards · [x, inputs] ≥ 0."""

    storage: Floats
    system: Floats
    moving: Flags
    guards: Floats


def classify(circuit: Circuit, now: Conditions, state: Floats) -> tuple[Regime, Floats, Floats]:
    """The regime, its inputs and the constant power in force. Clips `state` to the limits."""
    size = circuit.size
    voltage, current = state[:size], state[size : 2 * size]
    current[:] = current.clip(circuit.current_min, circuit.current_max) * now.connected
    closed = now.closed[circuit.inductive]
    state[2 * size : 2 * size + len(closed)] *= closed

    target = now.offset[:size].copy()
    target[circuit.lagging] += state[2 * size + len(closed) :]
    demand = target + now.voltage_gain * voltage + now.current_gain * current
    applied = demand.clip(circuit.voltage_min, circuit.voltage_max)
    push = applied + now.voltage_disturbance - circuit.resistance * current - voltage
    at_max = (current >= circuit.current_max) & (push > 0)
    at_min = (current <= circuit.current_min) & (push < 0)

    current_knee, power_knee = circuit.knees
    loaded = (now.load_current > 0) | (now.load_power > 0)
    dead = loaded & (voltage < current_knee)
    drawn = np.where(dead, np.minimum(now.load_current, 0), now.load_current)
    power = np.maximum(now.load_power, 0)
    conductance = circuit.load_conductance + (now.load_current - drawn) / current_knee
    conductance += dead * power / power_knee**2
    power[dead] = 0
    steps = np.round(_POWER_STEPS * np.log2(power[power > 0]))
    conductance[power > 0] -= 2 ** (steps / _POWER_STEPS) / circuit.rated_voltage**2

    regime = Regime(
        now.voltage_gain.copy(),
        now.current_gain.copy(),
        now.connected.copy(),
        now.closed.copy(),
        np.sign(demand - applied),
        now.connected * at_max * 1.0 - now.connected * at_min,
        conductance,
        loaded - 2.0 * dead,
    )
    inputs = [now.offset, now.voltage_disturbance, drawn + now.current_disturbance, [1.0]]
    return regime, np.concatenate(inputs), power


def equations(circuit: Circuit, regime: Regime) -> Equations:
    """Each quantity below is a matrix that gives it from [x, inputs], one row per generator."""
    size, inductive, lagging = circuit.size, circuit.inductive, circuit.lagging
    sizes = [size, size, inductive.sum(), lagging.sum(), size, lagging.sum(), size, size, 1]
    voltage, current, flow, set_point, offset, command, disturbance, drawn, one = np.split(
        np.eye(sum(sizes)), np.cumsum(sizes)[:-1]
    )
    side, held, bus = regime.voltage_side, regime.current_side, regime.bus_side
    demand = offset + _times(regime.voltage_gain, voltage) + _times(regime.current_gain, current)
    demand[lagging] += set_point
    limit = np.where(side > 0, circuit.voltage_max, circuit.voltage_min)
    applied = _times(side == 0, demand) + _times((side != 0) * limit, one)
    push = applied + disturbance - _times(circuit.resistance, current) - voltage
    network = circuit.admittance(regime.closed & ~inductive) + np.diag(regime.conductance)
    incidence = circuit.incidence[:, inductive]
    charge = current - drawn - network @ voltage - incidence @ flow
    drop = incidence.T @ voltage - _times(circuit.line_resistance[inductive], flow)

    def above(quantity: Floats, bound: Floats, where: Flags, rated: Floats | float) -> Floats:
        where = where & np.isfinite(bound)
        scale = np.broadcast_to(1 / rated, size)[where]
        return _times(scale, quantity[where] - _times(bound[where], one)) + _TOLERANCE * one

    volts, amps = circuit.rated_voltage, circuit.rated_current
    free = regime.connected & (held == 0)
    guards = [
        above(_times(bus, voltage), bus * circuit.knees[0], bus != 0, volts),
        above(current, circuit.current_min, free, amps),
        above(-current, -circuit.current_max, free, amps),
        above(_times(held, push), np.zeros(size), held != 0, volts),
        above(demand, circuit.voltage_min, side == 0, volts),
        above(-demand, -circuit.voltage_max, side == 0, volts),
        above(_times(side, demand), side * limit, side != 0, volts),
    ]
    line_inductance, lag = circuit.line_inductance[inductive], circuit.response_time[lagging]
    return Equations(
        np.concatenate([circuit.capacitance, circuit.inductance, line_inductance, lag]),
        np.vstack([charge, push, drop, command - set_point]),
        np.concatenate([np.ones(size, bool), free, regime.closed[inductive], lagging[lagging]]),
        np.vstack(guards),
    )


def _times(factors: Floats | Flags, rows: Floats) -> Floats:
    return factors[:, None] * rows
