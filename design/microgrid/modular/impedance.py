"""Lower bounds on the impedance that each generator drives, from the data at its own bus.

With Z(jν) the matrix from the generators' currents x to their trims, each bound ρ is such that

    Re e^(jψ)·x*·Z(jν)·x ≥ Σ ρ_i·|x_i|²

for every circuit within the tolerance. docs/method.md derives them. Nothing here is N×N.
"""

import math

import numpy as np

from ...norm import Array
from ..model.grid_model import GridModel

ANGLES = np.concatenate([[-math.pi / 2, -1.2, -0.6, 0.0], np.geomspace(0.004, 1.5, 26)])
"""The angles ψ that are tried, in radians. Any angle gives a sound bound."""
_PART_RATIO = 1.1  # between the largest and the smallest ℓ·C in one part of the tolerance


class ImpedanceBounds:
    """Each generator's filter with its local gain, and what is connected to its bus."""

    def __init__(self, model: GridModel, gains: Array) -> None:
        """`gains` has each generator's (k_V, k_I) as a row."""
        circuit, tolerance = model.circuit, model.grid.control.tolerance
        low, high, stiffness = 1 - tolerance, 1 + tolerance, 1 - gains[:, 0]
        self._spread = high / low
        self.resistance = (low * circuit.resistance - gains[:, 1]) / stiffness
        self._least_inductance = low * circuit.inductance / stiffness
        self._most_inductance = high * circuit.inductance / stiffness
        converters = map(model.grid.converter_of, model.grid.generators)
        own = [stage.capacitance for each in converters if (stage := each.circuit)]
        self._own_capacitance = low * np.array(own)
        self._bus_of = circuit.bus_of
        self._alone = circuit.generator_count[circuit.bus_of] == 1
        self._capacitance = high * circuit.capacitance
        # PV adds conductance, and a constant-power load only takes some away.
        self._conductance = circuit.load_conductance / low + circuit.pv_power / model.bus_voltage**2
        self._line_ends = circuit.line_ends
        self._line_resistance = low * circuit.line_resistance
        self._line_inductance = high * circuit.line_inductance
        self._line_time = float((self._line_inductance / self._line_resistance).max(initial=0))

    def at(self, angle: float, lowest: Array, highest: Array) -> Array:
        """ρ in ohms, by band and generator. Each holds from `lowest` to `highest` rad/s.

        It is −∞ in a band where a line's inductance rules this angle out.
        """
        cos, sin = math.cos(angle), math.sin(angle)
        if angle <= 0:
            reactance = np.outer(lowest, self._least_inductance)
            reactance -= np.outer(1 / lowest + self._line_time / 2, 1 / self._own_capacitance)
            return cos * self.resistance - sin * reactance
        lines = cos * self._line_resistance - sin * np.outer(highest, self._line_inductance)
        usable = np.all(lines > 0, axis=1, keepdims=True)
        admittance = self._conductance / cos + np.outer(highest, self._capacitance) / sin
        for ends in self._line_ends.T:
            np.add.at(admittance.T, ends, 2 / np.where(lines > 0, lines, 1).T)
        own = cos * self.resistance - sin * np.outer(highest, self._most_inductance)
        return np.where(usable, own + self._alone / admittance[:, self._bus_of], -np.inf)

    def at_rest(self) -> Array:
        """ρ at DC, in ohms: the grid's DC gain from trims to currents is below diag(1/ρ)."""
        admittance = self._conductance + np.bincount(
            self._line_ends.ravel(), np.repeat(2 / self._line_resistance, 2), len(self._conductance)
        )
        shunted = np.where(self._alone, np.maximum(admittance[self._bus_of], 1e-9), np.inf)
        return self.resistance + 1 / shunted

    def admittances(self, lowest: Array, highest: Array) -> Array:
        """φ in siemens, which bounds Z⁻¹ as 1/ρ does, and peaks only at a filter's own resonance.

        The axes are the part of the tolerance in which that resonance lies, band and generator.
        """
        outside, capacitance = self.at_rest() - self.resistance, self._capacitance[self._bus_of]
        parts = max(math.ceil(math.log(self._spread**2, _PART_RATIO)), 1)
        products = np.outer(
            np.geomspace(self._spread**-2, 1, parts + 1), self._most_inductance * capacitance
        )[:, None]
        below = 1 - highest[:, None] ** 2 * products[1:]
        above = lowest[:, None] ** 2 * products[:-1] - 1
        damping = self.resistance + outside * np.maximum(np.maximum(below, above), 0) ** 2
        stored = outside * np.outer(highest, capacitance) ** 2
        return (1 + np.sqrt(1 + 4 * stored * damping)) / (2 * damping)

    def ringing_decay(self) -> Array:
        """r/ℓ in 1/s: the least rate at which each filter loses the energy of its ringing."""
        return self.resistance / self._most_inductance

    def inductive_beyond(self) -> tuple[float, Array]:
        """A frequency ν in rad/s, and for each generator henries ℓ, with ρ ≥ ν·ℓ from there up."""
        ringing = 1 / (self._least_inductance * self._own_capacitance).min()
        # From here on, the capacitor and the lines each take at most 1/32 of the reactance.
        start = max(math.sqrt(32 * ringing), 16 * self._line_time * ringing)
        return start, 15 / 16 * self._least_inductance


def unsteady_buses(model: GridModel) -> dict[str, float]:
    """The buses that a constant-power load makes a negative conductance, with the watts too many.

    PV is not counted against it, since it may be off.
    """
    circuit, high = model.circuit, 1 + model.grid.control.tolerance
    excess = circuit.load_power - circuit.load_conductance * model.bus_voltage**2 / high**2
    pairs = zip(model.grid.bus_names, excess.tolist(), strict=True)
    return {name: watts for name, watts in pairs if watts > 0}
