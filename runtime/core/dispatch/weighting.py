"""Unequal sharing that leaves the designed loop's quick part as it was verified. Pure.

Dividing a current by a weight would multiply the loop's gain by up to 5, and by infinity for a
battery that leaves. Instead a node with the current u, in rated currents, works with the share

    s = u + ŝ − φ(ŝ),    where ŝ is s through a low-pass filter.

A load step is first shared by the ratings. At rest s = ŝ, so u = φ(s): that is weight·s, up to the
generator's rating.
"""

import math

from ....configs.designs.design_file import Design, WeightRange
from ..values import Weights

# A pack's weight is exp(±_BALANCING·(charge − _MIDDLE)). Gaps between packs then shrink by
# exp(−_BALANCING·Δcharge), so to 0.41 while their mean charge moves by a third of the capacity.
_BALANCING = 2.4
_MIDDLE = 0.55
_LEAST_TAPER = 0.03  # of the capacity
_TAPER_TIME_CONSTANTS = 4  # of the filter, at rated current: a pack then stops without overshoot
_MOST_OVERLOAD = 2.5  # rated currents
_SLOWEST_RAMP = 0.5  # weights below this move as fast as it does, so that they reach 0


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


class WeightedShare:
    """Turns a node's current into the share that it works with."""

    def __init__(self, rule: WeightRule, rate: float, weights: Weights) -> None:
        """`rate` is the filter's, per tick."""
        self._rate, self._weights = rate, weights
        # Beside batteries, nobody goes above its rating until the weakest pack is at its own.
        self._overload_slope = rule.range.lowest if rule.has_batteries else 1.0
        self._most = _MOST_OVERLOAD / rule.range.lowest
        self._filtered = 0.0

    @property
    def weight(self) -> float:
        """The weight in effect: lower than the ordered one while the current is at its rating."""
        share = self._filtered
        return self._current_at(share) / share if share else self._weights.giving

    def ramp_to(self, target: Weights) -> None:
        """Move the weights one tick's way towards these."""
        if target != self._weights:
            self._weights = Weights(*map(self._nearer, self._weights, target))

    def share(self, current: float) -> float:
        """The share for this current, which is in rated currents."""
        return current + (self._filtered - self._current_at(self._filtered))

    def track(self, share: float) -> None:
        """Advance the filter by a tick."""
        self._filtered += self._rate * (max(-self._most, min(share, self._most)) - self._filtered)

    def join(self, share: float) -> None:
        """Start the filter from the share that the neighbours have."""
        self._filtered = max(-self._most, min(share, self._most))

    def _current_at(self, share: float) -> float:
        """φ: the current at rest, in rated currents."""
        size, weight = abs(share), self._weights[share < 0]
        return math.copysign(min(weight * size, max(1.0, self._overload_slope * size)), share)

    def _nearer(self, weight: float, target: float) -> float:
        step = self._rate * max(weight, _SLOWEST_RAMP)
        return max(weight - step, min(target, weight + step))
