"""The default design, stage by stage: model, local gain, sharing layer, verification, seal."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from msgspec.structs import replace

from ...configs.designs.design_file import FORMAT, Certificate, Design, Method, Sharing, sealed
from ...configs.errors import GridloopError
from ...configs.microgrid.grid import Grid
from ..norm import Array
from .checks.message_age import NormPeak
from .checks.sampled_firmware import require_stable_as_sampled
from .checks.single_loss import with_single_losses
from .checks.verification import Check, LoopFigures, covers_max_age, judge, measure
from .checks.weight_range import widest_range
from .checks.worst_timing import WorstTiming, worst_timing
from .local_gain.choice import design_feedback
from .local_gain.paper import paper_feedback
from .model.closed_loop import law_of
from .model.grid_model import GridModel, model_of
from .model.matrices import Pairs
from .model.sampled_plant import SampledPlant, instability_remedy
from .notes import device_notes, reach_notes
from .progress import Progress, quiet
from .sharing.gain_tuning import GainTuner, TunedLayer
from .sharing.link_count import SharingDesigner
from .threads import one_thread
from .workload import Workload

MAX_WHOLE_GRID = 247
"""The most generators for a design from the whole grid's matrices, whose time grows as the cube."""
_RETUNINGS = 12
_FAR_SLOWER, _GENTLER = 2.0, 1.5
# The aim for slow devices is about a 30% step, which settles this much sooner than the test step.
_SLOW_DEVICE_ALLOWANCE = 1.4


def require_small(grid: Grid) -> None:
    """Refuse at once a grid that a design from the whole grid's matrices would not finish."""
    if (count := len(grid.generators)) > MAX_WHOLE_GRID:
        raise GridloopError(
            f"the grid {grid.name!r} has {count:,} generators, and this method takes at most "
            f"{MAX_WHOLE_GRID}, as it works on the whole grid at once. Use --method modular, with "
            "each generator's filter or supply in the grid file."
        )


def codesign(grid: Grid, *, links: int | None = None, progress: Progress = quiet) -> Design:
    """A verified, sealed design with the fewest links that share soon enough, or `links`."""
    model = model_of(grid)
    gain, certificate, notes = design_feedback(model, progress)
    return complete(model, gain, certificate, notes=notes, links=links, progress=progress)


def paper(grid: Grid, *, links: int | None = None, progress: Progress = quiet) -> Design:
    """The same with the gains of Props. 5 and 4 as they are, or an error that says why not."""
    model = model_of(grid)
    try:
        gain, certificate, _ = paper_feedback(model, progress)
        if (radius := SampledPlant(model, gain).radius()) >= 1:
            raise GridloopError(
                f"the gains of Props. 5 and 4 are certified on the design model, but unstable as "
                f"deployed (spectral radius {radius:.4g}). {instability_remedy(grid)}"
            )
        return complete(model, gain, certificate, method="paper", links=links, progress=progress)
    except GridloopError as error:
        raise type(error)(f"{error} Or leave out --method paper.") from None


@one_thread()
def complete(
    model: GridModel,
    gain: Array,
    certificate: Certificate,
    *,
    method: Method = "codesign",
    notes: tuple[str, ...] = (),
    links: int | None = None,
    progress: Progress | None = None,
) -> Design:
    """Add the sharing layer to a static gain, then verify and seal the whole."""
    progress = progress or quiet
    plant = SampledPlant(model, gain)
    require_stable_as_sampled(plant)
    designer = SharingDesigner(plant, progress)
    tuned = designer.sparsest() if links is None else designer.with_links(links)
    if tuned.settling_ratio > (_SLOW_DEVICE_ALLOWANCE if plant.is_slow else 1) and links is None:
        quicker = "Quicker devices, or a" if plant.is_slow else "A"
        notes += (
            f"Sharing is slower than the design aims for. {quicker} shorter control.period and "
            "max_age usually help; `gridloop compare --trade-off` shows whether more links would.",
        )
    design = replace(draft(plant, certificate, notes), method=method)
    return with_sharing(design, designer.tuner, tuned, progress)


def draft(plant: SampledPlant, certificate: Certificate, notes: tuple[str, ...]) -> Design:
    """A design with its static gain, and no links yet."""
    names = plant.grid.names
    rows = {
        name: {other: (kv, ki) for other, (kv, ki) in zip(names, row, strict=True) if kv or ki}
        for name, row in zip(names, plant.gain.reshape(len(names), -1, 2).tolist(), strict=True)
    }
    current_gain = np.diag(plant.gain[:, 1::2])
    return Design(
        format=FORMAT,
        grid=plant.grid,
        equilibrium=plant.model.equilibrium,
        gain=rows,
        links=(),
        sharing=Sharing((), (), 0.0),
        certificate=certificate,
        timing=plant.model.timing,
        identified=plant.model.identified,
        notes=(*notes, *device_notes(plant.model), *reach_notes(plant.model, current_gain)),
    )


def with_sharing(design: Design, tuner: GainTuner, tuned: TunedLayer, progress: Progress) -> Design:
    """Lower the tuned gains, if need be, until the exact test of message age passes too.

    Where some timing then settles far later than the tuning predicted, lower gains may be quicker.
    """
    work = Workload.of(design.grid)
    progress(work.stage("verification", "verifying"))
    lowering = partial(progress, work.stage("verification", "lowering the gains"))
    tuned, design, findings = _certified(design, tuner, tuned, lowering)
    for _ in range(_RETUNINGS):
        if not (timing := findings.timing) or max(timing.bound) <= _FAR_SLOWER * max(
            timing.predicted
        ):
            break
        lowering()
        tuned, trial, found = _certified(design, tuner, tuner.gentler(tuned, _GENTLER), lowering)
        if not found.timing or max(found.timing.bound) >= max(timing.bound) != math.inf:
            break
        design, findings = trial, found
    return verified(design, findings)


def _certified(
    design: Design, tuner: GainTuner, tuned: TunedLayer, lowering: Callable[[], None]
) -> tuple[TunedLayer, Design, LoopFigures]:
    links, left = named(design.grid, tuned.graph.links), _RETUNINGS
    while True:
        design = replace(design, links=links, sharing=tuned.law.sharing, age_witness=tuned.witness)
        findings = measure(design, tuned.peaks)
        if not left or covers_max_age(design.grid, findings.figures):
            return tuned, design, findings
        lowering()
        left -= 1
        tuned = tuner.lowered(tuned, findings.age_peak or NormPeak(math.inf, 0.0, 1.0))


def verified(design: Design, findings: LoopFigures) -> Design:
    """The design with its figures and its seal, or an error that names each failed check."""
    remedies = {"message age": "Lower control.max_age or control.period."}
    require_passed(judge(design, findings), remedies)
    design = with_step_warning(with_weight_range(design), findings.timing)
    if design.method == "codesign":
        design = with_single_losses(design)
    return sealed(replace(design, verification=findings.figures))


def with_step_warning(design: Design, timing: WorstTiming | None) -> Design:
    """The design, with a warning if a node may trip before a test step has settled."""
    if timing and design.weight_range and any(each.battery for each in design.grid.generators):
        timing = worst_timing(design, law_of(design), timing.predicted)  # packs now have weights
    return design.stating(design.stated._replace(step_trips=timing and timing.tripped))


def require_passed(checks: Iterable[Check], remedies: Mapping[str, str]) -> None:
    """Raise an error that names each failed check, with the remedy for the last one."""
    if failed := [check for check in checks if not check.passed]:
        reasons = "; ".join(f"{check.name}: {check.detail.rstrip('.')}" for check in failed)
        remedy = remedies.get(failed[-1].name, "")
        raise GridloopError(f"the design failed its verification. {reasons}. {remedy}".rstrip())


def with_weight_range(design: Design, *, checkable: bool = True) -> Design:
    """The design with a note on the weights that it is verified for."""
    if checkable and (weights := widest_range(law_of(design))):
        return design.stating(design.stated._replace(weight_range=weights))
    if any(each.battery for each in design.grid.generators):
        unbalanced = "It is not verified for weights, so the batteries' charges are not balanced."
        return replace(design, notes=(*design.notes, unbalanced))
    return design


def named(grid: Grid, links: Pairs) -> tuple[tuple[str, str], ...]:
    """Links by their generators' names."""
    names = grid.names
    return tuple((names[one], names[other]) for one, other in links)
