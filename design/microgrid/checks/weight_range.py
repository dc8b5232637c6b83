"""The range of the generators' weights over which the sharing loop stays stable.

A node with the weight w adds (1 − w)·(its share, low-pass filtered) to the share that it works
with, as the node's weighting.py explains. So the weights enter the loop as one diagonal gain. All
weights of a range lie in a disc round its middle. If the loop's scaled gain for that disc is below
1 at every frequency, no pole can cross the unit circle between weights of 1, for which the loop is
verified, and any others in the range. The frequencies and the message ages are sampled.
"""

import numpy as np

from ....configs.designs.notes import WeightRange
from ...norm import Array
from ..model.closed_loop import LinearLaw
from .error_bounds import age_ticks
from .message_age import peak_frequencies, usual_worst_samples

_WIDEST_FIRST = 5.0, 4.0, 2.5, 2.0
_AROUND_THE_FILTER = 2.0 ** np.arange(-6, 4)
"""Frequencies to check, as multiples of the filter's."""
_BALANCING_STEPS = 8


def widest_range(law: LinearLaw) -> WeightRange | None:
    """The widest of a few ranges that passes; None if none does, or if nothing is shared."""
    if not (law.shares and law.sharing.voltage_gain):
        return None
    response = _filtered_response(law)
    ranges = (WeightRange(1 / highest, highest) for highest in _WIDEST_FIRST)
    return next((each for each in ranges if _gain(response, each) < 1), None)


def weight_gain(law: LinearLaw, weights: WeightRange) -> float:
    """The loop's largest scaled gain for this range of weights. It must be below 1."""
    return _gain(_filtered_response(law), weights)


def _filtered_response(law: LinearLaw) -> Array:
    """From what the nodes add to their shares to those shares filtered: N×N at each point."""
    rate, count, points = law.sharing.weight_rate, law.count, []
    currents, steps = slice(1, 2 * count, 2), len(law.own) - count
    for sample in usual_worst_samples(law.plant):
        plant = law.plant.samples[sample]
        frequencies = np.append(rate * _AROUND_THE_FILTER, peak_frequencies(plant))
        frequencies = frequencies[frequencies <= np.pi]
        z = np.exp(1j * frequencies)[:, None, None]
        # A held reading is half its refresh time old on average.
        held = z ** -np.repeat(plant.model.refresh / plant.period / 2, 2)[:, None]
        readings = held * [plant.response(1.0, each) for each in frequencies]
        for age in 0, age_ticks(plant.grid):
            entering = law.own[:steps, currents] + law.heard[:steps, currents] * z**-age
            shares = law.response(z, readings, z**-age)[:, currents, :steps].copy() @ entering
            points.append((np.eye(count) + shares) * rate / (z - 1 + rate))
    return np.concatenate(points)


def _gain(response: Array, weights: WeightRange) -> float:
    middle, radius = (weights.highest + weights.lowest) / 2, (weights.highest - weights.lowest) / 2
    loop = np.linalg.solve(np.eye(response.shape[1]) - (1 - middle) * response, response)
    # Any diagonal scale commutes with the weights. The best nearly evens rows and columns.
    for _ in range(_BALANCING_STEPS):
        scale = (np.linalg.norm(loop, axis=1) / np.linalg.norm(loop, axis=2)) ** 0.5
        loop = loop * scale[:, :, None] / scale[:, None, :]
    return radius * float(np.linalg.norm(loop, 2, axis=(1, 2)).max())
