"""A small-gain test that covers every pattern of message delay, loss and held readings.

error_bounds.py bounds the error of each old value by its signal's increments. Each bound is about
one link and signal alone, so it commutes with a scale for each. If the scaled H∞ norm from those
errors to the increments is below 1/(d − h/2), the loop is stable for messages up to d ticks old.
With a reference age of h = 0 this is the plain test, which is more conservative.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ....configs.designs.design_file import AgeWitness
from ....configs.errors import GridloopError
from ....configs.microgrid.grid import Grid
from ...norm import Peak, peak_gain
from ..model.closed_loop import LinearLaw
from ..model.sampled_plant import SampledPlant
from ..threads import side_by_side
from .error_bounds import age_ticks, hold_gains, message_gain
from .frequency_sweep import FrequencySweep, channel_gains
from .worst_case import worst_cases

_STORED_STATES = 400


class NormPeak(NamedTuple):
    """A value of the scaled norm, and where it was found."""

    gain: float
    frequency: float
    delay: float
    """Of the commands, in periods."""
    sample: SampledPlant | None = None
    """The plant, if it is not the law's own."""


def highest_of(peaks: Iterable[NormPeak]) -> NormPeak:
    """The one with the largest gain."""
    return max(peaks, key=lambda peak: peak[:3])


def reference_age(grid: Grid) -> int:
    """The reference age h in ticks: the oldest message's, or less for a large grid.

    Each tick of it adds 2N states to the system whose norm is computed.
    """
    room = _STORED_STATES // (3 if grid.topology.redundant else 1)
    return min(age_ticks(grid), room // (2 * len(grid.generators)))


def age_gain(grid: Grid) -> float:
    """The bound d − h/2 on a message's error. The scaled norm must stay below its inverse."""
    return message_gain(grid, reference_age(grid))


def peak_frequencies(plant: SampledPlant) -> list[float]:
    """Where the norm may peak, in radians per tick: near the crossover, and at resonances."""
    sharp = plant.resonances()
    crossover = min(1 / (age_ticks(plant.grid) + hold_gains(plant).max()), *sharp[:1], 0.5)
    near = crossover * np.array([0.01, 0.1, 0.25, 0.45, 0.7, 1.0, 1.35, 1.75])
    if lag := plant.lags.max() / plant.period:
        # An integrator rings with a lag, near the geometric mean of their rates.
        near = np.append(near, math.sqrt(crossover / max(lag, 1)) * np.array([0.2, 0.35, 0.6]))
    return [*near, *np.geomspace(2.2 * crossover, math.pi, 8), *sharp]


def usual_worst_samples(plant: SampledPlant) -> range:
    """Which of `SampledPlant.samples` have the stiffest circuit, with and without the lags."""
    extremes = 2 if plant.lags.any() else 1
    first = extremes if plant.grid.control.tolerance else 0
    return range(first, first + extremes)


def tuning_sweep(plant: SampledPlant, *, rough: bool = False) -> FrequencySweep:
    """A sweep at the longest command delay, on the samples that are usually the worst."""
    sweep = FrequencySweep(plant, reference_age(plant.grid), rough=rough)
    for sample in (plant.samples[place] for place in usual_worst_samples(plant)):
        sweep.add(1.0, peak_frequencies(sample), sample)
    return sweep


def certified_ticks(plant: SampledPlant, norm: float, witness: AgeWitness) -> float:
    """The message age in ticks below which the loop is stable; 0 if the norm proves nothing."""
    half = witness.reference_age / 2
    # Held readings are weighed against `max_age`, and would weigh more against a lower age.
    least = message_gain(plant.grid, witness.reference_age) if plant.model.refresh.any() else half
    return half + 1 / norm if norm * least < 1 and math.isfinite(norm) else 0.0


def exact_norm(law: LinearLaw, witness: AgeWitness, peak_seen: NormPeak) -> NormPeak:
    """The scaled norm at that peak's sample and command delay, or the peak's gain if larger."""
    sample = law.on(peak_seen.sample or law.plant)
    loop = sample.loop(peak_seen.delay, witness.reference_age, fresh=0.5)
    inward, outward = channel_gains(law, witness)
    entering = (loop.terms * inward)[:, inward > 0]
    leaving = np.diag(outward)[outward > 0]
    system = loop.a, entering, leaving @ loop.increments, leaving @ loop.signals @ entering
    peak = peak_gain(*system, discrete=True, start=Peak(peak_seen.gain, peak_seen.frequency))
    return NormPeak(*peak, peak_seen.delay, peak_seen.sample)


def worst_peak(
    law: LinearLaw, witness: AgeWitness, *, failures: bool, peaks: Sequence[NormPeak] = ()
) -> NormPeak:
    """The largest exact norm at three command delays: none, a period, and the worst between.

    Each further sample of the plant counts at its own worst delay. With `failures`, the worst
    sample and delay also count without each link in turn. `peaks` are `likely_peaks` of this very
    law and witness, if they have been found already.
    """
    if 2 * law.count * witness.reference_age > _STORED_STATES:
        raise GridloopError("age_witness.reference_age is too large to check")
    nominal, *others = peaks = peaks or likely_peaks(law, witness)
    worst = highest_of(peaks)
    cases = [(None, delay, nominal.sample) for delay in sorted({nominal.delay, 0.0, 1.0})]
    cases += [(None, each.delay, each.sample) for each in others]
    if failures:
        cases += [(link, worst.delay, worst.sample) for link in range(len(law.links))]

    def norm(case: tuple[int | None, float, SampledPlant | None]) -> NormPeak:
        failed, delay, sample = case
        left = law if failed is None else law.without(failed)
        return exact_norm(left, witness, worst._replace(delay=delay, sample=sample))

    highest = highest_of(side_by_side(norm, cases, law.count))
    return highest if highest.gain > 1.001 * worst.gain else worst._replace(gain=highest.gain)


def likely_peaks(law: LinearLaw, witness: AgeWitness) -> tuple[NormPeak, ...]:
    """For each sample of the plant, the highest peak that a sweep finds at any command delay."""
    return tuple(_sample_peak(law, witness, sample) for sample in law.plant.samples)


def searched_peak(law: LinearLaw, witness: AgeWitness, known: NormPeak) -> NormPeak:
    """The largest exact norm of the cases that a search finds, or `known` if that is higher."""

    def swept(plant: SampledPlant, delay: float) -> Peak:
        return _highest(law, witness, plant, delay, [*peak_frequencies(plant), known.frequency])

    found = [
        exact_norm(law, witness, NormPeak(*swept(plant, delay), delay, plant))
        for _, plant, delay in worst_cases(law.plant, lambda *case: swept(*case).gain)
    ]
    return highest_of([known, *(each for each in found if each.gain > 1.001 * known.gain)])


def _highest(
    law: LinearLaw, witness: AgeWitness, plant: SampledPlant, delay: float, frequencies: list[float]
) -> Peak:
    sweep = FrequencySweep(plant, witness.reference_age)
    sweep.add(delay, frequencies)
    return sweep.highest(law, witness, 0)[0]


def _sample_peak(law: LinearLaw, witness: AgeWitness, plant: SampledPlant) -> NormPeak:
    highest = partial(_highest, law, witness, plant)
    frequencies = sorted(peak_frequencies(plant))
    swept = side_by_side(lambda delay: highest(delay, frequencies), plant.delays, law.count)
    found = dict(zip(plant.delays, swept, strict=True))
    peaks = []
    for delay in sorted(found, key=lambda delay: -found[delay].gain)[
        : 2 if plant is law.plant else 1
    ]:
        top = int(np.searchsorted(frequencies, found[delay].frequency))
        around = frequencies[max(top - 1, 0)], frequencies[min(top + 1, len(frequencies) - 1)]
        summit: Any = minimize_scalar(
            lambda frequency, delay=delay: -highest(delay, [frequency]).gain,
            bounds=around,
            options={"xatol": 3e-3 * frequencies[top]},
        )
        peaks += [
            NormPeak(*found[delay], delay, plant),
            NormPeak(float(-summit.fun), float(summit.x), delay, plant),
        ]
    return highest_of(peaks)
