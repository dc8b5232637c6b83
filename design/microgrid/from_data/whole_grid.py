"""A design from records at the nodes' rate: the whole grid as one system, with no local gain.

Such records can't show what a gain would do between two rows, so none is used.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from scipy.linalg import cholesky

from ....configs.designs.data_evidence import DataEvidence, GridEvidence, Noise
from ....configs.designs.design_file import Design, Identified
from ....configs.errors import InputError
from ....configs.microgrid.grid import Grid
from ...network import BoundContradicted, EstimatedBound, PoorExcitation
from ...network.data import Fit
from ...norm import Array
from ..checks.certificate import CertificateFrame
from ..checks.data_evidence import error_gain, robust_gamma
from ..checks.verification import measure
from ..model.circuit import CircuitModel
from ..model.devices import unfit_devices
from ..model.grid_model import GridModel
from ..pipeline import complete, verified
from ..progress import Progress
from .at_rest import fitted_equilibrium, require_sound_gain
from .fit_grid import RECORD_MORE, fit_grid
from .fit_slow_devices import fit_slow_devices, shows_slow_devices
from .records import Capture, contradiction, noise_energy, rows_of

_HEADROOM = 0.9


def design_from_records(
    grid: Grid,
    captures: Sequence[Capture],
    noise: Noise | None,
    links: int | None,
    progress: Progress,
) -> Design:
    """A verified design, with the part of the consistent models that it is proved for."""
    for problem in unfit_devices(grid):
        raise InputError(f"{problem}.")
    step, count = _step(grid, captures[0]), len(captures)
    progress("fitting the whole grid")
    slow = shows_slow_devices(grid, captures)
    whole, timing = fit_slow_devices(grid, captures) if slow else (fit_grid(captures), None)
    circuit = CircuitModel.of(grid)
    require_sound_gain(grid, circuit, whole, captures)
    safety, left = _radius(whole.fit, noise, captures)
    identified = Identified(step, rows_of(whole.a), rows_of(whole.b))
    equilibrium = fitted_equilibrium(grid, circuit, whole)
    model = GridModel(grid, circuit, equilibrium, identified, timing or None)
    gain = np.zeros((count, 2 * count))
    frame = CertificateFrame(model, np.ones(2 * count), step, discrete=True)
    notes = _notes(grid, captures)
    design = complete(
        model, gain, frame.analysed(gain), notes=notes, links=links, progress=progress
    )
    progress("checking every consistent model")
    right = np.linalg.qr(whole.fit.spread[:, :-1]).R
    by_chance = whole.fit.scatter * cholesky(whole.fit.residual, lower=True)
    if error_gain(design, by_chance, right) >= _HEADROOM:
        raise PoorExcitation(
            f"{captures[0].path.parent}: poor excitation: the fit's own scatter could make the "
            f"loop unstable. {RECORD_MORE}"
        )
    coverage = min(1.0, _HEADROOM / error_gain(design, left, right))
    gamma = 1.001 * robust_gamma(design, coverage * left, right)
    evidence = GridEvidence(rows_of(left), rows_of(right), coverage)
    data = DataEvidence(step, whole.fit.steps, noise, safety, whole_grid=evidence)
    design = replace(design, certificate=frame.certificate(gamma), data=data)
    return verified(design, measure(design))


def _step(grid: Grid, capture: Capture) -> float:
    period = grid.control.period
    step = period / round(period / capture.step)
    if abs(capture.step / step - 1) > 0.01:
        raise InputError(
            f"{capture.path}: sampled every {capture.step:.4g} s, which doesn't divide "
            f"control.period ({period:g} s). Record at that period, or change it."
        )
    return step


def _radius(
    fit: Fit, noise: Noise | None, captures: Sequence[Capture]
) -> tuple[float | None, Array]:
    """The safety factor, if the bound is estimated, and the set's left factor."""
    if not noise:
        safety = max(EstimatedBound().safety, round(fit.least_safety, 2))
        return safety, fit.radius(safety**2 * fit.residual)
    try:
        return None, fit.radius(noise_energy(noise, fit.steps, len(captures)))
    except BoundContradicted as error:
        raise contradiction(error, noise, [capture.path for capture in captures]) from None


def _notes(grid: Grid, captures: Sequence[Capture]) -> tuple[str, ...]:
    notes = []
    if grid.control.local_loop == "converter":
        notes.append(
            "The converters get zero gain, as during the recording: this form of the data can't "
            "show what a gain would do between two rows. For a gain, capture at about 50 rows "
            "per period of the filters' ringing, with line_current."
        )
    if len(grid.bus_names) > len({grid.bus_index()[name] for name in grid.names}):
        notes.append(
            "Buses without a generator are not in the records. Their voltages, and the check of "
            "their voltage band, rest on the grid file's lines and their own loads."
        )
    if missing := max(capture.missing for capture in captures):
        notes.append(
            f"The records have gaps, up to {missing} rows in a file. The steps next to them were "
            "left out; record without gaps to use them all."
        )
    return (*notes,)
