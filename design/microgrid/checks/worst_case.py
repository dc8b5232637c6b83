"""Searches all circuits within the tolerance, set-point lags and command delays for the worst.

Fixed samples are not enough where a filter rings for longer than a tick. The nodes see that ringing
aliased, and a few percent of inductance, or of a period's delay, move it from a harmless frequency
and phase to the worst. So the search first draws many points, and then climbs from the highest in
steps of every size. It is no proof, but each case that it returns is a real one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...norm import Array
from ..model.sampled_plant import LARGE, SampledPlant
from ..model.variants import Deviation, deviation_sizes

# For grids of up to this many generators: the part of the trials below that is made.
_EFFORT = ((8, 1.0), (20, 0.4), (LARGE, 0.15), (math.inf, 0.04))
_TRIALS_WITH_RINGING, _TRIALS = 300, 48
_CLIMBERS = 3
_LEAST_DAMPED = Deviation(-1, 0, 0, 1, 1, 0, 0)


class Case(NamedTuple):
    """A plant, a command delay in periods, and how bad they are."""

    score: float
    plant: SampledPlant
    delay: float


class _Space:
    """Points from −1 to 1 in each value of the circuit, then in each lag, and last in the delay."""

    def __init__(self, plant: SampledPlant) -> None:
        self.plant = plant
        tolerant, lags = bool(plant.grid.control.tolerance), int(plant.lags.any())
        sizes = (
            [1] * len(Deviation._fields) if plant.model.identified else deviation_sizes(plant.grid)
        )
        self.sizes = [size * tolerant for size in sizes] + [len(plant.lags) * lags, 1]
        self.kinds = np.repeat(np.arange(len(self.sizes)), self.sizes)
        # RandomState's stream is fixed for good, so a stored design meets the same cases again.
        self._random = np.random.RandomState(0)

    def case(self, point: Array) -> tuple[SampledPlant, float]:
        """The plant and the delay at that point."""
        *circuit, lag, (delay,) = np.split(point, np.cumsum(self.sizes)[:-1])
        plant = self.plant
        if len(point) > 1:
            model = replace(plant.model, deviation=Deviation(*circuit) if len(circuit[0]) else None)
            # A hundredth of a lag may already hide the ringing, so short lags get more room.
            plant = SampledPlant(model, plant.gain, ((lag + 1) / 2) ** 3 if len(lag) else 1.0)
        return plant, float(delay + 1) / 2

    def drawn(self) -> Array:
        """Mostly with little damping. The values of a kind are all alike, or each its own."""
        random, kinds = self._random, self.kinds
        alike = random.uniform(size=len(self.sizes)) < random.uniform()
        common, own = (random.uniform(-1.5, 1.5, size) for size in (len(self.sizes), len(kinds)))
        usual = np.array([*_LEAST_DAMPED, 0, 0]) * (random.uniform(size=len(self.sizes)) < 0.8)
        point = np.where(usual[kinds], usual[kinds], np.where(alike[kinds], common[kinds], own))
        point[-1] = random.uniform(-1.1, 1.1)
        return np.clip(point, -1, 1)

    def near(self, point: Array) -> Array:
        """With the delay moved, or one kind of value, or both."""
        random, step = self._random, np.zeros(len(point))
        kind = self.kinds == random.choice(np.unique(self.kinds))
        step[kind] = random.normal(size=kind.sum() if random.randint(2) else 1)
        step[kind] *= 10 ** random.uniform(-1.5, 0.6)
        step[-1] = (
            random.normal() * 10 ** random.uniform(-2.5, -0.5) * (kind[-1] or random.randint(2))
        )
        moved = np.clip(point + step, -1, 1)
        return moved if (moved != point).any() else np.clip(point - step, -1, 1)


def worst_cases(
    plant: SampledPlant,
    score: Callable[[SampledPlant, float], float],
    effort: float = 1.0,
    enough: float = math.inf,
) -> list[Case]:
    """The summits of a few climbs, highest first. The search ends at a score that is `enough`.

    There are none if the fixed samples leave nothing open.
    """
    space = _Space(plant)
    is_range = len(space.kinds) > 1
    rings = any(len(each.ringing()) for each in plant.samples[:4])
    if not (rings or is_range):
        return []
    effort *= next(part for most, part in _EFFORT if len(plant.gain) <= most)
    trials = math.ceil(effort * (_TRIALS_WITH_RINGING if rings and is_range else _TRIALS))

    def tried(point: Array) -> tuple[Case, Array]:
        case = space.case(point)
        return Case(score(*case), *case), point

    def height(found: tuple[Case, Array]) -> float:
        return found[0].score

    best: list[tuple[Case, Array]] = []
    for trial in range(trials):
        if trial < trials / 2:
            best.append(tried(space.drawn()))
        else:
            climber = trial % len(best) if trial < 0.8 * trials else 0
            best[climber] = max(best[climber], tried(space.near(best[climber][1])), key=height)
        best = sorted(best, key=height, reverse=True)[:_CLIMBERS]
        if height(best[0]) >= enough:
            break
    return [case for case, _ in best[: _CLIMBERS if len(plant.gain) <= _EFFORT[0][0] else 1]]


def worst_radius(plant: SampledPlant) -> float:
    """The largest spectral radius under the static gain alone, of the samples and of a search."""
    return radius if (radius := plant.radius()) >= 1 else max(radius, searched_radius(plant))


def searched_radius(plant: SampledPlant) -> float:
    """That of the search alone; 0 if nothing can undamp the circuit."""
    in_firmware = plant.grid.firmware and plant.converter_gain.any()
    if not (plant.node_gain.any() or in_firmware or plant.model.circuit.load_power.any()):
        return 0.0
    found = worst_cases(plant, lambda each, delay: float(np.abs(each.poles(delay)).max()), enough=1)
    return max((case.score for case in found), default=0.0)
