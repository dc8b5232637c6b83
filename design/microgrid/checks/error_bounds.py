"""Bounds on the error that a node makes by using an old value: a message, or a held reading.

Such an error is a sum of the signal's increments from tick to tick, so each bound is the ℓ2 gain
from those increments to the error.

- A message of any age from 0 to d ticks differs from the mean of a fresh one and one h ≤ d ticks
  old by h increments with weights ±½, and at most d − h whole ones. The gain is at most d − h/2.
- A reading that is renewed at least every n ticks differs from the true value by the increments
  since its renewal. No increment counts in two holds, so the gain is at most the norm of an n×n
  triangle of ones, about 2n/π. That holds for any instants of renewal.
- A message that carries a held reading misses the most increments when it is d ticks old, and
  they are then those of both kinds. So the two gains add.
"""

import math

import numpy as np

from ....configs.microgrid.grid import Grid
from ...norm import Array
from ..model.closed_loop import LinearLaw
from ..model.sampled_plant import SampledPlant


def age_ticks(grid: Grid) -> int:
    """The age of the oldest message that a node uses, in ticks."""
    return math.ceil(grid.max_age / grid.control.period - 1e-9)


def message_gain(grid: Grid, reference_age: int) -> float:
    """The bound for a message, d − h/2."""
    return max(age_ticks(grid), reference_age) - reference_age / 2


def hold_gains(plant: SampledPlant) -> Array:
    """The bound for each generator's own readings; 0 where they are always fresh."""
    ticks = np.ceil(plant.model.refresh / plant.period - 1e-9)
    return np.where(ticks > 0, 0.5 / np.sin(np.pi / (4 * np.maximum(ticks, 0) + 2)), 0.0)


def error_weights(law: LinearLaw, reference_age: int) -> Array:
    """How large an error each signal can cause in each term, in units of `message_gain`."""
    holds = np.append(np.repeat(hold_gains(law.plant), 2), np.zeros(law.model.sent_count))
    relative = holds / message_gain(law.plant.grid, reference_age)
    return np.abs(law.heard) + np.abs(law.own + law.heard) * relative
