"""Rechecks a design from its own contents, with linear algebra and no solver."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict, replace

from ....configs.designs.design_file import Design, Verification, fingerprint
from ....configs.designs.notes import STEP_REMEDY
from ....configs.designs.verified_wiring import unverified_wiring
from ....configs.errors import GridloopError
from ....configs.microgrid.grid import Grid
from ..model.closed_loop import LinearLaw, law_of
from ..model.equilibrium import solve_equilibrium
from ..model.grid_model import model_in
from ..model.sampled_plant import SampledPlant, instability_remedy
from ..threads import side_by_side, spectral_radius
from .certificate import ROOM, CertificateFrame
from .data_evidence import check_data, missing_evidence
from .error_bounds import age_ticks, error_weights
from .message_age import NormPeak, certified_ticks, searched_peak, worst_peak
from .sampled_firmware import firmware_problem
from .settling import NEVER, Settling, predicted_settling
from .single_loss import agree, summed_up
from .structure import broken_rules
from .weight_range import weight_gain
from .worst_case import searched_radius
from .worst_timing import WorstTiming, worst_timing

_STABLE = 1 - 1e-9
_AGREEMENT = 0.01
# A time that was predicted for one timing is false if another is far off this much later.
_LATE, _LATE_TICKS = 1.25, 3
_SETTLED = "shares within 1 point", "shares within 0.1 point", "a mean voltage within 0.1%"


class Check(NamedTuple):
    """One check of a design, with its result in words."""

    name: str
    passed: bool
    detail: str


class LoopFigures(NamedTuple):
    """What `measure` found, and where the message-age norm peaks."""

    figures: Verification
    """For the worst cases that the searches found."""
    sampled: Verification
    """For the fixed samples alone, as designs of earlier releases state them."""
    age_peak: NormPeak | None
    timing: WorstTiming | None
    """None if the loop has failed before that search."""


def rechecked(design: Design, checks: Callable[[Design], Iterable[Check]]) -> list[Check]:
    """These checks and the seal's. Numbers that can't be computed with are a failed check."""
    intact = design.seal == fingerprint(design)
    seal = Check("seal", intact, "unchanged since its design" if intact else "the file was edited")
    if missing := missing_evidence(design):
        return [Check("data", False, missing), seal]
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return [*checks(design), seal]
    except (ArithmeticError, ValueError, GridloopError) as error:
        return [Check("numbers", False, f"they describe no usable loop ({error})"), seal]


def whole_grid_checks(design: Design) -> list[Check]:
    """Every check but the seal's, for a design that is certified as a whole."""
    found = measure(design)
    stated = *weight_checks(design), *single_loss_checks(design)
    return [*judge(design, found), *stated, figures_check(design, found.figures, found.sampled)]


def measure(design: Design, peaks: Sequence[NormPeak] = ()) -> LoopFigures:
    """Computes every figure that a design states, from the design alone.

    `peaks` saves repeating the sweep that shows the exact test of message age where to start.
    """
    law, witness = law_of(design), design.age_witness
    sampled, predicted, peak = _on_the_samples(design, law, peaks)
    if not _is_sound(design.grid, sampled):
        return LoopFigures(sampled, sampled, peak, None)
    figures, radii = sampled, [sampled.spectral_radius or 0.0]
    if peak and witness:
        peak = searched_peak(law, witness, peak)
        age = certified_ticks(law.plant, peak.gain, witness) * law.plant.period
        figures = replace(figures, certified_age=age)
        if peak.sample not in law.plant.samples:
            radii.append(spectral_radius(law.on(peak.sample or law.plant).loop(peak.delay, 1).a))
    if (static := searched_radius(law.plant)) >= 1 or not witness:
        radii.append(static)
    figures, timing = replace(figures, spectral_radius=max(radii)), None
    # A design that is being made is not timed until its gains are low enough.
    if design.verification or _is_sound(design.grid, figures):
        timing = worst_timing(design, law, predicted)
        figures = replace(figures, **timing.bound.keys)
    return LoopFigures(figures, sampled, peak, timing)


def _on_the_samples(
    design: Design, law: LinearLaw, peaks: Sequence[NormPeak]
) -> tuple[Verification, Settling, NormPeak | None]:
    plant, hierarchy = law.plant, design.gain_certificate.hierarchy
    frame = CertificateFrame.of_certificate(plant.model, design.gain_certificate)
    local, whole = frame.margins(hierarchy, plant.gain) if hierarchy else (None, None)
    radius = loop_radius(law)
    peak, age = None, None
    if error_weights(law, 0).any():
        age = 0.0
        if design.age_witness and radius < _STABLE:
            peak = worst_peak(law, design.age_witness, failures=design.redundant, peaks=peaks)
            age = certified_ticks(plant, peak.gain, design.age_witness) * plant.period
    times = predicted_settling(law) if radius < _STABLE else NEVER
    figures = Verification(
        true_gain=frame.true_gain(plant.gain),
        open_loop_gain=_finite(frame.true_gain(0 * plant.gain)),
        local_margin=local,
        global_margin=whole,
        spectral_radius=radius,
        command_delay=plant.longest_delay,
        certified_age=age,
        **times.keys,
    )
    return figures, times, peak


def _is_sound(grid: Grid, figures: Verification) -> bool:
    """Whether the loop is stable, and certified for every message that a node uses."""
    is_certified = figures.certified_age is None or covers_max_age(grid, figures)
    return is_certified and (figures.spectral_radius or 0) < _STABLE


def loop_radius(law: LinearLaw) -> float:
    """The whole loop's spectral radius, at the worst sample of the plant and command delay."""

    def radius(case: tuple[SampledPlant, float]) -> float:
        sample, delay = case
        return spectral_radius(law.on(sample).loop(delay, age=1).a)

    cases = [(sample, delay) for sample in law.plant.samples for delay in sample.delays]
    return max(side_by_side(radius, cases, law.count))


def judge(design: Design, found: LoopFigures) -> Iterator[Check]:
    """Compares those figures with what the design claims."""
    grid, claim, figures = design.grid, design.gain_certificate, found.figures
    yield structure_check(design)
    if not design.identified:
        yield equilibrium_check(design)
    if claim.hierarchy:
        for stage, margin in (("local", figures.local_margin), ("global", figures.global_margin)):
            yield Check(f"{stage} LMI", (margin or 0) > 0, f"margin {margin:.2g}")
    if design.data:
        yield Check("data", *check_data(design, design.data))
    yield _gain(design, figures.true_gain or math.inf)
    # A design that is being made states no figures yet, and is for the wiring that it has.
    wiring = wiring_check(design if design.verification else replace(design, verification=figures))
    if design.timing or not wiring.passed:
        yield wiring
    if grid.firmware:
        problem = firmware_problem(law_of(design).plant)
        yield Check("firmware", not problem, problem or f"local loops sampled at {grid.firmware}")
    stable = figures.spectral_radius is not None and figures.spectral_radius < _STABLE
    yield Check(
        "sampled loop",
        stable,
        f"spectral radius {figures.spectral_radius:.6g} with commands up to "
        f"{figures.command_delay * 1e3:g} ms late"
        + ("" if stable else f". {instability_remedy(grid)}"),
    )
    if figures.certified_age is not None:
        held = any(design.timing_of(name).refresh for name in grid.names)
        yield Check(
            "message age",
            covers_max_age(grid, figures),
            f"certified to {figures.certified_age * 1e3:.4g} ms"
            + (", with held readings" if held else "")
            + (", also after any one link fails" if design.redundant else "")
            + f"; max_age is {grid.max_age * 1e3:.4g} ms",
        )
    if _is_sound(grid, found.sampled) and (grid.control.tolerance or not _is_sound(grid, figures)):
        yield _range_check(design, found)
    if found.timing:
        yield from timing_checks(design, found.timing)


def _range_check(design: Design, found: LoopFigures) -> Check:
    """Whether what holds for the fixed samples also holds between them."""
    control, peak = design.grid.control, found.age_peak
    name, claim, setting = "command delay", "every command delay", "shorten control.period"
    if control.tolerance:
        name, claim = "tolerance", f"values up to {100 * control.tolerance:g}% off the file"
        setting = "lower control.tolerance"
    elif any(design.timing_of(each).response_time for each in design.grid.names):
        name, claim = "set-point lag", "every lag up to response_time"
    if _is_sound(design.grid, found.figures):
        return Check(name, True, f"a search of {claim} found no case that fails")
    is_stable = (found.figures.spectral_radius or 0) < _STABLE
    fault = "not certified for max_age" if is_stable else "unstable"
    if peak and peak.sample and not covers_max_age(design.grid, found.figures):
        fault += f" with commands {peak.delay * control.period * 1e3:.3g} ms late"
        if off := peak.sample.model.deviation:
            coils, capacitors = (control.tolerance * np.mean(each) for each in off[1:3])
            fault += f", and on average L {coils:+.1%} and C {capacitors:+.1%}"
    remedy = f"Design again, which lowers the gains, or {setting}"
    return Check(name, False, f"the design claims {claim}, but the loop is {fault}. {remedy}")


def timing_checks(design: Design, found: WorstTiming) -> Iterator[Check]:
    """Whether the test steps settle as stated, with any timing that the devices may have."""
    if math.inf in found.predicted:
        return
    faults = []
    if math.inf in found.bound:
        faults.append(
            "with some timing of the meters and the commands, the loop does not come to rest. "
            "Design again, which lowers the gains, or shorten control.period"
        )
    elif figures := design.verification:
        stated = figures.settling_time, figures.fine_settling_time, figures.voltage_settling_time
        slack = _LATE_TICKS * design.grid.control.period
        faults = [
            f"the design states {said:.3g} s for {what}, which can take {bound:.3g} s. "
            "Design again, which states the worst case"
            for what, said, bound, far_off in zip(_SETTLED, stated, *found[:2], strict=True)
            if said is not None and far_off > _LATE * said + slack
        ][:1]
    if design.verification and found.tripped and not design.stated.step_trips:
        faults.append(
            f"the load step can trip {found.tripped}. Design again to be warned. {STEP_REMEDY}"
        )
    detail = "no timing of the step, the commands or the meters contradicts it"
    yield Check("settling time", not faults, ". Also, ".join(faults) or detail)


def structure_check(design: Design) -> Check:
    """Whether the gains and links obey the grid file's constraints."""
    broken = list(broken_rules(design))
    return Check("structure", not broken, "; ".join(broken) or "gains and links fit the grid")


def covers_max_age(grid: Grid, figures: Verification) -> bool:
    """Whether the certified message age is above the oldest that a node uses."""
    return (figures.certified_age or 0) > age_ticks(grid) * grid.control.period


def _gain(design: Design, true_gain: float) -> Check:
    gamma, hierarchy = design.gain_certificate.gamma, design.gain_certificate.hierarchy
    detail = f"the true gain is {true_gain:.4g}, and γ is {gamma:.4g}"
    by_norm = math.isclose(gamma, ROOM * true_gain, rel_tol=1e-3)
    if hierarchy and gamma < hierarchy.gamma and not by_norm:
        return Check("gain", False, f"{detail}, which follows from neither it nor the LMIs")
    return Check("gain", true_gain <= gamma, detail)


def single_loss_checks(design: Design) -> Iterator[Check]:
    """The check of what the design states about single losses, if it states anything."""
    if stated := design.stated.single_losses:
        found = summed_up(design)
        holds = agree(stated, found)
        remedy = "Design again to state that. More generators or lower loads cure a shortfall"
        wrong = f'the design states "{stated}". The truth is: {found}. {remedy}'
        yield Check("one loss", holds, str(found) if holds else wrong)


def weight_checks(design: Design) -> Iterator[Check]:
    """The check of the range of weights, if the design states one."""
    if weights := design.weight_range:
        gain = weight_gain(law_of(design), weights)
        detail = f"{weights.lowest:g} to {weights.highest:g}: loop gain {gain:.3g}, of at most 1"
        remedy = (
            ". Some of those weights may oscillate. Design again, which states a narrower range"
        )
        yield Check("weights", gain < 1, detail + remedy * (not gain < 1))


def wiring_check(design: Design) -> Check:
    """Wiring and profiles may be edited in a design, but not to slower devices than it is for."""
    grid = design.grid
    slower = [each for name in grid.names for each in unverified_wiring(design, grid, name)]
    return Check("slow devices", not slower, "; ".join(slower[:3]) or "no slower than verified")


def equilibrium_check(design: Design) -> Check:
    """Whether the stated operating point is the grid's."""
    stated = design.equilibrium
    try:
        found = solve_equilibrium(design.grid, model_in(design).circuit)
    except GridloopError as error:
        return Check("equilibrium", False, str(error))
    tables = (
        (stated.voltage, found.voltage),
        (stated.command, found.command),
        (stated.bus_voltage or {}, found.bus_voltage or {}),
    )
    volts = max(abs(one[name] - other[name]) for one, other in tables for name in other)
    share = abs(stated.share - found.share)
    if volts < 1e-6 * design.grid.rating.voltage and share < 1e-6:
        return Check("equilibrium", True, f"equal shares of {found.share:.1%}, within all limits")
    return Check("equilibrium", False, f"off by {volts:.3g} V and {100 * share:.3g} points")


def figures_check(design: Design, worst: Verification, sampled: Verification) -> Check:
    """Whether each figure that the design states lies from the samples' to the worst case's."""
    if design.verification is None:
        return Check("stated figures", False, "the file states none")
    wrong = []
    for key, stated in asdict(design.verification).items():
        found = getattr(worst, key), getattr(sampled, key)
        if stated in found:
            continue
        # A radius matters by its distance from 1.
        offset = key == "spectral_radius"
        ends = [each - offset for each in found if each is not None]
        if (
            stated is None
            or not ends
            or not math.isclose(
                stated - offset, np.clip(stated - offset, min(ends), max(ends)), rel_tol=_AGREEMENT
            )
        ):
            wrong.append(f"{key} is {found[0]}, not {stated}")
    return Check("stated figures", not wrong, "; ".join(wrong) or "as recomputed")


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
