"""Chooses the static gain, within what a converter or a node can run, and certifies it."""

import math
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from ....configs.designs.design_file import Certificate
from ...network import NoDesign
from ...norm import Array
from ..checks.certificate import CertificateFrame, lmis_apply
from ..checks.sampled_firmware import require_stable_as_sampled
from ..checks.worst_case import worst_radius
from ..model.grid_model import GridModel
from ..model.matrices import block_gain
from ..model.sampled_plant import SampledPlant
from ..progress import Progress
from ..workload import Workload
from .closed_form import VOLTAGE_GAIN, damping_gain
from .lmi_certificate import Gains, certify, local_stage, nu_bounds, nu_limits

_GAIN_FRACTIONS = (1.0, 0.5, 0.25, 0.1)
# A gain in the node must make the filters' ringing decay this many times faster than none does.
# Less is not worth a loop that depends on the tick's timing.
_MIN_DECAY_RATIO = 1.2


class Feedback(NamedTuple):
    """The N×2N static gain in SI units, its certificate, and notes for the user."""

    gain: Array
    certificate: Certificate
    notes: tuple[str, ...]


def design_feedback(model: GridModel, progress: Progress, *, between: bool = True) -> Feedback:
    """The static gain. With `between`, generators may feed back each other's states."""
    progress(Workload.of(model.grid).stage("local_gain", "local stage"))
    if acts_at_once(model):
        with suppress(NoDesign):
            return _feedback(model, progress, True, between)
    return _feedback(model, progress, False, False)


def acts_at_once(model: GridModel) -> bool:
    """Whether the nodes run the gain quickly enough for a certificate in discrete time.

    That certificate is about a gain that acts at once, which slow devices rule out.
    """
    control = model.grid.control
    quick = control.local_loop == "node" and not model.timing and lmis_apply(model)
    return quick and nu_bounds(model, control.period).min() > 0.55


def _feedback(model: GridModel, progress: Progress, discrete: bool, between: bool) -> Feedback:
    gains, notes = _proposed(model, discrete), []
    in_node = model.grid.control.local_loop == "node"
    if in_node:
        gains, notes = _for_node(model, gains)
    gain = block_gain(gains.whole)
    require_stable_as_sampled(SampledPlant(model, gain))
    frame = CertificateFrame.of_energy(model, gains.whole[:, 0], discrete=discrete)
    if not lmis_apply(model):
        notes.append(
            "The paper's LMIs don't cover generators that share a bus, or a capacitor on a bus "
            "without one. γ rests on the whole grid's exact H∞ norm instead."
        )
        return Feedback(gain, frame.analysed(gain), (*notes,))
    progress(Workload.of(model.grid).stage("certificate", "global stage"))
    try:
        gain, hierarchy = certify(frame, gains, between)
    except NoDesign:
        if discrete:
            raise
        notes.append(
            "The hierarchy's LMIs gave no solution, as happens with large constant-power loads or "
            "lines of almost no resistance. γ rests on the whole grid's norm alone."
        )
        return Feedback(gain, frame.analysed(gain), (*notes,))
    open_loop = math.inf if in_node else frame.true_gain(0 * gain)
    if hierarchy.gamma < open_loop and frame.true_gain(gain) < hierarchy.gamma:
        return Feedback(gain, frame.certificate(hierarchy.gamma, hierarchy), (*notes,))
    certificate = frame.analysed(gain, hierarchy)
    if certificate.gamma >= open_loop:
        notes.append("No gain within the droop limit lowers this grid's gain: it is well damped.")
    return Feedback(gain, certificate, (*notes,))


def _proposed(model: GridModel, discrete: bool) -> Gains:
    """Prop. 5's gains, kept passive and within the droop limit, then damped as far as it allows.

    Prop. 5 sees only the voltage row's need. The rest of the damping counts as the generator's
    own gain in the global stage, where it lets well damped buses make up for the others.
    """
    circuit = model.circuit
    resistance = circuit.resistance
    frame = CertificateFrame.of_energy(
        model, np.full(len(resistance), VOLTAGE_GAIN), discrete=discrete
    )
    local = np.tile([VOLTAGE_GAIN, 0.0], (len(resistance), 1))
    limits = (
        zip(frame.subsystems(), next(nu_limits(frame)), strict=True) if lmis_apply(model) else ()
    )
    for index, (system, nu_max) in enumerate(limits):
        scale = frame.scale[2 * index : 2 * index + 2]
        with suppress(NoDesign):
            stage = local_stage(system, nu_max, 3 / scale[0])
            local[index] = stage.gain[0] * scale
    voltage_gain = np.clip(local[:, 0], VOLTAGE_GAIN, 0)
    current_gain = damping_gain(model, voltage_gain)
    return Gains(
        np.stack([voltage_gain, np.clip(local[:, 1], current_gain, 0)], 1),
        np.stack([voltage_gain, current_gain], 1),
    )


def _for_node(model: GridModel, gains: Gains) -> tuple[Gains, list[str]]:
    """The part of the gains that damps the sampled loop best, at its worst command delay."""

    if model.refresh.any():
        return gains.times(0), [
            "Zero local gain is the right answer here: feedback from held readings comes too late "
            "to damp anything. The nodes only share current."
        ]

    @cache
    def decay(factor: float) -> float:
        radius = worst_radius(SampledPlant(model, block_gain(gains.whole * factor)))
        return -math.log(max(radius, 0.1))

    without, best = decay(0), max(_GAIN_FRACTIONS, key=decay)
    period = f"{model.grid.control.period * 1e3:g} ms"
    if decay(best) > max(_MIN_DECAY_RATIO * without, 0):
        cut = f"The gains are cut to {best:.0%} of a converter's, to suit a {period} tick."
        return gains.times(best), [cut] if best < 1 else []
    return gains.times(0), [
        f"Zero local gain is the right answer here: with a {period} tick, feedback from the node "
        "damps the filters no better than they damp themselves. The nodes only share current. "
        "More damping takes a much shorter period, or converters that run the gain themselves."
    ]
