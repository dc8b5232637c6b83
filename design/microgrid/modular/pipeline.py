"""The modular design, and its extension by further generators."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....configs.designs.design_file import FORMAT, Design, Sharing, require_sealed, sealed
from ....configs.errors import GridloopError, InputError
from ....configs.microgrid.grid import Grid
from ....configs.parsing.schema import listed
from ...norm import Array
from ..checks.single_loss import with_single_losses
from ..local_gain.closed_form import VOLTAGE_GAIN, damping_gain
from ..model.grid_model import GridModel, model_at_rest, model_in
from ..model.matrices import Pairs, pairs_of
from ..notes import device_notes, reach_notes
from ..pipeline import named, require_passed, with_step_warning, with_weight_range
from ..progress import Progress, Stage
from ..workload import modular_work
from .certificate import MOST_LOOP_GAIN, Delays, SharingCertificate
from .impedance import unsteady_buses
from .links import added_links, choose_links, filled, lowered_to, totals
from .small_gain import Momentum
from .subsets import subsets_check
from .verification import examine, is_small

_LOOP_GAIN = 0.98
_USED = 0.9
"""The part of its capacity that a generator's links take. The rest is for later newcomers."""
_LEAST_FOR_NEWCOMER = 0.25
"""Old links yield if spare capacity gives a newcomer less than this part of its own."""
_CONSENSUS_GROWTH = 2.0
"""Newcomers may raise a generator's sum of weights b to this many times what it is given."""
# These five settled random grids of 6 to 20 generators soonest. The proof holds for any values.
_ALIASING_PRICE = 8.0  # ticks of delay that cost as much gain as ringing of the DC gain's size
_MOMENTUM = 2.5
# These three are in units of `Delays.total`.
_MEMORY_TIME = 11.0
_RESTORATION_TIME = 10.0
_CONSENSUS_TIME = 2.5


class _Layer(NamedTuple):
    links: Pairs
    sharing: Sharing


def modular(grid: Grid, links: int | None, progress: Progress) -> Design:
    """A verified, sealed design in which each generator is certified from local data."""
    model = _covered_model(grid)
    gains, steps = _local_gains(model), _momentum(Delays.of(model))
    progress(Stage("certifying each generator", *modular_work(grid)))
    certificate = SharingCertificate(model, gains)
    capacity = _capacity(model, certificate, steps)
    layer = _fresh_layer(choose_links(grid, capacity, links), capacity, certificate)
    return _finished(model, gains, layer, (), progress)


def extended(grid: Grid, old: Design, progress: Progress) -> Design:
    """`old` with the generators that `grid` has beyond it. Its links and local gains stay.

    So do the weights of its links, wherever the certificate allows. A note says where it doesn't.
    """
    newcomers = _newcomers(grid, old)
    model = _covered_model(grid)
    gains, links = _local_gains(model), pairs_of(grid.names, old.links)
    kept = np.setdiff1d(np.arange(len(gains)), newcomers)
    gains[kept] = [old.local_gain(grid.names[k]) for k in kept]
    progress(Stage("certifying the newcomers and their neighbours", *modular_work(grid)))
    certificate = SharingCertificate(model, gains)
    is_slower = certificate.delays.total > Delays.of(model_in(old)).total
    steps = Momentum.of(old.sharing)
    capacity = _capacity(model, certificate, _momentum(certificate.delays) if is_slower else steps)
    spare = capacity - totals(links, np.array(old.sharing.share_weights), len(gains))
    spare[newcomers] *= _USED
    added = added_links(grid, links, newcomers, spare)
    notes = [f"It adds {listed(grid.names[k] for k in newcomers)} to the design {old.seal}."]
    if grid.name != old.grid.name:
        notes.append(f"Running nodes take it only if the grid keeps its name, {old.grid.name!r}.")
    if is_slower:
        layer = _fresh_layer(np.vstack([links, added]), capacity, certificate)
        notes.append(
            "The devices or max_age are slower than the old design was made for, so every "
            "generator's sharing gains are new."
        )
        return _finished(model, gains, layer, tuple(notes), progress)

    layer = _joined(_Layer(links, old.sharing), added, newcomers, capacity, certificate, model)
    before, after = ([s.share_weights, s.consensus_weights] for s in (old.sharing, layer.sharing))
    lowered = (np.array(after)[:, : len(links)] < before).any(axis=0)
    if lowered.any():
        names = listed(grid.names[k] for k in np.unique(links[lowered]))
        notes.append(f"To make room, old links of {names} have lower weights.")
    if layer.sharing.voltage_gain < old.sharing.voltage_gain:
        notes.append("A filter has little damping, so every node restores the voltage more slowly.")
    return _finished(model, gains, layer, tuple(notes), progress)


def _covered_model(grid: Grid) -> GridModel:
    """The grid at its equilibrium, or an error if the proof doesn't cover it."""
    model = model_at_rest(grid)
    if buses := unsteady_buses(model):
        worst = max(buses, key=buses.__getitem__)
        raise GridloopError(
            f"the modular certificate doesn't cover {listed(buses)}: more is drawn there as "
            f"constant power than by a resistance, by {buses[worst]:.3g} W at {worst}, and whether "
            "such a bus is stable depends on the whole grid. Lower load.power, or add a resistive "
            "load at that bus, or use the default method, which checks the whole grid."
        )
    return model


def _local_gains(model: GridModel) -> Array:
    """Each generator's (k_V, k_I). A gain in the node comes too late to keep it passive."""
    count = len(model.grid.generators)
    if model.grid.control.local_loop == "node":
        return np.zeros((count, 2))
    voltage_gain = np.full(count, VOLTAGE_GAIN)
    return np.stack([voltage_gain, damping_gain(model, voltage_gain)], 1)


def _momentum(delays: Delays) -> Momentum:
    return Momentum(_MOMENTUM, round(1 - 1 / (_MEMORY_TIME * delays.total), 6))


def _capacity(model: GridModel, certificate: SharingCertificate, steps: Momentum) -> Array:
    """The sum of link weights a that each generator is certified for, in volt-amperes."""
    delay = certificate.delays.total / certificate.bounds.at_rest()
    shape = 1 / (delay + _ALIASING_PRICE * certificate.aliasing[0])
    factor = certificate.largest_factor(certificate.worst(shape), steps, _LOOP_GAIN)
    return factor * shape * model.circuit.rated_current**2


def _consensus_capacity(count: int, delays: Delays) -> Array:
    """The sum of link weights b that each generator is given."""
    return np.full(count, 1 / (_CONSENSUS_TIME * delays.total))


def _voltage_gain(certificate: SharingCertificate, steps: Momentum) -> float:
    """k_v, which is lower than usual if a filter has little damping."""
    usual = 1 / (_RESTORATION_TIME * certificate.delays.total)
    rate = min(usual, _USED * certificate.fastest_restoration().min())
    return float(f"{rate / (1 + steps.momentum):.6g}")


def _fresh_layer(links: Pairs, capacity: Array, certificate: SharingCertificate) -> _Layer:
    delays, steps = certificate.delays, _momentum(certificate.delays)
    consensus = filled(links, _consensus_capacity(len(capacity), delays))
    weights = _rounded(filled(links, _USED * capacity)), _rounded(consensus)
    return _Layer(links, Sharing(*weights, _voltage_gain(certificate, steps), *steps))


def _joined(
    old: _Layer,
    added: Pairs,
    newcomers: list[int],
    capacity: Array,
    certificate: SharingCertificate,
    model: GridModel,
) -> _Layer:
    """The old layer and the added links, which take spare capacity first."""
    count, weights = len(capacity), np.array(old.sharing.share_weights)
    links = np.vstack([old.links, added])
    # Even a generator with nothing to spare offers a little, so that no link has a weight of 0.
    offered = np.maximum(capacity - totals(old.links, weights, count), 0.02 * capacity)
    offered[newcomers] *= _USED
    new = filled(added, offered)
    starved = np.zeros(count, bool)
    starved[newcomers] = (totals(added, new, count) < _LEAST_FOR_NEWCOMER * capacity)[newcomers]
    if (helpers := added[starved[added].any(axis=1)]).size:
        fair = capacity * totals(added, np.ones(len(added)), count)
        fair /= np.maximum(totals(links, np.ones(len(links)), count), 1)
        offered[helpers] = np.maximum(offered, _USED * fair)[helpers]
        new = filled(added, offered)
    weights = np.append(weights, new)
    worst = certificate.worst(totals(links, weights, count) / model.circuit.rated_current**2)
    steps = Momentum.of(old.sharing)
    if certificate.loop_gain(worst, steps) > MOST_LOOP_GAIN:
        weights = lowered_to(links, weights, capacity)
    usual = _consensus_capacity(count, certificate.delays)
    consensus = np.append(old.sharing.consensus_weights, filled(added, usual))
    consensus = lowered_to(links, consensus, _CONSENSUS_GROWTH * usual)
    voltage_gain = old.sharing.voltage_gain
    if old.sharing.restoration_rate > certificate.fastest_restoration().min():
        voltage_gain = _voltage_gain(certificate, steps)
    return _Layer(links, Sharing(_rounded(weights), _rounded(consensus), voltage_gain, *steps))


def _rounded(weights: Array) -> tuple[float, ...]:
    """To six digits, which keeps a large design's file small."""
    return tuple(float(f"{weight:.6g}") for weight in weights.tolist())


def _newcomers(grid: Grid, old: Design) -> list[int]:
    """The places of the generators that `old` lacks, or an error if it can't be extended."""
    anew = "Design the whole grid again, with --method modular and without --extend."
    if old.method != "modular":
        raise InputError(f"only a modular design can be extended, not a {old.method} one. {anew}")
    require_sealed(old, "the design to extend")
    known, names = set(old.grid.names), set(grid.names)
    if missing := [name for name in old.grid.names if name not in names]:
        raise InputError(
            f"the grid lacks {listed(missing)}, which the old design has. Put that back, since a "
            f"generator may simply stay off. Or: {anew}"
        )
    settings = {
        "grid.voltage": (old.grid.rating.voltage, grid.rating.voltage),
        "control.period": (old.grid.control.period, grid.control.period),
        "control.local_loop": (old.grid.control.local_loop, grid.control.local_loop),
    }
    for key, (before, now) in settings.items():
        if before != now:
            raise InputError(f"{key} is {now}, but {before} in the old design. Keep it. Or: {anew}")
    if names == known:
        raise InputError(
            f"the grid has no generator beyond the old design's. Add a [[dg]]. Or: {anew}"
        )
    return [place for place, name in enumerate(grid.names) if name not in known]


def _finished(
    model: GridModel, gains: Array, layer: _Layer, notes: tuple[str, ...], progress: Progress
) -> Design:
    """The design with its certificates, its figures and its seal."""
    grid = model.grid
    own = zip(grid.names, gains.tolist(), strict=True)
    design = Design(
        format=FORMAT,
        grid=grid,
        equilibrium=model.equilibrium,
        gain={name: {name: (kv, ki)} if kv or ki else {} for name, (kv, ki) in own},
        links=named(grid, layer.links),
        sharing=layer.sharing,
        method="modular",
        timing=model.timing,
        notes=(*notes, *device_notes(model), *reach_notes(model, gains[:, 1])),
    )
    progress(Stage("verifying", modular_work(grid)[1]))
    found = examine(design)
    remedies = {
        "structure": "Allow more links in [links].",
        "sharing": "Use the default method, which checks the whole grid.",
        "restoration": "Allow more links, or use the default method.",
    }
    require_passed(found.checks, remedies)
    design = with_step_warning(with_weight_range(design, checkable=is_small(model)), found.timing)
    if is_small(model):
        require_passed([subsets_check(design)], {"subsets": remedies["restoration"]})
        design = with_single_losses(design)
    return sealed(
        replace(design, verification=found.figures, generator_certificates=found.generators)
    )
