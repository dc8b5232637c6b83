"""The range of the generators' weights over which the sharing loop stays stable.

A node with the weight w adds (1 − w)·(its share, low-pass filtered) to the share that it works
with, as the node's weighting.py explains. So the weights enter the loop as one diagonal gain. All
weights of a range lie in a disc round its middle. If the loop's scaled gain for that disc is below
1 at every frequency, no pole can cross the unit circle between weights of 1, for which the loop is
verified, and any others in the range.

A sweep finds the worst plants, command delays and message ages. For those, the frequencies at which
the gain crosses 1 are then computed exactly, so that no peak can hide between the sweep's points.
"""

import math
from typing import NamedTuple

import numpy as np

from ....configs.designs.notes import WeightRange
from ...norm import Array, stretches_above_one
from ..model.closed_loop import LinearLaw
from ..model.sampled_plant import LARGE, SampledPlant
from .error_bounds import age_ticks
from .message_age import peak_frequencies, usual_worst_samples
from .worst_case import worst_cases

_WIDEST_FIRST = 5.0, 4.0, 2.5, 2.0, 1.6, 1.25
_AROUND_THE_FILTER = 2.0 ** np.arange(-6, 4)
"""Frequencies to check, as multiples of the filter's."""
_REFINEMENTS, _SPLITS = 3, 3
_BALANCING_STEPS = 8
_SEARCH_EFFORT = 0.15
_EXACT_STATES = 600
"""The worst cases are checked exactly until their loops have had this many states together."""
_MOST_EXACT, _MOST_SCALES = 6, 20


class _Peak(NamedTuple):
    used: float
    """The part of the room up to 1 that the loop takes, above the gain of the filter alone."""
    gain: float
    frequency: float
    law: LinearLaw
    delay: float
    age: int


def widest_range(law: LinearLaw) -> WeightRange | None:
    """The widest of a few ranges that passes; None if none does, or if nothing is shared."""
    if not (law.shares and law.sharing.voltage_gain):
        return None
    ranges = (WeightRange(1 / highest, highest) for highest in _WIDEST_FIRST)
    return next((each for each in ranges if weight_gain(law, each) < 1), None)


def weight_gain(law: LinearLaw, weights: WeightRange) -> float:
    """The loop's largest scaled gain for this range of weights. It must be below 1."""
    plant, peaks = law.plant, []

    def swept(sample: SampledPlant, delay: float) -> float:
        found = [_swept(law.on(sample), weights, delay, age) for age in (0, age_ticks(plant.grid))]
        peaks.extend(found)
        return max(each.used for each in found)

    delays = (1.0,) if law.count > LARGE else (1.0, 0.0)
    usual = (swept(plant.samples[k], delay) for k in usual_worst_samples(plant) for delay in delays)
    if max(usual) < 1:
        worst_cases(plant, swept, _SEARCH_EFFORT, enough=1.0)
    latest = peaks.pop(1)  # the longest lags, delay and age
    peaks.sort(key=lambda each: -each.used)
    peaks.insert(1, latest)
    gain, states = max(each.gain for each in peaks), 0
    for peak in peaks[:_MOST_EXACT]:
        states += law.count * (10 + 3 * peak.age) + len(plant.model.circuit.line_ends)
        if gain < 1 and states <= _EXACT_STATES:
            gain = max(gain, _exact(peak, weights))
    return gain


def _swept(law: LinearLaw, weights: WeightRange, delay: float, age: int) -> _Peak:
    """The highest point of a sweep, which is refined where the response is high or turns fast."""
    rate, (middle, radius) = law.sharing.weight_rate, _disc(weights)
    frequencies = np.append(rate * _AROUND_THE_FILTER, peak_frequencies(law.plant))
    new = np.unique(frequencies[frequencies <= np.pi])
    frequencies, loops, gains = new[:0], np.zeros((0, law.count, law.count)), new[:0]
    used = gains
    for _ in range(1 + _REFINEMENTS):
        added = _round_the_middle(_filtered_response(law, delay, age, new), weights)
        both = zip((frequencies, loops, gains), (new, added, _balanced(added)[0]), strict=True)
        order = np.argsort(np.append(frequencies, new))
        frequencies, loops, gains = (np.concatenate(each)[order] for each in both)
        # The filter alone comes near 1 at rest, whatever the plant. That must not lead the search.
        alone = radius * rate / np.abs(np.exp(1j * frequencies) - 1 + middle * rate)
        used = (gains - alone) / (1 - alone)
        sizes = np.linalg.norm(loops, axis=(1, 2))
        turn = np.linalg.norm(np.diff(loops, axis=0), axis=(1, 2)) / (sizes[1:] + sizes[:-1])
        promise = np.maximum(used[1:], used[:-1]) + turn * np.maximum(gains[1:], gains[:-1])
        split = np.argsort(-promise)[:_SPLITS]
        new = np.sqrt(frequencies[split] * frequencies[split + 1])
    top = used.argmax()
    return _Peak(float(used[top]), float(gains.max()), float(frequencies[top]), law, delay, age)


def _filtered_response(law: LinearLaw, delay: float, age: int, frequencies: Array) -> Array:
    """From what the nodes add to their shares to those shares filtered: N×N at each frequency."""
    plant, rate, count = law.plant, law.sharing.weight_rate, law.count
    currents, steps = slice(1, 2 * count, 2), len(law.own) - count
    z = np.exp(1j * frequencies)[:, None, None]
    # A held reading is half its refresh time old on average.
    held = z ** -np.repeat(plant.model.refresh / plant.period / 2, 2)[:, None]
    readings = held * [plant.response(delay, each) for each in frequencies]
    entering = law.own[:steps, currents] + law.heard[:steps, currents] * z**-age
    shares = law.response(z, readings, z**-age)[:, currents, :steps].copy() @ entering
    return (np.eye(count) + shares) * rate / (z - 1 + rate)


def _round_the_middle(response: Array, weights: WeightRange) -> Array:
    """The loop that the disc sees, scaled by its radius."""
    middle, radius = _disc(weights)
    return radius * np.linalg.solve(np.eye(response.shape[1]) - (1 - middle) * response, response)


def _disc(weights: WeightRange) -> tuple[float, float]:
    return (weights.highest + weights.lowest) / 2, (weights.highest - weights.lowest) / 2


def _balanced(loops: Array) -> tuple[Array, Array]:
    """Each matrix's gain under a scale of its rows and columns, and that scale."""
    # Any diagonal scale commutes with the weights. The best nearly evens rows and columns.
    scales = np.ones(loops.shape[:2])
    for _ in range(_BALANCING_STEPS):
        scale = (np.linalg.norm(loops, axis=1) / np.linalg.norm(loops, axis=2)) ** 0.5
        loops, scales = loops * scale[:, :, None] / scale[:, None, :], scales * scale
    return np.linalg.norm(loops, 2, axis=(1, 2)), scales


def _exact(peak: _Peak, weights: WeightRange) -> float:
    """A gain of 1 or more if some frequency has one, and else a lower one.

    The scale of one frequency proves all those at which it keeps the gain below 1. The middle of
    what is left gives the next scale.
    """
    a, b, c = _state_space(peak, weights)
    if np.abs(np.linalg.eigvals(a)).max() >= 1:
        return math.inf
    frequency, left = peak.frequency, [(0.0, math.pi)]
    for _ in range(_MOST_SCALES):
        loop = c @ np.linalg.solve(np.exp(1j * frequency) * np.eye(len(a)) - a, b)
        (gain,), (scale,) = _balanced(loop[None])
        if gain >= 1:
            return float(gain)
        above = stretches_above_one(a, b / scale, scale[:, None] * c)
        shared = ((max(one[0], two[0]), min(one[1], two[1])) for one in left for two in above)
        if not (left := [(low, high) for low, high in shared if low < high]):
            return float(gain)
        frequency = sum(left[0]) / 2
    return 1.0


def _state_space(peak: _Peak, weights: WeightRange) -> tuple[Array, Array, Array]:
    """The loop of `_round_the_middle`. After its states come the filters, and what was added."""
    law, count, rate = peak.law, peak.law.count, peak.law.sharing.weight_rate
    loop, (middle, radius) = law.loop(peak.delay, peak.age, held=True), _disc(weights)
    currents, steps = slice(1, 2 * count, 2), len(law.own) - count
    size = len(loop.a) + count * (1 + peak.age)
    # Each of these gives a quantity from the states and the disc's input.
    states, filtered, stored, disc = np.split(
        np.eye(size + count), [len(loop.a), len(loop.a) + count, size]
    )
    added = np.vstack([(1 - middle) * filtered + radius * disc, stored])
    terms = law.own[:steps, currents] @ added[:count] + law.heard[:steps, currents] @ added[-count:]
    shares = loop.signals[currents] @ states + added[:count]
    step = np.vstack(
        [
            loop.a @ states + loop.terms[:, :steps] @ terms,
            filtered + rate * (shares - filtered),
            added[:-count],
        ]
    )
    return step[:, :size], step[:, size:], filtered[:, :size]
