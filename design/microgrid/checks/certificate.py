"""The model that γ is about, in scaled states, and the checks of γ that need no solver."""

import numpy as np
from scipy.linalg import expm

from ....configs.designs.design_file import Certificate, Hierarchy
from ...network import GlobalDesign, LocalDesign, Subsystem, global_margin, if_ofp, l2_gain
from ...network import local_margin as margin_of
from ...norm import Array, peak_gain
from ..model.grid_model import GridModel
from ..model.matrices import Dynamics, block_gain

ROOM = 1.01
"""A γ that rests on the whole grid's norm is this multiple of it."""


def lmis_apply(model: GridModel) -> bool:
    """Whether the grid is a static coupling of one two-state subsystem for each generator.

    The paper's LMIs need that. A shared bus, or a capacitor without a generator, rules it out.
    """
    circuit = model.circuit
    return bool(np.all(circuit.generator_count == (circuit.capacitance != 0)))


class CertificateFrame:
    """Scaled states and time, in which the certificate is stated."""

    def __init__(self, model: GridModel, scale: Array, time_unit: float, discrete: bool) -> None:
        self.model, self.scale, self.time_unit, self.discrete = model, scale, time_unit, discrete

    @classmethod
    def of_energy(
        cls, model: GridModel, voltage_gain: Array, *, discrete: bool
    ) -> "CertificateFrame":
        """|x|² is each closed-loop filter's energy, and time counts radians of their ringing."""
        inductance, capacitance = model.circuit.inductance, model.circuit.capacitance_per_generator
        scale = np.sqrt(np.stack([capacitance, inductance / (1 - voltage_gain)], 1).ravel())
        ringing = float(np.median(np.sqrt(inductance * capacitance)))
        time_unit = model.grid.control.period if discrete else ringing
        return cls(model, scale / np.median(scale[0::2]), time_unit, discrete)

    @classmethod
    def of_certificate(cls, model: GridModel, claim: Certificate) -> "CertificateFrame":
        """The frame that a stored certificate is stated in."""
        return cls(model, np.array(claim.state_scale), claim.time_unit, claim.time == "discrete")

    def certificate(self, gamma: float, hierarchy: Hierarchy | None = None) -> Certificate:
        """A certificate of this γ in this frame."""
        time = "discrete" if self.discrete else "continuous"
        return Certificate(gamma, time, (*self.scale.tolist(),), self.time_unit, hierarchy)

    def analysed(self, gain: Array, hierarchy: Hierarchy | None = None) -> Certificate:
        """A certificate that rests on the whole grid's norm alone."""
        return self.certificate(ROOM * self.true_gain(gain), hierarchy)

    def true_gain(self, gain: Array) -> float:
        """The H∞ norm that γ bounds. In discrete time it is the exactly sampled grid's."""
        model = self.model
        if model.identified:
            dynamics = model.held(self.time_unit, 0 * gain)
        else:
            a, b, load = model.design_dynamics
            dynamics = Dynamics(*self._timed(a, b), load)
        a = dynamics.closed(gain @ model.readings).a
        scale = self.state_scale(len(a))
        measured = np.eye(model.readings.shape[1], len(a))
        return peak_gain(
            scale[:, None] * a / scale, measured.T, measured, discrete=self.discrete
        ).gain

    def state_scale(self, size: int) -> Array:
        """A scale for each of this many states. Generators on one bus add up its energy."""
        scale = np.sqrt(self.scale**2 @ self.model.readings)
        return np.pad(scale, (0, size - len(scale)), "mean")

    def subsystems(self) -> list[Subsystem]:
        """Each generator by itself. Its inputs are the command and the current into the lines."""
        a, b, load = self.model.design_dynamics
        load = load[:, self.model.circuit.bus_of]
        a = a - load @ np.kron(self.model.coupling, [1.0, 0.0])
        systems = []
        for index, scale in enumerate(self.scale.reshape(-1, 2, 1)):
            own = slice(2 * index, 2 * index + 2)
            state, inputs = self._timed(a[own, own], np.stack([b[own, index], load[own, index]], 1))
            command, lines = np.hsplit(scale * inputs, 2)
            systems.append(Subsystem(scale * state / scale.T, command, e=lines, dt=self.discrete))
        return systems

    def coupling(self) -> Array:
        """The N×2N matrix that gives each bus's line current from the scaled states."""
        return np.kron(self.model.coupling, [1.0, 0.0]) / self.scale

    def margins(self, hierarchy: Hierarchy, gain: Array) -> tuple[float, float]:
        """Of the worst local LMI, and of the global one. Both must be positive."""
        witnesses = [hierarchy.generators[name] for name in self.model.grid.names]
        if not lmis_apply(self.model):
            return -1.0, -1.0
        if not all(each.nu < 0 < each.rho and each.p[0][1] == each.p[1][0] for each in witnesses):
            return -1.0, -1.0
        systems, scales = self.subsystems(), self.scale.reshape(-1, 1, 2)
        stages = [
            LocalDesign(each.gain / scale, np.array(each.p), if_ofp(each.nu, each.rho))
            for each, scale in zip(witnesses, scales, strict=True)
        ]
        rest = gain - block_gain(np.array([each.gain for each in witnesses]))
        weights = np.array([each.multiplier for each in witnesses])
        whole = GlobalDesign(rest / self.scale, weights, l2_gain(hierarchy.gamma))
        local = min(map(margin_of, systems, stages))
        return local, global_margin(systems, stages, whole, self.coupling())

    def _timed(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Rates per unit of time, or the step over one with the inputs held."""
        both = np.hstack([a, b]) * self.time_unit
        if self.discrete:
            both = expm(np.pad(both, ((0, b.shape[1]), (0, 0))))[: len(a)]
        return both[:, : len(a)], both[:, len(a) :]
