"""A small-gain test that covers every pattern of message delay and loss up to some age.

A message of any age from 0 to d ticks differs from the mean of a fresh one and one h ≤ d ticks
old by h of the sender's increments with weights ±½, and at most d − h whole ones. That operator
has a gain of at most d − h/2, on each link and signal alone, so it commutes with a scale for
each. If the scaled H∞ norm from those errors to the increments is below 1/(d − h/2), the loop is
stable. With h = 0 this is the plain test, which is more conservative.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...configs.design_file import AgeWitness
from ...configs.errors import GridloopError
from ...configs.grid import Grid
from ..norm import Array, Peak, peak_gain
from .loop import Law
from .plant import Plant
from .sweep import Sweep, channel_gains

_STORED_STATES = 400


class Suspect(NamedTuple):
    """A value of the scaled norm, and where it was found."""

    gain: float
    frequency: float
    delay: float
    """Of the commands, in periods."""


def age_ticks(grid: Grid) -> int:
    return math.ceil(grid.max_age / grid.control.period - 1e-9)


def reference_age(grid: Grid) -> int:
    """As near the oldest message as the exact norm can afford: each tick is 2N more states."""
    room = _STORED_STATES // (3 if grid.topology.redundant else 1)
    return min(age_ticks(grid), room // (2 * len(grid.generators)))


def age_gain(grid: Grid) -> float:
    """The scaled norm must stay below the inverse of this."""
    return age_ticks(grid) - reference_age(grid) / 2


def telling_frequencies(plant: Plant) -> list[float]:
    """Where the norm may peak: around the loop's crossover, and at the filters' resonances."""
    sharp = plant.resonances()
    crossover = min(1 / age_ticks(plant.grid), *sharp[:1], 0.5)
    near = crossover * np.array([0.01, 0.1, 0.25, 0.45, 0.7, 1.0, 1.35, 1.75])
    return [*near, *np.geomspace(2.2 * crossover, math.pi, 8), *sharp]


def tuning_sweep(plant: Plant) -> Sweep:
    """At the longest command delay, which is usually the worst."""
    sweep = Sweep(plant, reference_age(plant.grid))
    sweep.add(1.0, telling_frequencies(plant))
    return sweep


def certified_ticks(norm: float, witness: AgeWitness) -> float:
    """Every age below this is stable; 0 if the norm proves nothing."""
    half = witness.reference_age / 2
    return half + 1 / norm if norm * half < 1 and math.isfinite(norm) else 0.0


def exact_norm(law: Law, witness: AgeWitness, suspect: Suspect) -> Suspect:
    """The scaled norm at the suspect's command delay, or its gain if that is larger."""
    loop = law.loop(suspect.delay, witness.reference_age, fresh=0.5)
    inward, outward = channel_gains(law, witness)
    entering = (loop.terms * inward)[:, inward > 0]
    leaving = np.diag(outward)[outward > 0]
    system = loop.a, entering, leaving @ loop.increments, leaving @ loop.signals @ entering
    peak = peak_gain(*system, discrete=True, start=Peak(suspect.gain, suspect.frequency))
    return Suspect(*peak, suspect.delay)


def worst_peak(law: Law, witness: AgeWitness, *, failures: bool) -> Suspect:
    """The largest exact norm at three command delays: none, a period, and the worst between.

    With `failures`, also without each link in turn, at the worst of those delays.
    """
    if 2 * law.count * witness.reference_age > _STORED_STATES:
        raise GridloopError("age_witness.reference_age is too large to check")
    worst = likely_peak(law, witness)
    cases = [(law, delay) for delay in sorted({worst.delay, 0.0, 1.0})]
    if failures:
        cases += [(law.without(link), worst.delay) for link in range(len(law.links))]
    bound = 0.0
    for case, delay in cases:
        found = exact_norm(case, witness, worst._replace(delay=delay))
        bound = max(bound, found.gain)
        if found.gain > 1.001 * worst.gain:
            worst = found
        if math.isinf(bound):
            break
    return worst._replace(gain=bound)


def likely_peak(law: Law, witness: AgeWitness) -> Suspect:
    """The highest peak that a sweep finds, over all command delays."""

    def gains(delay: float, frequencies: list[float]) -> Array:
        sweep = Sweep(law.plant, witness.reference_age)
        sweep.add(delay, frequencies)
        return sweep.gains(law, witness, 0)[0]

    frequencies = sorted(telling_frequencies(law.plant))
    found = {delay: gains(delay, frequencies) for delay in law.plant.delays}
    peaks = []
    for delay in sorted(found, key=lambda delay: -found[delay].max())[:2]:
        top = int(found[delay].argmax())
        around = frequencies[max(top - 1, 0)], frequencies[min(top + 1, len(frequencies) - 1)]
        summit: Any = minimize_scalar(
            lambda frequency, delay=delay: -gains(delay, [frequency])[0],
            bounds=around,
            options={"xatol": 3e-3 * frequencies[top]},
        )
        peaks += [
            Suspect(float(found[delay][top]), float(frequencies[top]), delay),
            Suspect(float(-summit.fun), float(summit.x), delay),
        ]
    return max(peaks)
