"""The circuit's equations. They are linear until a limit is met or left; call that a regime.

    C V' = (generators' I) − G V − (load current) − (line currents) − w_I
    L I' = clip(u + offset + k_V V + k_I I) + w_V − R I − V
    τ u' = command − u

Only a converter whose set-point lags has a u; any other has its command in its offset. The state
x is all V, all I, the inductive lines' currents, then all u. The inputs are all offsets, the
lagging converters' commands, all w_V, all currents drawn from the buses, then a constant 1.
"""

from typing import NamedTuple

import numpy as np

from .algebraic_buses import settle_algebraic_buses
from .conditions import Conditions
from .loads import ConstantPower, bus_loads, zones_at
from .topology import BusTopology
from .true_values import Flags, Floats, TrueCircuit

# A limit counts as crossed this far beyond it, in rated values, so rounding cannot cross it.
_TOLERANCE = 1e-8


class Regime(NamedTuple):
    """All that the linear equations depend on, apart from the circuit and the inputs."""

    voltage_gain: Floats
    current_gain: Floats
    connected: Flags
    closed: Flags
    current_min: Floats
    current_max: Floats
    voltage_side: Floats
    """For each converter: +1 at its upper voltage limit, −1 at its lower one, else 0."""
    current_side: Floats
    """The same for its current limits."""
    conductance: Floats
    """Of each bus's loads, which have this form from `bus_lowest` to `bus_highest` volts."""
    bus_lowest: Floats
    bus_highest: Floats

    @property
    def key(self) -> bytes:
        """Bytes that are equal for equal regimes."""
        return b"".join([part.tobytes() for part in self])


class Equations(NamedTuple):
    """storage · x' = system · [x, inputs] on the moving states, while guards · [x, inputs] ≥ 0.

    The other states are held still, except the voltages of algebraic buses, whose storage is 0.
    """

    storage: Floats
    system: Floats
    moving: Flags
    guards: Floats


def classify(
    circuit: TrueCircuit, topology: BusTopology, now: Conditions, state: Floats
) -> tuple[Regime, Floats, ConstantPower | None]:
    """The regime, its inputs and the constant power in force.

    `state` is changed in place to one that the limits and Kirchhoff's current law allow.
    """
    bus_voltage, current = state[: circuit.bus_count], state[circuit.currents]
    current[:] = current.clip(now.current_min, now.current_max) * now.connected
    state[circuit.flows] *= topology.live_lines[circuit.inductive]
    bus_voltage[~topology.powered] = 0.0
    if topology.has_algebraic:
        loads = settle_algebraic_buses(circuit, topology, now, state)
    else:
        loads = bus_loads(circuit, topology, now, zones_at(circuit, bus_voltage))

    voltage, target = bus_voltage[circuit.bus], now.offset[: circuit.generator_count].copy()
    target[circuit.lagging] += state[circuit.flows.stop :]
    demand = target + now.voltage_gain * voltage + now.current_gain * current
    applied = demand.clip(circuit.voltage_min, circuit.voltage_max)
    push = applied + now.voltage_disturbance - circuit.resistance * current - voltage
    at_max = (current >= now.current_max) & (push > 0)
    at_min = (current <= now.current_min) & (push < 0)

    regime = Regime(
        now.voltage_gain,
        now.current_gain,
        now.connected,
        now.closed,
        now.current_min,
        now.current_max,
        np.sign(demand - applied),
        now.connected * at_max * 1.0 - now.connected * at_min,
        loads.conductance,
        loads.lowest,
        loads.highest,
    )
    inputs = [now.offset, now.voltage_disturbance, loads.current + now.current_disturbance, [1.0]]
    return regime, np.concatenate(inputs), loads.power


def equations(circuit: TrueCircuit, topology: BusTopology, regime: Regime) -> Equations:
    """The regime's equations. Each quantity below is a matrix that gives it from [x, inputs]."""
    buses, count = circuit.bus_count, circuit.generator_count
    inductive, lagging = circuit.inductive, circuit.lagging
    sizes = [buses, count, inductive.sum(), lagging.sum(), count, lagging.sum(), count, buses, 1]
    bus_voltage, current, flow, set_point, offset, command, disturbance, drawn, one = np.split(
        np.eye(sum(sizes)), np.cumsum(sizes)[:-1]
    )
    voltage, side, held = bus_voltage[circuit.bus], regime.voltage_side, regime.current_side
    demand = offset + _times(regime.voltage_gain, voltage) + _times(regime.current_gain, current)
    demand[lagging] += set_point
    limit = np.where(side > 0, circuit.voltage_max, circuit.voltage_min)
    applied = _times(side == 0, demand) + _times((side != 0) * limit, one)
    push = applied + disturbance - _times(circuit.resistance, current) - voltage
    supplied = np.zeros_like(drawn)
    supplied[circuit.bus, buses + np.arange(count)] = 1
    admittance = topology.admittance + np.diag(regime.conductance)
    incidence = circuit.incidence[:, inductive]
    charge = supplied - drawn - admittance @ bus_voltage - incidence @ flow
    drop = incidence.T @ bus_voltage - _times(circuit.line_resistance[inductive], flow)

    def above(quantity: Floats, bound: Floats, where: Flags, rated: Floats | float) -> Floats:
        where = where & np.isfinite(bound)
        scale = np.broadcast_to(1 / rated, len(where))[where]
        return _times(scale, quantity[where] - _times(bound[where], one)) + _TOLERANCE * one

    volts, amps = circuit.rated_voltage, circuit.rated_current
    free = regime.connected & (held == 0)
    guards = [
        above(bus_voltage, regime.bus_lowest, topology.powered, volts),
        above(-bus_voltage, -regime.bus_highest, topology.powered, volts),
        above(current, regime.current_min, free, amps),
        above(-current, -regime.current_max, free, amps),
        above(_times(held, push), np.zeros(count), held != 0, volts),
        above(demand, circuit.voltage_min, side == 0, volts),
        above(-demand, -circuit.voltage_max, side == 0, volts),
        above(_times(side, demand), side * limit, side != 0, volts),
    ]
    line_inductance, lag = circuit.line_inductance[inductive], circuit.response_time[lagging]
    moving = [circuit.has_capacitor, free, topology.live_lines[inductive], lagging[lagging]]
    return Equations(
        np.concatenate([circuit.capacitance, circuit.inductance, line_inductance, lag]),
        np.vstack([charge, push, drop, command - set_point]),
        np.concatenate(moving),
        np.vstack(guards),
    )


def _times(factors: Floats | Flags, rows: Floats) -> Floats:
    return factors[:, None] * rows
