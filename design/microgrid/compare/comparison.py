"""The co-design beside its baselines, and what each link buys."""

import math
from typing import NamedTuple, get_args

import numpy as np
from msgspec.structs import replace

from ....configs.designs.design_file import Design, Method
from ....configs.errors import GridloopError
from ....configs.microgrid.grid import Grid
from ..checks.certificate import CertificateFrame
from ..checks.settling import Settling, StepResponse, predicted_settling, step_response
from ..checks.verification import measure
from ..local_gain.paper import MAX_GENERATORS
from ..methods import design_grid
from ..model.closed_loop import law_of
from ..pipeline import verified
from ..progress import Progress, Stage, followed_by
from ..sharing.link_count import SharingDesigner
from ..summary import duration
from ..threads import one_thread
from ..workload import Workload, modular_work

_PLOTTED_SAMPLES = 200
_TRADE_OFF_POINTS = 9
_HEADINGS = "method", "links", "γ", "true gain", "settling", "sharing error", "message age"
_LEGEND = (
    "Gains are in the co-design's scaling; the open loop's is {open_loop}. Settling (to 1 point) "
    "and the final\nsharing error are predicted for the worst bus taking 75% of its rated current "
    "as a new load."
)


class Comparison(NamedTuple):
    """Each method's design, and its predicted response to the test steps."""

    designs: dict[Method, Design]
    responses: dict[Method, StepResponse]
    failures: dict[Method, str]
    """Why a method has no verified design."""


@one_thread()
def compare(grid: Grid, progress: Progress) -> Comparison:
    """Designs the grid by every method."""
    work = _baseline_work(grid)
    ours = design_grid(grid, progress=followed_by(progress, sum(work.values())))
    result = Comparison({"codesign": ours}, {}, {})
    for method in get_args(Method)[1:]:
        progress(Stage(f"method: {method}", work.pop(method), sum(work.values())))
        try:
            result.designs[method] = _in_scaling_of(ours, design_grid(grid, method=method))
        except GridloopError as error:
            result.failures[method] = str(error)
    for method, design in result.designs.items():
        result.responses[method] = step_response(law_of(design), _PLOTTED_SAMPLES)
    return result


def table(comparison: Comparison) -> list[str]:
    """The comparison as lines of text."""
    rows: list[tuple[str, ...]] = [_HEADINGS]
    ours, open_loop = comparison.designs["codesign"], "infinite"
    for method, design in comparison.designs.items():
        figures = design.verification or measure(design).figures
        open_loop = f"{figures.open_loop_gain:.4g}" if figures.open_loop_gain else open_loop
        rows.append(
            (
                method,
                str(len(design.links)),
                f"{design.certificate.gamma:.4g}" if design.certificate else "none",
                f"{figures.true_gain or _true_gain(ours, design):.4g}",
                "never" if figures.settling_time is None else duration(figures.settling_time),
                f"{comparison.responses[method].spread[-1]:.1f} points",
                "any" if figures.certified_age is None else duration(figures.certified_age),
            )
        )
    rows += [(method, "refused", *[""] * (len(_HEADINGS) - 2)) for method in comparison.failures]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [f"{method} was refused: {reason}" for method, reason in comparison.failures.items()]
    return [*lines, _LEGEND.format(open_loop=open_loop)]


@one_thread()
def trade_off(design: Design, progress: Progress) -> dict[int, Settling]:
    """Predicted settling times for a range of link counts, whatever the grid's budget."""
    unlimited = replace(design.grid.topology, max_links=None)
    plant = law_of(replace(design, grid=replace(design.grid, topology=unlimited))).plant
    designer = SharingDesigner(plant, followed_by(progress, -Workload.of(plant.grid).verification))
    spare = min(designer.search.most, 5 * designer.search.count) - designer.fewest
    counts = designer.fewest - 1 + np.geomspace(1, max(spare, 0) + 1, _TRADE_OFF_POINTS)
    times = {}
    tried = sorted({len(design.links), *map(round, counts)})
    for done, count in enumerate(tried, 1):
        tuned = designer.with_links(max(count, designer.fewest), len(tried) - done)
        times[count] = predicted_settling(tuned.law)
    return {count: each for count, each in times.items() if math.isfinite(each.fine)}


def _true_gain(ours: Design, design: Design) -> float:
    """The norm that γ would bound, in our scaled states and time, for a design that states none."""
    plant = law_of(design).plant
    return CertificateFrame.of_certificate(plant.model, ours.gain_certificate).true_gain(plant.gain)


def _baseline_work(grid: Grid) -> dict[str, float]:
    """The work of each method that a comparison runs after the default one."""
    work = Workload.of(grid)
    return {
        "paper": work.whole if len(grid.generators) <= MAX_GENERATORS else 0.0,
        "modular": sum(modular_work(grid)),
        "lines": work.certificate + work.tuning + work.verification,
        "droop": work.verification / 2,
        "dense": 2 * work.verification,
    }


def _in_scaling_of(ours: Design, baseline: Design) -> Design:
    """The baseline with its γ in our scaled states and time, so that the two can be compared."""
    if baseline.certificate is None:
        return baseline
    plant = law_of(baseline).plant
    frame = CertificateFrame.of_certificate(plant.model, ours.gain_certificate)
    alike = frame.certificate(1.0) == replace(baseline.certificate, gamma=1.0, hierarchy=None)
    if alike or math.isinf(frame.true_gain(plant.gain)):
        return baseline
    baseline = replace(baseline, certificate=frame.analysed(plant.gain))
    return verified(baseline, measure(baseline))
