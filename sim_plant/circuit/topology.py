"""How the closed lines join the buses, and what follows for the buses without a capacitor.

Such a bus is called algebraic: Kirchhoff's current law fixes its voltage at every instant.
"""

import math

import numpy as np

from ...configs.errors import InputError
from .true_values import Flags, Floats, Indices, TrueCircuit

POWER_KNEE = 0.5
"""Below this fraction of the rated voltage a constant-power load is the resistor that draws the
same current there. An ideal one would draw an infinite current from a dead bus."""
# A raised knee must stay below the voltages at which grids are operated.
_HIGHEST_KNEE = 0.9
# A raised knee lies this far above the voltage at which the bus's equation becomes singular.
_KNEE_MARGIN = 1.01


class BusTopology:
    """The circuit with one set of lines closed."""

    def __init__(self, circuit: TrueCircuit, closed: Flags) -> None:
        self._circuit = circuit
        ends, has_capacitor = circuit.incidence != 0, circuit.has_capacitor
        self.island = island = _components(circuit.incidence[:, closed])
        """A label for each bus, the same for buses that closed lines join."""
        self.powered: Flags = np.isin(island, island[has_capacitor])
        """The buses that closed lines join to a capacitor. The others are dead, at 0 V."""
        self.algebraic: Flags = self.powered & ~has_capacitor
        self.has_algebraic = bool(self.algebraic.any())
        self.live_lines: Flags = closed & ends[self.powered].any(axis=0)
        resistive = self.live_lines & ~circuit.inductive
        self.admittance = circuit.admittance(resistive)
        """Of the live lines without inductance."""

        # A group is a set of algebraic buses that lines without inductance join to each other.
        to_capacitor = ends[has_capacitor].any(axis=0)
        label = _components(circuit.incidence[:, resistive & ~to_capacitor])
        self._groups: Flags = np.unique(label[self.algebraic])[:, None] == label
        self._tied_to_capacitor = self._groups @ ends[:, resistive & to_capacitor].any(axis=1)
        self._has_inductance = self._groups @ ends[:, self.live_lines & ~resistive].any(axis=1)
        self._usual_knees = np.full(circuit.bus_count, POWER_KNEE * circuit.rated_voltage)
        self._last_knees = b"", self._usual_knees

    def cutsets(self, conductance: Floats) -> Floats:
        """The groups of buses whose only paths for a change of current are inductive lines.

        The currents of those lines must sum to what the group draws. `conductance` is that of
        each bus's loads. The result has a row for each bus and a column of 0 and 1 for each group.
        """
        conducts = self._tied_to_capacitor | self._groups @ (conductance > 0)
        return self._groups[~conducts].T.astype(float)

    def power_knees(self, load_power: Floats) -> Floats:
        """For each bus, the voltage below which its constant-power load acts as a resistor.

        On an algebraic bus behind inductive lines, the circuit has no stable solution once the
        load's negative conductance, P/V², outweighs the resistors. The knee is raised to that
        voltage. If that is near the rated voltage, an `InputError` names the bus.
        """
        if not self.has_algebraic:
            return self._usual_knees
        if (key := load_power.tobytes()) != self._last_knees[0]:
            knees, power = self._usual_knees.copy(), np.maximum(load_power, 0)
            for group in np.flatnonzero(self._has_inductance & self._groups @ (power > 0)).tolist():
                buses = np.flatnonzero(self._groups[group])
                knees[buses] = self._stable_knee(buses, power[buses], group)
            self._last_knees = key, knees
        return self._last_knees[1]

    def _stable_knee(self, buses: Indices, power: Floats, group: int) -> float:
        circuit = self._circuit
        conductance = circuit.load_conductance[buses]
        knee, worst = math.inf, power.argmax()
        if self._tied_to_capacitor[group] or conductance.any():
            impedance = np.linalg.inv(self.admittance[np.ix_(buses, buses)] + np.diag(conductance))
            squares, shapes = np.linalg.eigh(impedance * np.sqrt(np.outer(power, power)))
            knee, worst = _KNEE_MARGIN * math.sqrt(squares[-1]), np.abs(shapes[:, -1]).argmax()
        if knee > _HIGHEST_KNEE * circuit.rated_voltage:
            raise InputError(
                f"bus {circuit.bus_names[buses[worst]]!r} has no capacitor, and its constant-power "
                f"load of {power[worst]:g} W outweighs its resistive load. Behind inductive lines "
                "such a bus has no stable voltage. Give the bus a 'capacitance' (the load's input "
                "capacitor), or leave out the 'inductance' of its lines."
            )
        return max(knee, POWER_KNEE * circuit.rated_voltage)


def _components(incidence: Floats) -> Indices:
    """A label for each bus. Buses that these lines join have the same label."""
    label = np.arange(len(incidence))
    for one, other in zip(incidence.argmax(axis=0), incidence.argmin(axis=0), strict=True):
        label[label == label[one]] = label[other]
    return label
