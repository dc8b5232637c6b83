"""The only code that picks what is written to the converter.

Who gets the tick, in order of precedence:

1. A stop that is due, after an order or a trip.
2. Nobody, unless the node is energised, knows where it started from, and has a good reading.
3. The start's ramp.
4. A command that supervision holds, in a trial or for a frozen reading.
5. The last command, while the node is holding, its last write failed, or the output is off.
6. The law, with any excitation added.

What then limits that wish, with the later rule winning:

a. The command stays within its range. From below it, as after a start, it can only rise.
b. It moves no faster than the slew limit.
c. Under the law, a converter at its current limit may only back off.
"""

import math
from typing import Literal

from ...configs.hardware.signals import LocalLoop, Reading
from .plan import Plan
from .safety.interlock import Interlock
from .safety.states import ENERGISED, HOLDING, STARTING
from .values import Findings, Write

STOP = Write("stop")
_NEAR_LIMIT = 0.99

Source = Literal["stop", "nobody", "start", "hold", "law"]
"""Who gets a tick."""


class Arbiter:
    """Each tick, `choose` a source, and pass its wish to `ramp`, `hold` or `share`."""

    def __init__(self, plan: Plan) -> None:
        self._limits = plan.limits
        self.max_step = self._limits.slew * plan.grid.control.period
        supply = plan.grid.generator(plan.name).supply
        self._current_limit = _NEAR_LIMIT * supply.current_limit if supply else math.inf
        self._last = 0.0
        self._loop = self._loop_of_last = plan.local_loop
        self._loop_due = False

    def use(self, plan: Plan) -> None:
        """Command for this plan's local loop from now on. The limits stay."""
        self._loop = plan.local_loop

    def begin(self, command: float) -> None:
        """Go on from this command, which matches what the converter is doing."""
        self._last, self._loop_of_last = command, self._loop

    def last_command(self, reading: Reading) -> float:
        """The last command taken, restated for any new operating point so that the output stays."""
        old, new = self._loop_of_last, self._loop
        if old is not new:
            if old and new:
                restated = self._last + old.feedback(*reading[:2]) - new.feedback(*reading[:2])
                lowest = min(self._last, self._limits.command_min)
                self._last = max(lowest, min(restated, self._limits.command_max))
            self._loop_of_last, self._loop_due = new, True
        return self._last

    def at_current_limit(self, reading: Reading) -> bool:
        """Whether the converter limits its own current, or is about to."""
        return reading.limited or reading.current >= self._current_limit

    def choose(self, safety: Interlock, findings: Findings) -> Source:
        """Rules 1 to 6."""
        state, reading = safety.state, safety.reading
        if reading is None:
            self._loop_due = True  # the converter may have restarted
        if safety.unsafe:
            return "stop"
        if reading is None or state not in ENERGISED or not safety.begun:
            return "nobody"
        if state is STARTING:
            return "start"
        deaf = not safety.written or reading.enabled is False
        if findings.held_command is not None or state is HOLDING or deaf:
            return "hold"
        return "law"

    def ramp(self, wish: float, loop: LocalLoop | None, switched_on: bool) -> Write:
        """The write for a step of the start."""
        return Write("command" if switched_on else "start", self._within_limits(wish), loop)

    def hold(self, wish: float | None) -> Write:
        """The write for a held command, or else for the last one."""
        command = self._last if wish is None else self._within_limits(wish)
        return Write("command", command, self._loop if self._loop_due else None)

    def share(self, wish: float, reading: Reading) -> tuple[Write, str]:
        """The write for the law's wish, and the limit that the converter is at, if any."""
        command, limit = self._within_limits(wish), ""
        if self.at_current_limit(reading):
            limit = "at its current limit"
            # It may still back off, or it could never leave the limit by sharing.
            command = min(command, self._last) if reading.current > 0 else max(command, self._last)
        elif not self._limits.command_min <= wish <= self._limits.command_max:
            limit = "at its command limit"
        return Write("command", command, self._loop if self._loop_due else None), limit

    def confirm(self, write: Write, done: bool) -> None:
        """Learn whether the device took a command."""
        self._loop_due = not done
        if done:
            self._last = write.command

    def _within_limits(self, wish: float) -> float:
        limits, last, step = self._limits, self._last, self.max_step
        if -step < wish - last < step and limits.command_min <= wish <= limits.command_max:
            return wish
        lowest = max(last - step, min(last, limits.command_min))
        return max(lowest, min(wish, last + step, limits.command_max))
