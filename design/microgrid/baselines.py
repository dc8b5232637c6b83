"""The baselines that labs use today: consensus along the lines, droop, and a dense gain.

Each is tuned as far as it can be verified, and claims no more than that.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from msgspec.structs import replace
from scipy.linalg import solve_continuous_are

from ...configs.designs.design_file import Design, Method, Sharing
from ...configs.errors import GridloopError
from ...configs.microgrid.grid import Grid, Topology
from ..norm import Array
from .checks.certificate import CertificateFrame
from .checks.error_bounds import error_weights
from .checks.message_age import age_gain, tuning_sweep
from .checks.verification import measure
from .local_gain.choice import design_feedback
from .model.closed_loop import LinearLaw
from .model.grid_model import GridModel, model_of
from .model.matrices import block_gain
from .model.sampled_plant import SampledPlant, instability_remedy
from .pipeline import draft, named, verified, with_sharing
from .progress import Progress
from .sharing.gain_tuning import GainTuner
from .sharing.link_search import LinkSearch
from .workload import Workload

_TRIES = 24
_LOWERED = "The gain was lowered until it was stable with this period and max_age."


def along_lines(grid: Grid, progress: Progress) -> Design:
    """Our local gains and tuning, with a link between generators that are electrical neighbours.

    Those share a bus or a line, or are joined through buses without a generator.
    """
    model = model_of(grid)
    gain, certificate, notes = design_feedback(model, progress, between=False)
    plant = SampledPlant(model, gain)
    bus = model.circuit.bus_of
    links = np.argwhere(np.triu((model.coupling != 0) | (bus[:, None] == bus), 1))
    progress(Workload.of(grid).stage("tuning", f"tuning {len(links)} links"))
    search, tuner = LinkSearch(plant, Topology()), GainTuner(plant)
    graph = search.weighted(links)
    tuned = tuner.best(graph, search.slowness(graph))
    design = replace(draft(plant, certificate, notes + _ignored_table(grid)), method="lines")
    return with_sharing(design, tuner, tuned, progress)


def droop(grid: Grid, progress: Progress) -> Design:
    """No links. Each generator sags by the voltage band at its rated current, if that is stable."""
    model = model_of(grid)
    sag = (grid.rating.voltage_band or 0.05) * grid.rating.voltage
    added = np.maximum(sag / model.circuit.rated_current - model.circuit.resistance, 0)
    gain = block_gain(np.stack([0 * added, -added], 1) + 0.0)
    return _strongest(model, "droop", (gain * 0.7**step for step in range(_TRIES)), progress)


def dense(grid: Grid, progress: Progress) -> Design:
    """The paper's comparison: every generator feeds back every state, here by LQR.

    It stabilises the designed operating point and does nothing to share a new load.
    """
    model = model_of(grid)
    a, b, _ = model.design_dynamics
    frame = _frame(model)
    scale, readings = frame.state_scale(len(a)), model.readings
    a = frame.time_unit * scale[:, None] * a / scale
    b = frame.time_unit * scale[:, None] * b
    # A bus that no generator measures gets no feedback, and a shared one is read as a mean.
    estimate = np.pad(readings / readings.sum(axis=0), ((0, 0), (0, len(a) - len(readings.T)))).T

    def regulator(price: float) -> Array:
        cost = solve_continuous_are(a, b, np.eye(len(a)), price * np.eye(b.shape[1]))
        return (-b.T @ cost * scale / price) @ estimate

    return _strongest(model, "dense", (regulator(2.0**step) for step in range(_TRIES)), progress)


def _strongest(
    model: GridModel, method: Method, gains: Iterable[Array], progress: Progress
) -> Design:
    """The design with the first of these falling gains that verifies with a gain margin of 1.5."""
    grid = model.grid
    links = np.argwhere(np.triu(np.full((len(grid.names),) * 2, method == "dense"), 1))
    idle = Sharing((0.0,) * len(links), (0.0,) * len(links), 0.0)
    progress("lowering the gain until the sampled loop is verified")
    for attempt, gain in enumerate(gains):
        plant = SampledPlant(model, gain)
        if max(plant.radius(), SampledPlant(model, 1.5 * gain).radius()) >= 1:
            continue
        law, witness = LinearLaw(plant, links, idle), None
        if error_weights(law, 0).any():
            peak, witness = tuning_sweep(plant).highest(law, None, 30)
            if peak.gain * age_gain(grid) >= 1:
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


def _frame(model: GridModel) -> CertificateFrame:
    return CertificateFrame.of_energy(model, np.zeros(len(model.voltage)), discrete=False)


def _ignored_table(grid: Grid) -> tuple[str, ...]:
    unset = grid.topology == Topology()
    return () if unset else ("A baseline has its own links: the grid's [links] table is ignored.",)
