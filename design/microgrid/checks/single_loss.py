"""The grid after each generator in turn is lost, with the links that its neighbours then use."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....configs.designs.design_file import SINGLE_LOSS_NOTE, Design
from ....configs.designs.set_points import voltage_limit
from ....configs.errors import GridloopError
from ....configs.experiments.metrics import share_spread
from ...norm import Array
from ..model.closed_loop import LinearLaw, law_of
from ..model.equilibrium import flow_without
from ..model.grid_model import GridModel
from ..model.sampled_plant import LARGE
from ..threads import side_by_side
from .error_bounds import age_ticks
from .settling import last_above

_OLDEST = 5  # ticks: each adds two states for every generator
_DOUBLINGS = 24
_SAMPLES_PER_OCTAVE = 12
# Squaring a large matrix costs more than the few steps that are left at these strides.
_SQUARED_STRIDE, _STATES_PER_STEP = 8, 100
_TIMED = 8  # on a large grid, of each kind
_DECAYED, _DIVERGED = 1e-4, 1e12
_MOST_LISTED = 6
_FIGURE = re.compile(r"(?<![^ (])(\d[\d.]*(?:e[+-]\d+)?)(?= s\b|%)")


class Loss(NamedTuple):
    """What follows the loss of one generator."""

    name: str
    settling_time: float
    """Seconds from when its converter goes off until the shares stay within 1 point. Infinite if
    a loop is unstable. NaN if it was not timed, as in a fitted model: none shows it off."""
    shortfall: str
    """Why the others can't carry the load at equal shares; empty if they can."""


def single_losses(design: Design) -> list[Loss]:
    """The loss of each generator, in the order of the grid file."""
    law = law_of(design)
    model, timed = law.plant.model, _gravest(law)

    def loss(lost: int) -> Loss:
        name = design.grid.names[lost]
        if lost not in timed:
            time = math.nan
        elif model.identified:
            time = math.nan if is_stable(law.after_loss(lost)) else math.inf
        else:
            healed = law.after_loss(lost)
            off = healed.on(law.plant.switched_off(lost))
            time = _settling_time(off, lost, design.operating_point(name)[1])
            if law.count <= LARGE and not (is_stable(off) and is_stable(healed)):
                time = math.inf
        return Loss(name, time, "unstable" if time == math.inf else shortfall(model, lost))

    return side_by_side(loss, range(law.count), law.count)


def single_loss_note(design: Design) -> str:
    """The findings as a design states them: in a note, since older nodes refuse unknown keys."""
    losses, parts = single_losses(design), []
    stable = [each for each in losses if each.settling_time != math.inf]
    if design.identified:
        tried = ", of those tried," * (len(losses) > LARGE)
        left_on = f"stable{tried} with its converter left on; records don't show it off"
        parts += [left_on] * bool(stable)
    elif timed := [each for each in stable if not math.isnan(each.settling_time)]:
        worst = max(timed, key=lambda each: float(f"{each.settling_time:.2g}"))
        time = max(each.settling_time for each in timed)
        among = f" of the {len(timed)} tried" * (len(timed) < len(stable))
        parts.append(f"shares within 1 point in {time:.3g} s at worst{among}, without {worst.name}")
    # The unstable ones come first, so that no long list hides them.
    short = sorted((each for each in losses if each.shortfall), key=stable.__contains__)
    listed = [f"{each.name} ({each.shortfall})" for each in short[:_MOST_LISTED]]
    listed += [f"{len(short) - len(listed)} more"] * (len(short) > len(listed))
    carry = (
        f"can't carry the load evenly without {', '.join(listed)}" if short else "carry the load"
    )
    return SINGLE_LOSS_NOTE + "; ".join([*parts, f"the rest {carry}"]) + "."


def notes_agree(one: str, other: str) -> bool:
    """Whether two such notes differ by no more than the rounding of their figures."""
    these, those = _FIGURE.split(one), _FIGURE.split(other)
    return these[::2] == those[::2] and all(
        math.isclose(float(a), float(b), rel_tol=0.02)
        for a, b in zip(these[1::2], those[1::2], strict=True)
    )


def shortfall(model: GridModel, *lost: int) -> str:
    """Why the generators that are left can't carry the load at equal shares; empty if they can."""
    grid, rated = model.grid, model.circuit.rated_current
    voltage = np.delete(model.voltage, lost)
    share = model.equilibrium.share * rated.sum() / np.delete(rated, lost).sum()
    if not model.identified:
        try:
            voltage, share = flow_without(grid, model.circuit, lost, voltage.mean())
        except GridloopError:
            return "the voltage collapses"
    if abs(share) > 1:
        return f"{abs(share):.0%} of their rating"
    deviation = np.abs(voltage - grid.rating.voltage).max()
    if deviation > voltage_limit(grid.rating, outage=True):
        return f"a bus {deviation / grid.rating.voltage:.1%} off"
    return ""


def _gravest(law: LinearLaw) -> set[int]:
    """The losses whose loops are checked: all, or on a large grid those that change the most.

    Those are the generators with the largest ratings, and those with the most links.
    """
    if law.count <= LARGE:
        return set(range(law.count))
    kinds = law.plant.model.circuit.rated_current, np.bincount(law.links.ravel())
    return {int(at) for each in kinds for at in np.argsort(-each, kind="stable")[:_TIMED]}


def is_stable(law: LinearLaw) -> bool:
    """With commands a period late and old messages. A power of norm below 1 proves it."""
    a = law.loop(1.0, age=min(age_ticks(law.plant.grid), _OLDEST), held=True).a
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
