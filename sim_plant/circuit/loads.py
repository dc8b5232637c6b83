"""The current that the loads and the PV of each bus draw, as a function of the bus's voltage.

The function changes its form at four voltages, which part five zones. Within a zone it is linear,
except for constant power, whose nonlinear part is called the remainder.
"""

from typing import NamedTuple

import numpy as np

from .conditions import Conditions
from .topology import BusTopology
from .true_values import Floats, Indices, TrueCircuit

# All four are fractions of the rated voltage.
CURRENT_KNEE = 0.05
"""Below it a constant-current load is a resistor. An ideal one would pull a dead bus negative."""
PV_KNEE = 0.5
"""Below it PV feeds the constant current that it has there."""
CURTAIL_START, CURTAIL_END = 1.30, 1.35
"""Between them PV's current falls linearly to zero. Nodes trip at 1.25 unless told otherwise."""

ZONE_EDGES = np.array([CURRENT_KNEE, PV_KNEE, CURTAIL_START, CURTAIL_END])
_DEAD, _PV_LIMITED, _PV_FULL, _PV_CURTAILED = range(4)  # In the fifth zone PV is off.
_PV_LOWEST = np.array([-np.inf, -np.inf, PV_KNEE, CURTAIL_START, CURTAIL_END])
_PV_HIGHEST = np.array([PV_KNEE, PV_KNEE, CURTAIL_START, CURTAIL_END, np.inf])

# Constant power is linearised at the nearest of these steps per doubling of power, so a load that
# varies keeps meeting the same few regimes. The remainder makes up the difference exactly.
_POWER_STEPS = 8
# PV whose P/V² is below this many siemens counts as none. Behind an inductive line it would make
# the circuit too stiff to be solved in double precision.
_LEAST_PV_CONDUCTANCE = 1e-8


class ConstantPower(NamedTuple):
    """The buses that draw or feed constant power. Every array has one entry for each of them."""

    buses: Indices
    load: Floats
    load_knee: Floats
    pv: Floats
    pv_knee: float
    linearised: Floats
    """The conductance that stands for the constant power in the linear equations."""

    def remainder(self, voltage: Floats) -> Floats:
        """The amperes drawn beyond `linearised · voltage`. `voltage` may have several rows."""
        drawn = (self.load / np.maximum(voltage, self.load_knee) ** 2 - self.linearised) * voltage
        return drawn - self.pv / np.maximum(voltage, self.pv_knee) if self.pv_knee else drawn

    def slope(self, voltage: Floats) -> Floats:
        """The derivative of `remainder`, in siemens."""
        load = self.load / np.maximum(voltage, self.load_knee) ** 2
        pv = self.pv / np.maximum(voltage, self.pv_knee) ** 2 if self.pv_knee else 0.0
        return np.where(voltage > self.load_knee, -load, load) + pv - self.linearised


class BusLoads(NamedTuple):
    """Each bus draws `conductance · V + current`, plus the remainder of its constant power."""

    conductance: Floats
    current: Floats
    lowest: Floats
    highest: Floats
    """This description holds for voltages from `lowest` to `highest`."""
    power: ConstantPower | None


def zones_at(circuit: TrueCircuit, voltage: Floats) -> Indices:
    """The zone of each voltage, which is the number of edges at or below it."""
    return (ZONE_EDGES * circuit.rated_voltage).searchsorted(voltage, "right")


def bus_loads(
    circuit: TrueCircuit, topology: BusTopology, now: Conditions, zones: Indices
) -> BusLoads:
    """The loads and the PV of every bus, for a voltage in the given zone."""
    volts, knees = circuit.rated_voltage, topology.power_knees(now.load_power)
    current_knee, power = CURRENT_KNEE * volts, np.maximum(now.load_power, 0) * topology.powered
    # On an algebraic bus the remainder is the whole of a constant-power load. A negative
    # conductance there could make the linear equations singular.
    linearise = (power > 0) & circuit.has_capacitor
    loaded = (now.load_current > 0) & topology.powered | linearise
    dead = loaded & (zones == _DEAD)
    current = np.where(dead, np.minimum(now.load_current, 0), now.load_current)
    conductance = circuit.load_conductance + (now.load_current - current) / current_knee
    conductance += dead * power / knees**2
    power[dead], linearise[dead] = 0, False
    conductance[linearise] -= _nearest_step(power[linearise]) / volts**2
    linearised = conductance - circuit.load_conductance
    lowest = np.where(loaded ^ dead, current_knee, -np.inf)
    highest = np.where(dead, current_knee, np.inf)

    pv, pv_knee = now.pv_power, 0.0
    if pv.any():
        present = topology.powered & (pv > _LEAST_PV_CONDUCTANCE * volts**2)
        pv, pv_knee = pv * present, PV_KNEE * volts
        lowest[present] = np.maximum(lowest, _PV_LOWEST[zones] * volts)[present]
        highest[present] = np.minimum(highest, _PV_HIGHEST[zones] * volts)[present]
        curtailing = (zones == _PV_CURTAILED) * curtailment_slope(pv, volts)
        current -= (zones <= _PV_LIMITED) * pv / pv_knee + curtailing * CURTAIL_END * volts
        pv *= zones == _PV_FULL
        tangent = np.zeros_like(pv)
        tangent[pv > 0] = _nearest_step(pv[pv > 0]) / volts**2
        conductance += curtailing + tangent
        linearised += tangent

    buses, nonlinear = np.flatnonzero(power + pv), None
    if buses.size:
        nonlinear = ConstantPower(
            buses, power[buses], knees[buses], pv[buses], pv_knee, linearised[buses]
        )
    return BusLoads(conductance, current, lowest, highest, nonlinear)


def pv_current(power: Floats, voltage: Floats, rated_voltage: float) -> Floats:
    """The amperes that PV of this power feeds at this voltage, in any zone."""
    curtailed = curtailment_slope(power, rated_voltage) * (CURTAIL_END * rated_voltage - voltage)
    return np.clip(curtailed, 0, power / np.maximum(voltage, PV_KNEE * rated_voltage))


def curtailment_slope(power: Floats, rated_voltage: float) -> Floats:
    """By how many amperes per volt the current of PV falls while it curtails."""
    return power / (CURTAIL_START * (CURTAIL_END - CURTAIL_START) * rated_voltage**2)


def _nearest_step(power: Floats) -> Floats:
    return 2 ** (np.round(_POWER_STEPS * np.log2(power)) / _POWER_STEPS)
