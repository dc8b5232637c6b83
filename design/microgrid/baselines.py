"""What labs use instead, each tuned as far as it can be verified, and claiming no more."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from msgspec.structs import replace
from scipy.linalg import solve_continuous_are

from ...configs.design_file import Design, Method, Sharing
from ...configs.errors import GridloopError
from ...configs.grid import Grid, Topology
from ..norm import Array
from .ages import age_gain, tuning_sweep
from .certificate import Frame, spread_out
from .circuit import filters, linearised, pairs_of, rated_currents
from .feedback import design_feedback
from .loop import Law
from .pipeline import draft, model_of, named, verified, with_sharing
from .plant import Model, Plant, instability_remedy
from .staleness import error_weights
from .topology import Search
from .tuning import Tuner
from .verification import measure
from .work import Progress

_TRIES = 24
_LOWERED = "The gain was lowered until it was stable with this period and max_age."


def along_lines(grid: Grid, progress: Progress) -> Design:
    """Our local gains and tuning, with a link beside each power line."""
    model = model_of(grid)
    gain, certificate, notes = design_feedback(model, progress, between=False)
    plant = Plant(model, gain)
    links = np.unique(np.sort(pairs_of(grid, (line.between for line in grid.lines))), axis=0)
    progress(f"tuning {len(links)} links")
    search, tuner = Search(plant, Topology()), Tuner(plant)
    graph = search.weighted(links)
    tuned = tuner.best(graph, search.slowness(graph))
    design = replace(draft(plant, certificate, notes + _ignored_table(grid)), method="lines")
    return with_sharing(design, tuner, tuned, progress)


def droop(grid: Grid, progress: Progress) -> Design:
    """No links. Every generator sags by the voltage band at its rated current, if it can."""
    model = model_of(grid)
    wanted = (grid.rating.voltage_band or 0.05) * grid.rating.voltage / rated_currents(grid)
    added = np.maximum(wanted - filters(grid)[0], 0)
    gain = spread_out(np.stack([0 * added, -added], 1) + 0.0)
    return _strongest(model, "droop", (gain * 0.7**step for step in range(_TRIES)), progress)


def dense(grid: Grid, progress: Progress) -> Design:
    """The paper's comparison: every generator feeds back every state, here by LQR.

    It stabilises the designed operating point and does nothing to share a new load.
    """
    model = model_of(grid)
    a, b, _ = linearised(grid, model.voltage, line_inductance=False)
    frame = _frame(model)
    a = frame.time_unit * frame.scale[:, None] * a / frame.scale
    b = frame.time_unit * frame.scale[:, None] * b

    def regulator(price: float) -> Array:
        cost = solve_continuous_are(a, b, np.eye(len(a)), price * np.eye(b.shape[1]))
        return -b.T @ cost * frame.scale / price

    return _strongest(model, "dense", (regulator(2.0**step) for step in range(_TRIES)), progress)


def _strongest(model: Model, method: Method, gains: Iterable[Array], progress: Progress) -> Design:
    """The first of ever weaker gains that is verified, and still would be stable if half larger."""
    grid = model.grid
    links = np.argwhere(np.triu(np.full((len(grid.names),) * 2, method == "dense"), 1))
    idle = Sharing((0.0,) * len(links), (0.0,) * len(links), 0.0)
    progress("lowering the gain until the sampled loop is verified")
    for attempt, gain in enumerate(gains):
        plant = Plant(model, gain)
        if max(plant.radius(), Plant(model, 1.5 * gain).radius()) >= 1:
            continue
        law, witness = Law(plant, links, idle), None
        if error_weights(law, 0).any():
            swept, witness = tuning_sweep(plant).gains(law, None, 30)
            if swept.max() * age_gain(grid) >= 1:
                continue
        notes = _ignored_table(grid) + (_LOWERED,) * (attempt > 0)
        design = replace(
            draft(plant, _frame(model).analysed(gain), notes),
            method=method,
            links=named(grid, links),
            sharing=idle,
            age_witness=witness,
        )
        with suppress(GridloopError):
            return verified(design, measure(design))
    raise GridloopError(f"no {method} gain is stable on this grid. {instability_remedy(grid)}")


def _frame(model: Model) -> Frame:
    return Frame.of_energy(model, np.zeros(len(model.voltage)), discrete=False)


def _ignored_table(grid: Grid) -> tuple[str, ...]:
    unset = grid.topology == Topology()
    return () if unset else ("A baseline has its own links: the grid's [links] table is ignored.",)
