"""The load flow that a run starts from."""

import numpy as np

from .conditions import Conditions
from .loads import CURRENT_KNEE, CURTAIL_END, curtailment_slope, pv_current
from .topology import BusTopology
from .true_values import Floats, TrueCircuit


def steady_state(circuit: TrueCircuit, topology: BusTopology, now: Conditions) -> Floats:
    """The state at rest, with every line closed and every command at the rated voltage.

    Each bus's net current, plus `slope` times its voltage, rises with that voltage. So the
    iteration falls steadily to the highest solution, even with limits and collapsed loads.
    """
    volts = circuit.rated_voltage
    current_knee, power_knee = CURRENT_KNEE * volts, topology.power_knees(now.load_power)
    source = np.clip(volts, circuit.voltage_min, circuit.voltage_max)
    slope = circuit.sum_by_bus(1 / circuit.resistance) + now.load_current / current_knee
    slope += now.load_power / power_knee**2 + curtailment_slope(now.pv_power, volts)
    lines = circuit.admittance(now.closed)
    impedance = np.linalg.inv(lines + np.diag(circuit.load_conductance + slope))

    def supplied(voltage: Floats) -> Floats:
        unlimited = (source - voltage[circuit.bus]) / circuit.resistance
        return np.clip(unlimited, now.current_min, now.current_max)

    has_pv = bool(now.pv_power.any())
    voltage = np.full(circuit.bus_count, max(source.max(), has_pv * CURTAIL_END * volts))
    for _ in range(100_000):
        drawn = now.load_current * np.minimum(voltage / current_knee, 1)
        drawn += now.load_power * voltage / np.maximum(voltage, power_knee) ** 2
        if has_pv:
            drawn -= pv_current(now.pv_power, voltage, volts)
        net = circuit.sum_by_bus(supplied(voltage)) - drawn
        previous, voltage = voltage, impedance @ (net + slope * voltage)
        if np.abs(voltage - previous).max() < 1e-14 * volts:
            break
    flow = voltage @ circuit.incidence / circuit.line_resistance
    set_points = np.full(circuit.lagging.sum(), volts)
    return np.concatenate([voltage, supplied(voltage), flow[circuit.inductive], set_points])
