"""Tells every node whether any generator of the grid is out. Pure: it is told the time.

A node that is off, or that misses a neighbour, sends the number of generators as a cue. The others
pass on the highest that they hear, less one, so the cue reaches all and ends when its cause does.
"""

from collections.abc import Mapping

from ..configs.grid import Grid
from .neighbours import Cue, Cues

_SILENCE = 10  # times max_age: a neighbour that is silent for less has only lost some messages


class OutageWatch:
    """One node's part in passing on the cue."""

    def __init__(self, grid: Grid) -> None:
        self.outage = False
        self._count, self._patience = len(grid.generators), _SILENCE * grid.max_age
        self._complete_at: float | None = None

    def cues(self, now: float, heard: Mapping[str, Cues], on: bool, complete: bool) -> Cues:
        """This node's cue. `on`: its converter is. `complete`: every neighbour is fresh."""
        if complete or self._complete_at is None:
            self._complete_at = now
        hops = 0.0
        if not on or now - self._complete_at > self._patience:
            hops = self._count
        elif heard:
            hops = min(max(each.get(Cue.OUTAGE, 0.0) for each in heard.values()), self._count) - 1
        self.outage = hops > 0
        return {Cue.OUTAGE: hops} if self.outage else {}
