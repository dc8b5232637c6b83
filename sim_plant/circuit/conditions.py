"""The part of the circuit's description that changes during a run."""

from dataclasses import dataclass

import numpy as np

from .true_values import Flags, Floats, TrueCircuit


@dataclass
class Conditions:
    """Everything that converters, batteries and events set, in SI units."""

    # One entry for each generator.
    offset: Floats
    """Each local loop's feedback at zero voltage and current, plus the command unless that lags.
    The commands of the converters that lag are appended."""
    voltage_gain: Floats
    current_gain: Floats
    connected: Flags
    current_min: Floats
    current_max: Floats
    voltage_disturbance: Floats

    # One entry for each line.
    closed: Flags

    # One entry for each bus.
    load_current: Floats
    load_power: Floats
    pv_power: Floats
    current_disturbance: Floats

    @classmethod
    def at_start(cls, circuit: TrueCircuit) -> "Conditions":
        """Every line is closed, and every converter is on and commanded to the rated voltage."""
        count, lagging = circuit.generator_count, circuit.lagging
        return cls(
            offset=circuit.rated_voltage * np.append(~lagging, np.ones(lagging.sum())),
            voltage_gain=np.zeros(count),
            current_gain=np.zeros(count),
            connected=np.ones(count, bool),
            current_min=circuit.current_min.copy(),
            current_max=circuit.current_max.copy(),
            voltage_disturbance=np.zeros(count),
            closed=np.ones_like(circuit.inductive),
            load_current=circuit.load_current.copy(),
            load_power=circuit.load_power.copy(),
            pv_power=circuit.pv_power.copy(),
            current_disturbance=np.zeros(circuit.bus_count),
        )
