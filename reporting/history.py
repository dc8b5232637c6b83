"""The last minute of each node's telemetry, for the monitor's scrolling charts."""

from collections import deque
from typing import NamedTuple

from ..configs.microgrid.grid import Generator
from ..protocol.messages import Status
from .bench_state import share_of

WINDOW = 60.0
_SLOTS_PER_SECOND = 20


class Point(NamedTuple):
    """One instant of a node's curves. The share is in percent, and times are in seconds."""

    time: float
    voltage: float | None = None
    share: float | None = None
    lateness: float | None = None
    latency: float | None = None
    charge: float | None = None
    """Of its battery, in percent."""
    current: float | None = None


class History:
    """Points lie on the monitor's clock, as a node's may be slowed down, stepped or restarted."""

    def __init__(self, generator: Generator, stale_after: float) -> None:
        self._generator, self._stale_after = generator, stale_after
        self._points: deque[Point] = deque(maxlen=round(WINDOW * _SLOTS_PER_SECOND))
        self._previous: tuple[Status, float] | None = None

    def add(self, status: Status, now: float) -> None:
        """Take in a status that came at `now`. Of ticks in one slot, the worst timing is kept."""
        pace = 1.0
        if self._previous:
            before, then = self._previous
            if before.session != status.session or now - then > self._stale_after:
                self._points.append(Point(self._slot(then) + 0.5 / _SLOTS_PER_SECOND))
            elif status.time > before.time:
                pace = min((now - then) / (status.time - before.time), 1e6)
        self._previous = status, now
        charge = None if status.charge is None else 100 * status.charge
        for sample in status.samples:
            time = self._slot(now - pace * max(0.0, status.time - sample.time))
            lateness, latency = sample.lateness, sample.latency
            if self._points and (last := self._points[-1]).time >= time:
                if last.lateness is None or last.latency is None:
                    continue
                self._points.pop()
                time, lateness = last.time, max(lateness, last.lateness)
                latency = max(latency, last.latency)
            share = share_of(sample.current, self._generator, status.weight)
            point = Point(time, sample.voltage, share, lateness, latency, charge, sample.current)
            self._points.append(point)

    def since(self, time: float) -> list[Point]:
        """Oldest first. A point without values marks a gap."""
        return [point for point in self._points if point.time >= time]

    @staticmethod
    def _slot(time: float) -> float:
        return round(time * _SLOTS_PER_SECOND) / _SLOTS_PER_SECOND
