"""The circuit's linear equations around an operating point, with algebraic buses eliminated.

    C·V' = (generators' currents) − Y·V − M·i − w      at each bus
    L·i' = Mᵀ·V − R·i                                  in each inductive line

Y holds the loads and the resistive lines, M is the inductive lines' incidence matrix, and w is an
added load current. A bus without a capacitor has C = 0, so its voltage follows from the rest at
once. Where only inductive lines and constant currents meet, it doesn't: there the lines' currents
must sum to the load, and each such junction takes one state away from them.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from ...norm import Array
from .circuit import CircuitModel
from .matrices import Dynamics, laplacian

Flags = NDArray[np.bool_]


def linearised(circuit: CircuitModel, voltage: Array, *, line_inductance: bool) -> Dynamics:
    """The error dynamics around these bus voltages, as rates, with a load input for each bus.

    The states are those of `CircuitModel.measured`, then the voltage of each other bus that has a
    capacitor, then the inductive lines' free currents if `line_inductance` asks for them.
    """
    inductive = (circuit.line_inductance > 0) & line_inductance
    admittance, incidence = _network(circuit, voltage, inductive)
    stored, buses, count = circuit.capacitance > 0, len(voltage), len(circuit.bus_of)
    junctions = _junctions(circuit, voltage, inductive)
    henries = circuit.line_inductance[inductive]
    loops, storage, forced = _line_currents(junctions.T @ incidence, henries)

    bus_state = np.zeros(buses, np.intp)
    bus_state[circuit.bus_of], coil = circuit.measured[0::2], circuit.measured[1::2]
    others = stored & (circuit.generator_count == 0)
    bus_state[others] = coil[-1] + 1 + np.arange(others.sum())
    first_line = coil[-1] + 1 + others.sum()
    size = first_line + len(storage)

    # Each of these gives a quantity from the states and the added loads.
    states, added = np.split(np.eye(size + buses), [size])
    flow = loops @ states[first_line:] - forced @ junctions.T @ added
    drawn = incidence @ flow + added
    volts = states[bus_state] * stored[:, None]
    # The term for the junctions only fixes their common voltage, which drives no loop current.
    pinned = (admittance + junctions @ junctions.T)[np.ix_(~stored, ~stored)]
    volts[~stored] = -np.linalg.solve(pinned, (admittance @ volts + drawn)[~stored])
    charging = -admittance @ volts - drawn
    np.add.at(charging, circuit.bus_of, states[coil])

    rates = np.zeros((size, size + buses))
    rates[bus_state[stored]] = charging[stored] / circuit.capacitance[stored, None]
    drop = volts[circuit.bus_of] + circuit.resistance[:, None] * states[coil]
    rates[coil] = -drop / circuit.inductance[:, None]
    across = incidence.T @ volts - circuit.line_resistance[inductive, None] * flow
    rates[first_line:] = loops.T @ across / storage[:, None]
    b = np.zeros((size, count))
    b[coil, np.arange(count)] = 1 / circuit.inductance
    return Dynamics(rates[:, :size], b, rates[:, size:])


def undamped_bus(circuit: CircuitModel, voltage: Array) -> int | None:
    """A bus without a capacitor whose constant-power load makes its inductive lines unstable."""
    bare = np.flatnonzero(circuit.capacitance == 0)
    admittance, _ = _network(circuit, voltage, circuit.line_inductance > 0)
    values, shapes = np.linalg.eigh(admittance[np.ix_(bare, bare)])
    if not len(bare) or values[0] >= -1e-12 * np.abs(circuit.line_admittance).max():
        return None
    return int(bare[np.argmax(np.abs(shapes[:, 0]) * circuit.demand.power[bare])])


def _network(circuit: CircuitModel, voltage: Array, inductive: Flags) -> tuple[Array, Array]:
    """Y and M."""
    ends, buses = circuit.line_ends[inductive], len(voltage)
    incidence = np.zeros((buses, len(ends)))
    incidence[ends.T, np.arange(len(ends))] = [[1], [-1]]
    lines = laplacian(buses, ends, 1 / circuit.line_resistance[inductive])
    return circuit.demand.slope(voltage) - lines, incidence


def _junctions(circuit: CircuitModel, voltage: Array, inductive: Flags) -> Array:
    """A column of ones for each group of buses whose only ways out are inductive lines."""
    ends = circuit.line_ends[~inductive]
    _, group = connected_components(laplacian(len(voltage), ends, np.ones(len(ends))))
    shunt = circuit.load_conductance - circuit.demand.power / voltage**2
    grounded = group[(circuit.capacitance > 0) | (shunt != 0)]
    return (group[:, None] == np.setdiff1d(group, grounded)).astype(float)


def _line_currents(cuts: Array, henries: Array) -> tuple[Array, Array, Array]:
    """The lines' currents that keep `cuts`·i = 0, the inductance of each, and those for a unit cut.

    The last ones store no flux in the first, so a step of the load leaves the states as they are.
    """
    if not len(cuts):
        return np.eye(len(henries)), henries, cuts.T
    root = np.sqrt(henries / henries.mean())
    loops = null_space(cuts / root) / root[:, None]
    forced = np.linalg.pinv(cuts / root) / root[:, None]
    return loops, np.full(loops.shape[1], henries.mean()), forced
