"""What a design from data claims, rechecked without the records or a solver."""

import math
from collections.abc import Mapping

import numpy as np

from ....configs.designs.data_evidence import DataEvidence, GeneratorEvidence, GridEvidence
from ....configs.designs.design_file import Design
from ...network import (
    GlobalDesign,
    LocalDesign,
    Subsystem,
    Uncertainty,
    global_margin,
    if_ofp,
    l2_gain,
    local_margin,
)
from ...network.arrays import matrix
from ...norm import Array, peak_gain
from ..model.closed_loop import law_of
from ..model.matrices import block_gain
from .certificate import CertificateFrame


def missing_evidence(design: Design) -> str | None:
    """Why a finished design's fitted model and its evidence don't belong together, if they don't.

    A fitted model stands in for the circuit and its equilibrium, so alone it would prove anything.
    """
    if bool(design.identified) != bool(design.data and design.data.whole_grid):
        return "'identified' and 'data.whole_grid' go together: a fitted model and its evidence"
    if design.data and design.method != "codesign":
        return f"the method {design.method!r} makes no design from records, but there is 'data'"
    return None


def check_data(design: Design, data: DataEvidence) -> tuple[bool, str]:
    """Whether the claim about all consistent models holds, and by how much."""
    claim = design.gain_certificate
    if (claim.time, claim.time_unit) != ("discrete", data.step):
        return False, "the certificate is not stated at the records' step"
    if data.whole_grid:
        return _check_whole_grid(design, data.whole_grid)
    return _check_generators(design, data.generators or {})


def closed_generator(fit: Array, left: Array, right: Array, scale: Array, gain: Array) -> Subsystem:
    """A generator's consistent models in scaled states, under its local gain.

    The physical inputs are the line current and the rest of the generator's own feedback.
    """
    inputs = np.eye(4)[:, [0, 1, 2, 3, 2]]
    inputs[2, :2] = gain
    inputs[:, :2] /= scale
    a, b, e = np.hsplit(scale[:, None] * fit @ inputs, [2, 3])
    return Subsystem(
        a, b, e=e, dt=1, uncertainty=Uncertainty(scale[:, None] * left, right @ inputs)
    )


def own_coupling(frame: CertificateFrame, gains: Array) -> Array:
    """Those physical inputs from the scaled states, given each generator's (k_V, k_I)."""
    rows = np.stack([frame.coupling(), block_gain(gains) / frame.scale], 1)
    return rows.reshape(len(frame.scale), -1)


def error_gain(design: Design, left: Array, right: Array) -> float:
    """Below 1, no model error left·Δ·right can make the grid or its sharing loop unstable."""
    a = _identified(design)
    size = len(a)
    loops = [(a, right[:, :size])]
    if fitted_at_period(design):
        law = law_of(design)
        for loop in (law.loop(delay).a for delay in law.plant.delays):
            # The commands that act during a step are the next step's previous commands.
            loops.append(
                (loop, right @ np.vstack([np.eye(size, len(loop)), loop[len(left) : size]]))
            )
    return max(_norm(loop, left, regressors) for loop, regressors in loops)


def robust_gamma(design: Design, left: Array, right: Array) -> float:
    """A bound on the gain from disturbances to V and I, for every model error left·Δ·right."""
    size = len(left)
    a, sensed, whole = _identified(design)[:size, :size], right[:, :size], np.eye(size)
    if (loop := _norm(a, left, sensed)) >= 1:
        return math.inf
    return _norm(a, whole, whole) + _norm(a, left, whole) * _norm(a, whole, sensed) / (1 - loop)


def _check_whole_grid(design: Design, evidence: GridEvidence) -> tuple[bool, str]:
    count = len(design.grid.names)
    remembered = np.eye(count, 4 * count, 3 * count)
    model = design.identified
    if not (model and np.array_equal(np.hstack([model.a, model.b])[2 * count :], remembered)):
        return False, "the fitted model's last states are not the previous commands"
    if any(design.gain.values()) or set(design.gain_certificate.state_scale) != {1}:
        return False, "this form proves nothing about a static gain or scaled states"
    left = evidence.coverage * matrix(evidence.left, "left", 2 * count)
    right = matrix(evidence.right, "right", None, 4 * count)
    loop, gamma = error_gain(design, left, right), robust_gamma(design, left, right)
    return (
        loop < 1 and gamma <= design.gain_certificate.gamma,
        f"model errors have a loop gain of {loop:.3g}, and allow a gain of {gamma:.4g}",
    )


def _check_generators(
    design: Design, evidence: Mapping[str, GeneratorEvidence]
) -> tuple[bool, str]:
    names, plant = design.grid.names, law_of(design).plant
    own = np.array([design.local_gain(name) for name in names])
    if set(evidence) != set(names) or not np.array_equal(plant.gain, block_gain(own)):
        return False, "the evidence doesn't cover these generators and gains"
    frame = CertificateFrame.of_certificate(plant.model, design.gain_certificate)
    parts = [evidence[name] for name in names]
    gains = np.array([part.gain for part in parts])
    systems = [
        closed_generator(np.array(part.fit), np.array(part.left), np.array(part.right), scale, gain)
        for part, scale, gain in zip(parts, frame.scale.reshape(-1, 2), gains, strict=True)
    ]
    stages = [
        LocalDesign(
            np.zeros((1, 2)), np.array(part.p), if_ofp(part.nu, part.rho), part.local_multiplier
        )
        for part in parts
    ]
    whole = GlobalDesign(
        gain=0 * plant.gain,
        weights=np.array([part.weight for part in parts]),
        supply=l2_gain(design.gain_certificate.gamma),
        multipliers=np.array([part.global_multiplier for part in parts]),
    )
    local = min(map(local_margin, systems, stages))
    network = global_margin(systems, stages, whole, own_coupling(frame, own - gains))
    return min(local, network) > 0, f"margins {local:.2g} in Prop. 7 and {network:.2g} in Prop. 8"


def _identified(design: Design) -> Array:
    return np.array(design.identified.a if design.identified else ())


def fitted_at_period(design: Design) -> bool:
    """Whether the fitted model steps once a tick, so that it covers the sharing loop exactly."""
    return bool(design.identified and design.identified.step == design.grid.control.period)


def _norm(a: Array, entering: Array, leaving: Array) -> float:
    """The H∞ norm, for a disturbance that enters the first states."""
    padded = np.pad(entering, ((0, len(a) - len(entering)), (0, 0)))
    return peak_gain(a, padded, leaving, discrete=True).gain
