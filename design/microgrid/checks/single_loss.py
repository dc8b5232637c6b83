"""The grid after each generator in turn is lost, with the links that its neighbours then use."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....configs.designs.design_file import Design
from ....configs.designs.notes import Cause, Recovery, Shortfall, SingleLosses
from ....configs.experiments.metrics import share_spread
from ...norm import Array
from ..model.closed_loop import LinearLaw, law_of
from ..model.sampled_plant import LARGE
from ..threads import side_by_side
from .error_bounds import age_ticks
from .settling import last_above
from .shortfall import carried
from .worst_timing import surge_trips

_OLDEST = 5  # ticks: each adds two states for every generator
_DOUBLINGS = 24
_SAMPLES_PER_OCTAVE = 12
# Squaring a large matrix costs more than the few steps that are left at these strides.
_SQUARED_STRIDE, _STATES_PER_STEP = 8, 100
_TIMED = 8  # on a large grid, of each kind
_SWEPT = 12  # generators
_DECAYED, _DIVERGED = 1e-4, 1e12
_MOST_LISTED = 6
_AGREEMENT = 0.02


class Loss(NamedTuple):
    """What follows the loss of one generator."""

    name: str
    settling_time: float
    """Seconds from when its converter goes off until the shares stay within 1 point. Infinite if
    a loop is unstable. NaN if it was not timed, as in a fitted model: none shows it off."""
    shortfall: Shortfall | None
    """Why the others can't carry the load at equal shares."""
    own_bus: float
    """If they can, the percent by which its own bus is off, if that is beyond the limit."""


def single_losses(design: Design) -> list[Loss]:
    """The loss of each generator, in the order of the grid file."""
    law = law_of(design)
    model, timed = law.plant.model, _gravest(law)

    def loss(lost: int) -> Loss:
        name, off = design.grid.names[lost], None
        if lost not in timed:
            time = math.nan
        elif model.identified:
            time = math.nan if is_stable(law.after_loss(lost)) else math.inf
        else:
            healed = law.after_loss(lost)
            off = healed.on(law.plant.switched_off(lost))
            time = _settling_time(off, lost, design.operating_point(name)[1])
            if law.count <= LARGE and not (_is_stable_at_any_delay(off) and is_stable(healed)):
                time = math.inf
        short, own_bus = carried(design, model, lost)
        if time == math.inf:
            short = Shortfall(Cause.UNSTABLE)
        if off and not short and surge_trips(design, off, lost):
            short = Shortfall(Cause.SURGE)
        return Loss(name, time, short, 0.0 if short else own_bus)

    return side_by_side(loss, range(law.count), law.count)


def summed_up(design: Design, losses: list[Loss] | None = None) -> SingleLosses:
    """The findings as a design states them."""
    losses = losses or single_losses(design)
    stable = [each for each in losses if each.settling_time != math.inf]
    # The unstable ones come first, so that no long list hides them.
    ordered = sorted(losses, key=stable.__contains__)
    short = [(each.name, each.shortfall) for each in ordered if each.shortfall]
    found = SingleLosses(shortfalls=(*short[:_MOST_LISTED],), unlisted=len(short[_MOST_LISTED:]))
    if design.identified and stable:
        return found._replace(left_on=True, some_tried=len(losses) > LARGE)
    if timed := [each for each in stable if not math.isnan(each.settling_time)]:
        worst = max(timed, key=lambda each: float(f"{each.settling_time:.2g}"))
        time = max(each.settling_time for each in timed)
        tried = len(timed) if len(timed) < len(stable) else None
        return found._replace(recovery=Recovery(time, worst.name, tried))
    return found


def with_single_losses(design: Design) -> Design:
    """The design, stating those findings."""
    losses, remarks = single_losses(design), design.stated.remarks
    if (worst := max(losses, key=lambda each: each.own_bus)).own_bus:
        remarks += (
            f"No node holds the voltage at a lost generator's own bus. Without {worst.name}, that "
            f"bus is {worst.own_bus:.1f}% off the rated voltage. A stronger line to it would help.",
        )
    stated = design.stated._replace(remarks=remarks, single_losses=summed_up(design, losses))
    return design.stating(stated)


def agree(one: SingleLosses, other: SingleLosses) -> bool:
    """Whether two findings differ by no more than the rounding of their figures."""

    def split(losses: SingleLosses) -> tuple[object, list[float]]:
        seconds, *slowest = losses.recovery or (0.0,)
        causes = [(name, each.cause) for name, each in losses.shortfalls]
        facts = slowest, causes, losses._replace(recovery=None, shortfalls=())
        return facts, [seconds, *(each.percent for _, each in losses.shortfalls)]

    (facts, figures), (other_facts, other_figures) = split(one), split(other)
    return facts == other_facts and np.allclose(figures, other_figures, _AGREEMENT, atol=0)


def _gravest(law: LinearLaw) -> set[int]:
    """The losses whose loops are checked: all, or on a large grid those that change the most.

    Those are the generators with the largest ratings, and those with the most links.
    """
    if law.count <= LARGE:
        return set(range(law.count))
    kinds = law.plant.model.circuit.rated_current, np.bincount(law.links.ravel())
    return {int(at) for each in kinds for at in np.argsort(-each, kind="stable")[:_TIMED]}


def _is_stable_at_any_delay(law: LinearLaw) -> bool:
    """A loss moves the filters' ringing, and with it the command delay that is worst."""
    rings = law.count <= _SWEPT and len(law.plant.ringing())
    return all(is_stable(law, delay) for delay in (law.plant.delays if rings else (1.0,)))


def is_stable(law: LinearLaw, delay: float = 1.0) -> bool:
    """With commands `delay` periods late and old messages. A power of norm below 1 proves it."""
    a = law.loop(delay, age=min(age_ticks(law.plant.grid), _OLDEST), held=True).a
    for _ in range(_DOUBLINGS):
        if not 1 <= (norm := np.linalg.norm(a)) < _DIVERGED:
            return bool(norm < 1)
        a = a @ a
    return False


def _settling_time(law: LinearLaw, lost: int, amperes: float) -> float:
    """After the lost generator's current has become a load, as `step_response` times a step."""
    model = law.plant.model
    a, _, load, *_ = law.loop(0.5, age=1, held=True)
    currents = np.delete(model.measured[1::2], lost)
    rated = np.delete(model.circuit.rated_current, lost)
    push = amperes * load[:, model.circuit.bus_of[lost]]
    ticks, states = zip(*_response(a, push), strict=True)
    if not np.isfinite(states[-1]).all():
        return math.inf
    shares = np.array(states)[:, currents] / rated
    spread = share_spread(shares.T, np.maximum, np.minimum)
    return last_above(np.array(ticks) * law.plant.period, spread, 1.0)


def _response(a: Array, push: Array) -> Iterator[tuple[int, Array]]:
    """Ticks and states of x⁺ = a·x + push, until a random disturbance has died away beside it.

    The last state is NaN if that doesn't happen. The interval doubles every octave.
    """
    state, tick, stride, steps = np.zeros_like(push), 0, 1, 1
    disturbance = np.random.default_rng(0).normal(size=len(a))
    for count in range(1, _DOUBLINGS * _SAMPLES_PER_OCTAVE):
        for _ in range(steps):
            state, disturbance = a @ state + push, a @ disturbance
        yield (tick := tick + stride), state
        if (size := np.abs(disturbance).max()) < _DECAYED:
            return
        if size > _DIVERGED:
            break
        if count % _SAMPLES_PER_OCTAVE == 0:
            stride *= 2
            if stride > _SQUARED_STRIDE and steps * _STATES_PER_STEP < len(a):
                steps *= 2
            else:
                a, push = a @ a, a @ push + push
    yield tick, state * math.nan
