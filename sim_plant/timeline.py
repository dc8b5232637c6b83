"""The plant's simulated time, and the actions that are scheduled in it."""

import heapq
import itertools
from collections.abc import Callable

# Instants this close count as one, so that k · period is reached however it was rounded.
INSTANT = 1e-10


class Timeline:
    """An event queue. It calls `elapse(seconds)` for the time between actions."""

    def __init__(self, elapse: Callable[[float], None]) -> None:
        self.now = 0.0
        self._elapse = elapse
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    def at(self, time: float, action: Callable[[], None]) -> None:
        """Schedule an action. Those for the same time run in the order they were given."""
        heapq.heappush(self._due, (time, next(self._order), action))

    def run_to(self, time: float) -> None:
        """Move to `time`, running every action that is due on the way."""
        due = self._due
        while due and due[0][0] <= time + INSTANT:
            moment, _, action = heapq.heappop(due)
            if moment - self.now > INSTANT:
                self._move_to(time if time - moment <= INSTANT else moment)
            action()
        if time > self.now:
            self._move_to(time)

    def _move_to(self, time: float) -> None:
        self._elapse(time - self.now)
        self.now = time
