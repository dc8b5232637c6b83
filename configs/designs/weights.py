"""A generator's weights, as the nodes use them and as the design's checks expect them."""

import math
from typing import NamedTuple

from .design_file import Design
from .notes import WeightRange

# A pack's weight is exp(±_BALANCING·(charge − _MIDDLE)). Gaps between packs then shrink by
# exp(−_BALANCING·Δcharge), so to 0.41 while their mean charge moves by a third of the capacity.
_BALANCING = 2.4
_MIDDLE = 0.55
_LEAST_TAPER = 0.03  # of the capacity
_TAPER_TIME_CONSTANTS = 4  # of the filter, at rated current: a pack then stops without overshoot


class Weights(NamedTuple):
    """A generator's weights, each from 0 up."""

    giving: float
    taking: float
    """While the grid has a surplus."""


class WeightRule:
    """One generator's weights, from the operator's weight and its battery's charge."""

    def __init__(self, design: Design, name: str) -> None:
        grid = design.grid
        generator = grid.generator(name)
        self.range = design.weight_range or WeightRange(1.0, 1.0)
        self._battery = battery = generator.battery
        hours = [dg.battery.capacity / dg.rated_current for dg in grid.generators if dg.battery]
        self.has_batteries = bool(hours)
        if battery:
            own = battery.capacity / generator.rated_current
            # Packs at equal charge then give current by capacity, and stay equal.
            self._size = own / math.exp(sum(map(math.log, hours)) / len(hours))
            ticks = _TAPER_TIME_CONSTANTS / (design.sharing.weight_rate or 1.0)
            stopping = ticks * grid.control.period / (3600 * own)
            window = battery.max_charge - battery.min_charge
            self._taper = max(min(stopping, window / 8), _LEAST_TAPER)

    def room(self, charge: float | None) -> Weights:
        """1 in each direction, falling to 0 as a battery comes to its lowest or highest charge."""
        if self._battery is None or charge is None:
            return Weights(1.0, 1.0)
        gaps = charge - self._battery.min_charge, self._battery.max_charge - charge
        return Weights(*(max(0.0, min(gap / self._taper, 1.0)) for gap in gaps))

    def weights(self, weight: float, charge: float | None) -> Weights:
        """With the operator's `weight`, at this fraction of the battery's capacity."""
        balanced, room = self.balanced(weight, charge), self.room(charge)
        return Weights(balanced.giving * room.giving, balanced.taking * room.taking)

    def balanced(self, weight: float, charge: float | None) -> Weights:
        """The same for a battery that never leaves. Both are within the verified range."""
        if self._battery is None or charge is None:
            return Weights(weight, weight)
        fuller, (lowest, highest) = math.exp(_BALANCING * (charge - _MIDDLE)), self.range
        balanced = weight * self._size * fuller, weight * self._size / fuller
        return Weights(*(max(lowest, min(each, highest)) for each in balanced))
