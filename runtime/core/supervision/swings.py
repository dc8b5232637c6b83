"""Finds the turning points of a signal, and tells when they keep a rhythm. Pure."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

_RIPPLE = 0.25  # of the last swing; a smaller retreat is a ripple on it, and no turn
_FEWEST_SWINGS = 5
_FEWEST_TICKS = 30  # noise keeps a rhythm over fewer by chance
_UNEVEN = 1.6  # longest cycle over shortest; meters on their own clocks make them differ
_SUSTAINED = 0.7  # the part of a swing that is left after two cycles
_GROWING = 1.3  # from each swing to the next
_LARGE = 8.0  # thresholds; a swing this large and growing can't wait for five of its kind


class Rhythm(NamedTuple):
    """A run of swings that may be an oscillation."""

    size: float
    """The last swing from peak to peak, in thresholds."""
    half_period: float
    """Seconds."""
    since: float
    """When its first swing began."""


class Swings:
    """Follows one signal. A turn counts once the signal has come back by `threshold`."""

    def __init__(self, threshold: float, period: float, longest: float) -> None:
        """`period` is the tick, and `longest` the longest swing of a rhythm, in seconds."""
        self._threshold, self._period, self._longest = threshold, period, longest
        self._turns: deque[tuple[float, float]] = deque(maxlen=_FEWEST_TICKS + 2)
        self._retreat = threshold
        self._direction = 0
        self._high, self._low = (-math.inf, -math.inf), (-math.inf, math.inf)

    def turned(self, now: float, value: float) -> bool:
        """Take in a value, and return whether it shows that the signal has turned round."""
        if value > self._high[1]:
            self._high = now, value
        if value < self._low[1]:
            self._low = now, value
        if self._direction >= 0 and self._high[1] - value > self._retreat:
            return self._turn(self._high, -1, (now, value))
        if self._direction <= 0 and value - self._low[1] > self._retreat:
            return self._turn(self._low, 1, (now, value))
        if self._turns and now - self._turns[-1][0] > 2 * self._longest:
            self._turns.clear()
            self._retreat = self._threshold
        return False

    def rhythm(self) -> Rhythm | None:
        """The latest swings, if they are even and sustained, or large and growing."""
        turns = list(self._turns)
        sizes = [abs(b - a) / self._threshold for (_, a), (_, b) in pairwise(turns)]
        times = [time for time, _ in turns]
        count = _FEWEST_SWINGS
        while count < len(sizes) and times[-1] - times[-1 - count] < _FEWEST_TICKS * self._period:
            count += 1
        sustained = (
            count <= len(sizes)
            and times[-1] - times[-1 - count] >= _FEWEST_TICKS * self._period
            and sizes[-1] >= _SUSTAINED * sizes[-_FEWEST_SWINGS]
        )
        growing = (
            len(sizes) >= 3
            and sizes[-1] >= _LARGE
            and all(later >= _GROWING * earlier for earlier, later in pairwise(sizes[-3:]))
        )
        for swings, found in ((count, sustained), (3, growing)):
            # Limits make a large oscillation irregular.
            any_pace = swings >= _FEWEST_SWINGS and min(sizes[-swings:], default=0) >= _LARGE
            if found and (half := self._half_period(times[-1 - swings :], any_pace)):
                return Rhythm(sizes[-1], half, times[-1 - swings])
        return None

    def _half_period(self, times: list[float], any_pace: bool) -> float | None:
        cycles = [later - earlier for earlier, later in zip(times, times[2:], strict=False)]
        half = sum(cycles) / len(cycles) / 2
        even = any_pace or max(cycles) <= _UNEVEN * min(cycles) + self._period
        return half if even and half <= self._longest else None

    def _turn(self, peak: tuple[float, float], direction: int, now: tuple[float, float]) -> bool:
        was_moving, self._direction = self._direction != 0, direction
        self._high = self._low = now
        if was_moving:  # the first move starts from rest, not from a peak
            if self._turns:
                self._retreat = max(self._threshold, _RIPPLE * abs(peak[1] - self._turns[-1][1]))
            self._turns.append(peak)
        return was_moving
