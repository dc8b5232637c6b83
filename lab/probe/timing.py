"""Bounds a device's refresh and response times from timed readings. Nothing here does I/O."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, median
from typing import Literal, NamedTuple

from ...configs.hardware.signals import Reading

Channel = Literal["voltage", "current"]
CHANNELS: tuple[Channel, ...] = ("voltage", "current")

_MARGIN = 0.05  # added to a measured time before it is declared
_COVERED = 1 - math.exp(-1)  # the part of a step that the output covers in its response time
_JITTER = 0.02  # the part of its interval by which a steady clock's refresh may be early or late
_FEW_HOLDS, _MANY_HOLDS = 6, 12  # enough to show a steady clock, and to show anything else
_JUMP = 2.5  # counts; a smaller change may be only the rounding of a slow movement


class Poll(NamedTuple):
    """One reading, and the times in seconds at which it was asked for and arrived."""

    began: float
    ended: float
    reading: Reading


class TimeBounds(NamedTuple):
    """Seconds between which a time lies. A `lower` of 0 means that it was too short to see."""

    lower: float
    upper: float
    interval: float = 0.0
    """For a refresh that follows a steady clock, its mean interval; else 0."""

    def to_declare(self, period: float) -> float:
        """Seconds for the grid file: the upper bound with a margin, rounded up to two digits.

        0 for a time that is too short to see and within half of the nodes' `period`.
        """
        if self.upper <= period / 2 and self.lower <= period / 10:
            return 0.0
        seconds = self.upper * (1 + _MARGIN)
        digit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
        return round(math.ceil(seconds / digit) * digit, 9)


class Change(NamedTuple):
    """A new value, which the device sampled between two times in seconds."""

    earliest: float
    latest: float
    value: float
    poll: int
    """The index of the poll that first showed it."""


class _Hold(NamedTuple):
    """The seconds from one change to the next, give or take `error`, and that next `jump`."""

    length: float
    error: float
    polls: int
    jump: float


def changes(polls: Sequence[Poll], channel: Channel) -> list[Change]:
    """Each value that differs from the one before."""
    return [
        Change(before.began, poll.ended, value, index)
        for index, (before, poll) in enumerate(pairwise(polls), 1)
        if (value := getattr(poll.reading, channel)) != getattr(before.reading, channel)
    ]


def refresh_time(seen: Sequence[Change], *, final: bool = False) -> TimeBounds | None:
    """The longest time between fresh readings, or None if these changes don't show it.

    A refresh that brings the same value again cannot be seen. If no more changes will come
    (`final`), fewer are enough.
    """
    holds = _holds(seen)
    if len(holds) < (3 if final else _FEW_HOLDS):
        return None
    many = final or len(holds) >= _MANY_HOLDS
    if 3 * sum(hold.polls == 1 for hold in holds) >= len(holds):
        # The device refreshes about as often as it was asked, or more often.
        mean = fmean(hold.length for hold in holds) + holds[0].error / len(holds)
        twice = median(hold.length + hold.error for hold in holds if hold.polls == 1)
        return TimeBounds(0.0, min(mean, twice)) if many else None
    count = min(b - a for a, b in pairwise(sorted({change.value for change in seen})))
    ended_by_jumps = [hold for hold in holds if abs(hold.jump) >= _JUMP * count]
    jumps = 2 * len(ended_by_jumps) >= len(holds)
    # A slow drift also crosses the reading's steps at a steady pace, but only one way.
    turns = len({hold.jump > 0 for hold in holds}) > 1
    if (jumps or turns) and (steady := _steady_interval(holds, len(seen) - len(holds))):
        return steady if many or steady.lower > 0.93 * steady.upper else None
    if (jumps and many) or (final and len(ended_by_jumps) >= 3):
        # An unsteady clock's longest hold may not be among those seen. Allow for two more gaps
        # of the size that lie between them.
        length, error = max(ended_by_jumps)[:2]
        usual = median(hold.length for hold in holds)
        unseen = 2 * (length - min(holds).length) / len(holds)
        return TimeBounds(max(min(usual, length) - error, 0.0), length + error + unseen)
    return None


def longest_possible_refresh(seen: Sequence[Change]) -> float:
    """Seconds: the least time in which two changes were seen; infinite if there were not two."""
    return min((b.latest - a.earliest for a, b in pairwise(seen)), default=math.inf)


def response_time(points: Sequence[Change], error: float) -> TimeBounds:
    """When the output covered 63% of a step, from the readings of steps in one direction.

    Each point has its times counted from its step, and as its value the part of the step that was
    covered, give or take `error`. At least one must be at the end of its step.
    """
    points = sorted(points, key=lambda point: point.latest)
    # Noise crosses the level many times. The lower bound takes the first, and the upper the last.
    is_short = [point.value + error < _COVERED for point in points]
    first = is_short.index(False)
    lower = max([0.0] + [point.earliest for point in points[:first]])
    if (reached := points[first].value + error) < 0.85:
        lower = max(lower, points[first].earliest / -math.log(1 - reached))
    rest = points[len(points) - is_short[::-1].index(True) :] if any(is_short) else points
    above = next((point for point in rest if point.value - error >= _COVERED), points[-1])
    if not (short := points[: points.index(above)]):
        return TimeBounds(lower, above.latest)

    # On this scale a first-order lag is a straight line through the origin, which reaches 1 at the
    # response time. A dead time or a limited slope bends it up, and then the ray through the last
    # point below 1 crosses late. A slow tail bends it down, and then the chord does.
    below = short[-1]
    start, end = (-math.log(max(1 - point.value + error, 1e-3)) for point in (below, above))
    if start < 0.25 or end <= start:
        return TimeBounds(lower, above.latest)
    chord = below.latest + (above.latest - below.latest) * (1 - start) / (end - start)
    crossing = max(below.latest / start, chord if above.value < 0.9 else 0.0)
    return TimeBounds(lower, min(crossing, above.latest))


def next_delay(points: Sequence[Change], bounds: TimeBounds) -> float | None:
    """Seconds after a step at which a reading would narrow the bounds; None if they are narrow."""
    if bounds.lower > 0.8 * bounds.upper or any(0.45 < point.value < 0.7 for point in points):
        return None
    if any(0.1 < point.value < 0.9 for point in points):
        return max(0.65 * bounds.upper, (bounds.lower + bounds.upper) / 2 if bounds.lower else 0.0)
    return bounds.lower + (bounds.upper - bounds.lower) / (2 if bounds.lower else 4)


def _holds(seen: Sequence[Change]) -> list[_Hold]:
    holds = []
    for first, second in pairwise(seen):
        least, most = second.earliest - first.latest, second.latest - first.earliest
        jump = second.value - first.value
        holds.append(_Hold((most + least) / 2, (most - least) / 2, second.poll - first.poll, jump))
    # A poll that stalled may have missed changes.
    usual = median(hold.error for hold in holds) if holds else 0.0
    return [hold for hold in holds if hold.error <= 2 * usual + 0.02]


def _steady_interval(holds: Sequence[_Hold], runs: int) -> TimeBounds | None:
    """The interval of which every hold is a multiple, if a third of them last just that long.

    The holds follow each other in at most `runs` runs, and within one their errors cancel.
    """
    shortest = min(holds)
    single = [hold.length for hold in holds if hold.length <= 1.4 * shortest.length + hold.error]
    if 3 * len(single) < max(len(holds), 9):
        return None
    counted = [(hold, max(round(hold.length / fmean(single)), 1)) for hold in holds]
    refreshes = sum(count for _, count in counted)
    interval = sum(hold.length for hold in holds) / refreshes
    if any(abs(h.length - count * interval) > _JITTER * interval + h.error for h, count in counted):
        return None
    error = runs * max(hold.error for hold in holds) / refreshes
    longest = max(hold.length / count for hold, count in counted)
    return TimeBounds(max(interval - error, 0.0), max(interval + error, longest), interval)
