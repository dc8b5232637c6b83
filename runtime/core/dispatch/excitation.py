"""The bounded random signal that `gridloop collect` has a node add to its command."""

import random

from ....configs.errors import GridloopError
from ....protocol.messages import Excitation
from ..plan import Plan

MAX_AMPLITUDE = 0.05  # of the rated voltage
MAX_DURATION = 3600.0
_MAX_LEAD = 60.0


class Exciter:
    """A seeded random binary signal. Raises if the node can't take this excitation now."""

    def __init__(self, excitation: Excitation, plan: Plan, now: float) -> None:
        largest = MAX_AMPLITUDE * plan.grid.rating.voltage
        if excitation.amplitude > largest or excitation.duration > MAX_DURATION:
            raise GridloopError(f"the limits are {largest:g} V and {MAX_DURATION:g} s")
        self.start = excitation.start.get(plan.name, -1.0)
        if not now < self.start < now + _MAX_LEAD:
            raise GridloopError("the order came too late for its start time. Try again")
        self.end = self.start + excitation.duration
        self._amplitude = excitation.amplitude
        self._random = random.Random(f"{excitation.seed}/{plan.name}")
        self._period = plan.grid.control.period
        self._hold = excitation.hold if excitation.hold > self._period else 0.0
        self._level, self._next_change = 0.0, self.start

    def offset(self, now: float) -> float:
        """The volts to add to this tick's command. Holds are counted from the start."""
        if not self.start <= now < self.end:
            return 0.0
        # Half a period, so that a tick which comes a little early changes the level all the same.
        tick = now + self._period / 2
        if tick >= self._next_change:
            self._level = self._amplitude if self._random.getrandbits(1) else -self._amplitude
            if self._hold:
                self._next_change = tick + self._hold - (tick - self.start) % self._hold
        return self._level
