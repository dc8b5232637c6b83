"""The claim about γ: the model that it is about, and its checks without a solver."""

import numpy as np
from scipy.linalg import expm

from ...configs.design_file import Certificate, Hierarchy
from ..network import GlobalDesign, LocalDesign, Subsystem, global_margin, if_ofp, l2_gain
from ..network import local_margin as margin_of
from ..norm import Array, peak_gain
from .circuit import filters, line_admittance, linearised
from .plant import Model

ROOM = 1.01
"""A γ that rests on the whole grid's norm is this multiple of it."""


class Frame:
    """Scaled states and time, in which the certificate is stated."""

    def __init__(self, model: Model, scale: Array, time_unit: float, discrete: bool) -> None:
        self.model, self.scale, self.time_unit, self.discrete = model, scale, time_unit, discrete

    @classmethod
    def of_energy(cls, model: Model, voltage_gain: Array, *, discrete: bool) -> "Frame":
        """|x|² is each closed-loop filter's energy, and time counts radians of their ringing."""
        _, inductance, capacitance = filters(model.grid)
        scale = np.sqrt(np.stack([capacitance, inductance / (1 - voltage_gain)], 1).ravel())
        ringing = float(np.median(np.sqrt(inductance * capacitance)))
        time_unit = model.grid.control.period if discrete else ringing
        return cls(model, scale / np.median(scale[0::2]), time_unit, discrete)

    @classmethod
    def of_certificate(cls, model: Model, claim: Certificate) -> "Frame":
        return cls(model, np.array(claim.state_scale), claim.time_unit, claim.time == "discrete")

    def certificate(self, gamma: float, hierarchy: Hierarchy | None = None) -> Certificate:
        time = "discrete" if self.discrete else "continuous"
        return Certificate(gamma, time, (*self.scale.tolist(),), self.time_unit, hierarchy)

    def analysed(self, gain: Array, hierarchy: Hierarchy | None = None) -> Certificate:
        """A certificate that rests on the whole grid's norm alone."""
        return self.certificate(ROOM * self.true_gain(gain), hierarchy)

    def true_gain(self, gain: Array) -> float:
        """The H∞ norm that γ bounds. In discrete time it is the exactly sampled grid's."""
        model, size = self.model, len(self.scale)
        if model.identified:
            a = model.held(self.time_unit, 0 * gain).closed(gain).a
        else:
            a, b, _ = linearised(model.grid, model.voltage, line_inductance=False)
            a, b = self._timed(a, b)
            a = a + b @ gain
        scale, measured = np.pad(self.scale, (0, len(a) - size), "mean"), np.eye(size, len(a))
        return peak_gain(
            scale[:, None] * a / scale, measured.T, measured, discrete=self.discrete
        ).gain

    def subsystems(self) -> list[Subsystem]:
        """Each generator alone. Its inputs are the command and the current into the lines."""
        grid = self.model.grid
        a, b, load = linearised(grid, self.model.voltage, line_inductance=False)
        a[:, 0::2] -= load @ line_admittance(grid)
        systems = []
        for index, scale in enumerate(self.scale.reshape(-1, 2, 1)):
            own = slice(2 * index, 2 * index + 2)
            state, inputs = self._timed(a[own, own], np.stack([b[own, index], load[own, index]], 1))
            command, lines = np.hsplit(scale * inputs, 2)
            systems.append(Subsystem(scale * state / scale.T, command, e=lines, dt=self.discrete))
        return systems

    def coupling(self) -> Array:
        """The line currents, from the scaled states."""
        return np.kron(line_admittance(self.model.grid), [1.0, 0.0]) / self.scale

    def margins(self, hierarchy: Hierarchy, gain: Array) -> tuple[float, float]:
        """Of the worst local LMI, and of the global one. Both must be positive."""
        witnesses = [hierarchy.generators[name] for name in self.model.grid.names]
        if not all(each.nu < 0 < each.rho and each.p[0][1] == each.p[1][0] for each in witnesses):
            return -1.0, -1.0
        systems, scales = self.subsystems(), self.scale.reshape(-1, 1, 2)
        stages = [
            LocalDesign(each.gain / scale, np.array(each.p), if_ofp(each.nu, each.rho))
            for each, scale in zip(witnesses, scales, strict=True)
        ]
        rest = gain - spread_out(np.array([each.gain for each in witnesses]))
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


def spread_out(own: Array) -> Array:
    """The N×2N gain that has these N pairs (k_V, k_I) on its diagonal."""
    return np.repeat(np.eye(len(own)), 2, axis=1) * own.ravel()
