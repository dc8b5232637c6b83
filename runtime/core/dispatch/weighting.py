"""Unequal sharing that leaves the designed loop's quick part as it was verified. Pure.

Dividing a current by a weight would multiply the loop's gain by up to 5, and by infinity for a
battery that leaves. Instead a node with the current u, in rated currents, works with the share

    s = u + ŝ − φ(ŝ),    where ŝ is s through a low-pass filter.

A load step is first shared by the ratings. At rest s = ŝ, so u = φ(s): that is weight·s, up to the
generator's rating.
"""

import math

from ....configs.designs.weights import WeightRule, Weights

_MOST_OVERLOAD = 2.5  # rated currents
_SLOWEST_RAMP = 0.5  # weights below this move as fast as it does, so that they reach 0


class WeightedShare:
    """Turns a node's current into the share that it works with."""

    def __init__(self, rule: WeightRule, rate: float, weights: Weights) -> None:
        """`rate` is the filter's, per tick."""
        self._rate, self._weights = rate, weights
        # Nobody goes above its rating until the generator with the lowest weight is at its own.
        self._overload_slope = rule.range.lowest
        self._most = _MOST_OVERLOAD / rule.range.lowest
        self._filtered = 0.0

    @property
    def weight(self) -> float:
        """The weight in effect: lower than the ordered one while the current is at its rating."""
        share = self._filtered
        return self._current_at(share) / share if share else self._weights.giving

    def advance(self, share: float, target: Weights, gain: float) -> None:
        """Move the filter, and the weights towards these, by this part of a tick's way."""
        rate, share = gain * self._rate, max(-self._most, min(share, self._most))
        self._filtered += rate * (share - self._filtered)
        if target != self._weights:
            self._weights = Weights(*map(_nearer, self._weights, target, (rate, rate)))

    def share(self, current: float) -> float:
        """The share for this current, which is in rated currents."""
        return current + (self._filtered - self._current_at(self._filtered))

    def join(self, share: float) -> None:
        """Start the filter from the share that the neighbours have."""
        self._filtered = max(-self._most, min(share, self._most))

    def _current_at(self, share: float) -> float:
        """φ: the current at rest, in rated currents."""
        size, weight = abs(share), self._weights[share < 0]
        return math.copysign(min(weight * size, max(1.0, self._overload_slope * size)), share)


def _nearer(weight: float, target: float, rate: float) -> float:
    step = rate * max(weight, _SLOWEST_RAMP)
    return max(weight - step, min(target, weight + step))
