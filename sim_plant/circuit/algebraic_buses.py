"""Finds the voltages of the buses without a capacitor, just after something has changed."""

import numpy as np

from ...configs.errors import GridloopError
from .conditions import Conditions
from .loads import ZONE_EDGES, BusLoads, bus_loads, zones_at
from .topology import BusTopology
from .true_values import Floats, TrueCircuit

# All three are fractions of the rated voltage.
_LONGEST_STEP = 0.05
"""Newton's steps are kept this short, so that they cannot skip the nearest solution."""
_CONVERGED = 1e-7
"""After a Newton step this short, what is left is of the order of its square."""
_EDGE_TOLERANCE = 1e-9
"""A voltage leaves its zone only this far beyond the edge, so rounding cannot move it."""


def settle_algebraic_buses(
    circuit: TrueCircuit, topology: BusTopology, now: Conditions, state: Floats
) -> BusLoads:
    """Make `state` obey Kirchhoff's current law, in place, and return the loads that hold there.

    Constant power allows several solutions. Newton's method goes downhill from the voltages in
    `state` to a stable one, as the buses would if they had a vanishing capacitance. Where
    inductive lines carry a current that nothing can take, their currents jump and conserve flux.
    """
    volts, algebraic = circuit.rated_voltage, topology.algebraic
    voltage, flow = state[: circuit.bus_count], state[circuit.flows]
    live = topology.live_lines[circuit.inductive]
    incidence = circuit.incidence[:, circuit.inductive] * live
    inductance = circuit.line_inductance[circuit.inductive]
    resistance = circuit.line_resistance[circuit.inductive]
    line_conductance = (topology.live_lines & ~circuit.inductive) / circuit.line_resistance
    zones = zones_at(circuit, voltage)
    loads = bus_loads(circuit, topology, now, zones)
    step = np.zeros_like(voltage)

    for _ in range(500 + 10 * circuit.bus_count):
        cutsets = topology.cutsets(loads.conductance)
        crossing = cutsets.T @ incidence
        inverse_inductance = (crossing / inductance) @ crossing.T
        excess = crossing @ flow + cutsets.T @ loads.current
        flow -= np.linalg.solve(inverse_inductance, excess) @ crossing / inductance

        drawn, slope = loads.conductance * voltage + loads.current, loads.conductance.copy()
        nonlinear = np.zeros_like(algebraic)
        if power := loads.power:
            drawn[power.buses] += power.remainder(voltage[power.buses])
            slope[power.buses] += power.slope(voltage[power.buses])
            nonlinear[power.buses] = True
        drawn += incidence @ flow
        drawn += circuit.incidence @ (voltage @ circuit.incidence * line_conductance)
        # A cutset's common voltage is left out of the Newton step. It is then set to the value
        # at which the sum of its lines' currents stays constant.
        jacobian = topology.admittance + np.diag(slope) + cutsets @ cutsets.T
        step[algebraic], stable = _downhill(jacobian[algebraic][:, algebraic], -drawn[algebraic])
        rise = ((voltage + step) @ incidence - resistance * flow) / inductance
        step -= cutsets @ np.linalg.solve(inverse_inductance, crossing @ rise)

        length = np.abs(step[nonlinear]).max(initial=0.0) / volts
        step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
        edge = np.where(step > 0, loads.highest, loads.lowest)
        beyond = np.sign(step) * (voltage + step - np.where(step, edge, 0))
        leaving = np.flatnonzero(beyond > _EDGE_TOLERANCE * volts)
        if leaving.size:
            fractions = (edge - voltage)[leaving] / step[leaving]
            first = leaving[fractions.argmin()]
            voltage += max(fractions.min(), 0.0) * step
            side = "right" if step[first] > 0 else "left"
            zones[first] = (ZONE_EDGES * volts).searchsorted(edge[first], side)
            loads = bus_loads(circuit, topology, now, zones)
        else:
            voltage += step
            if stable and length < _CONVERGED:
                return loads
    worst = circuit.bus_names[int(np.abs(step).argmax())]
    raise GridloopError(
        f"the simulator finds no voltage for bus {worst!r}, which has no capacitor. Give the bus "
        "a 'capacitance'."
    )


def _downhill(jacobian: Floats, surplus: Floats) -> tuple[Floats, bool]:
    """Newton's step, and whether the point is stable. The step leads away from an unstable one."""
    try:
        np.linalg.cholesky(jacobian)
        return np.linalg.solve(jacobian, surplus), True
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(jacobian)
        return vectors @ (surplus @ vectors / np.maximum(np.abs(values), 1e-30)), False
