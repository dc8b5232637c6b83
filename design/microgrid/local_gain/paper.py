"""The static gain exactly as Props. 5 and 4 give it: nothing is clipped, damped or scaled after."""

import numpy as np

from ....configs.errors import GridloopError
from ...network import NoDesign, design_global, design_local
from ..checks.certificate import CertificateFrame, lmis_apply
from ..model.grid_model import GridModel
from ..model.matrices import block_gain
from ..progress import Progress
from ..workload import Workload
from .choice import Feedback, acts_at_once
from .closed_form import VOLTAGE_GAIN
from .lmi_certificate import hierarchy_of, link_prices, nu_limits

MAX_GENERATORS = 20
"""Prop. 4 has a gain for every pair of generators, and takes about a minute for a few more."""


def paper_feedback(model: GridModel, progress: Progress) -> Feedback:
    """Prop. 5's gains plus Prop. 4's, under the widest bound on |ν| that Prop. 4 can work with."""
    _require_covered(model)
    count = len(model.voltage)
    # The default design's scaling, so that the two methods' γ can be compared.
    scaling = np.full(count, VOLTAGE_GAIN)
    frame = CertificateFrame.of_energy(model, scaling, discrete=acts_at_once(model))
    systems, prices, reason = frame.subsystems(), link_prices(model.grid, own=0.0), ""
    for limits in nu_limits(frame):
        try:
            progress(Workload.of(model.grid).stage("local_gain", "local stage"))
            stages = [
                design_local(system, nu_max=limit)
                for system, limit in zip(systems, limits, strict=True)
            ]
            progress("global stage")
            found = design_global(systems, stages, coupling=frame.coupling(), link_price=prices)
        except NoDesign as error:
            reason = reason or str(error).partition(". ")[0]
            continue
        local = np.vstack([stage.gain for stage in stages]) * frame.scale.reshape(-1, 2)
        hierarchy = hierarchy_of(model.grid, stages, local, found)
        gain = block_gain(local) + found.gain * frame.scale
        return Feedback(gain, frame.certificate(hierarchy.gamma, hierarchy), ())
    raise GridloopError(f"Props. 5 and 4 have no solution for this grid ({reason}).")


def _require_covered(model: GridModel) -> None:
    if not lmis_apply(model):
        raise GridloopError(
            "the paper's LMIs don't cover generators that share a bus, or a capacitor on a bus "
            "without one."
        )
    if (count := len(model.voltage)) > MAX_GENERATORS:
        raise GridloopError(
            f"Prop. 4 with a gain for every pair is solved for up to {MAX_GENERATORS} generators, "
            f"not {count}."
        )
