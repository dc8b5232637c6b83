"""Picks what is written to the converter.

Who gets the tick, in order of precedence:

1. A stop that is due, after an order or a trip.
2. Nobody, unless the node is energised, knows where it started from, and has a good reading.
3. The start's ramp.
4. A command that supervision holds, in a trial or for a frozen reading.
5. The last command, while the node is holding, its last write failed, or the output is off.
6. The law, with any excitation added. It sees no pull from an island (`trust.py`).

What then limits that wish, with the later rule winning:

a. The law takes neither its own converter nor a neighbour's beyond its rating, unless the others
   carry as much, and raises no bus that is near its over-voltage trip. A converter that others
   push beyond its rating gives way a little. A start keeps to the ramp's bounds (`ratings.py`).
b. A pack gives and takes no more than its room allows, while its bus is within the voltage limit.
c. The command stays within its range. From below it, as after a start, it can only rise.
d. It moves no faster than the slew limit.
e. Under the law, a converter at its current limit may only back off.
"""

import math
from typing import Literal

from ....configs.designs.set_points import voltage_limit
from ....configs.designs.weights import Weights
from ....configs.hardware.signals import LocalLoop, Reading
from ..plan import Plan
from ..safety.interlock import Interlock
from ..safety.states import ENERGISED, HOLDING, STARTING
from ..values import FULL_ROOM, Bounds, Findings, View, Write
from .ratings import CurrentWindow, running_bounds

STOP = Write("stop")
_NEAR_LIMIT = 0.99
_NEAR_TRIP = 0.6  # of the way from the rated voltage to `over_voltage`
_SMALL, _FREE_TICKS = 0.03, 9  # a move of so many ratings passes unchecked for so long
_ROOM_CURRENT = 3.0  # ratings at full room: weights take a pack out first, where they can
_YIELD = 0.5, 0.5  # down and up, in the volts that drive a rating
_PACK_YIELD = 1.5  # enough to shed a rating, and no surge if an open line was the reason
_PACK_RELIEF = -0.05  # it rests at its bound, so coming close to that is an answer

Source = Literal["stop", "nobody", "start", "hold", "law"]
"""Who gets a tick."""


class Arbiter:
    """Each tick, `choose` a source, and pass its wish to `ramp`, `hold` or `share`."""

    def __init__(self, plan: Plan) -> None:
        generator = plan.grid.generator(plan.name)
        self._limits, self._rated_current = plan.limits, generator.rated_current
        self.max_step = self._limits.slew * plan.grid.control.period
        self._current_limit = _NEAR_LIMIT * (
            plan.grid.converter_of(generator).current_limit or math.inf
        )
        self._last = 0.0
        self._loop_of_last: LocalLoop | None = None
        self._loop_due = False
        self._free = 0.0, 0.0, 0.0, 0.0
        self.held_back = False
        """Whether a current's bound changed this tick's command."""
        self.yielded = False
        """Whether it even moved the command from where it was, so that the law must follow."""
        self.use(plan)

    def use(self, plan: Plan) -> None:
        """Command for this plan from now on. The limits stay."""
        rating = plan.grid.rating
        self._loop, self._window = plan.local_loop, CurrentWindow(plan)
        self._window.begin(_drive(self._last, self._loop_of_last))
        self._free_ticks = 0
        self._ratings = plan.ratings
        self._rated, self._reach = rating.voltage, voltage_limit(rating, outage=False)
        widest = voltage_limit(rating, outage=True)
        self._too_high = self._rated + max(
            widest, _NEAR_TRIP * (self._limits.over_voltage - self._rated)
        )

    def begin(self, command: float, loop: LocalLoop | None) -> None:
        """Go on from this command and local loop, which match what the converter is doing."""
        self._last, self._loop_of_last, self._free_ticks = command, loop, 0
        self._window.begin(_drive(command, loop))

    def last_command(self, reading: Reading) -> float:
        """The last command taken, restated for any new operating point so that the output stays."""
        old, new = self._loop_of_last, self._loop
        if old is not new:
            if old and new and old != new:
                restated = self._last + old.feedback(*reading[:2]) - new.feedback(*reading[:2])
                lowest = min(self._last, self._limits.command_min)
                self._last = max(lowest, min(restated, self._limits.command_max))
                self._loop_due = True
            self._loop_of_last = new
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

    def ramp(
        self,
        step: tuple[float, LocalLoop | None],
        reading: Reading,
        view: View,
        bounds: Bounds,
        switched_on: bool,
    ) -> Write:
        """The write for a step of the start, which is a command and its local loop."""
        (wish, loop), loading = step, self._observe(reading)
        if view.outputs and not bounds.rising:
            lowest, highest = running_bounds(loading, self._rated_current, view, self._ratings)
            low, high = (
                min(max(each, lowest), highest) for each in (bounds.lowest, bounds.highest)
            )
            bounds = Bounds(low, high)
        command = self._within_limits(self._within_bounds(wish, loop, bounds))
        return Write("command" if switched_on else "start", command, loop)

    def hold(self, wish: float | None, reading: Reading, room: Weights) -> Write:
        """The write for a held command, or else for the last one."""
        self._observe(reading)
        bounds = self._for_pack(Bounds(-math.inf, math.inf), reading, room)
        command = self._within_bounds(self._last if wish is None else wish, self._loop, bounds)
        return Write("command", self._within_limits(command), self._loop_if_due())

    def share(self, wish: float, reading: Reading, view: View, room: Weights) -> tuple[Write, str]:
        """The write for the law's wish, and the limit that the converter is at, if any."""
        if self._free_ticks and not reading.limited:
            lowest, highest, least_amps, most_amps = self._free
            if lowest < wish < highest and least_amps < reading.current < most_amps:
                self._free_ticks -= 1
                return Write("command", wish, self._loop if self._loop_due else None), ""
        loading = self._observe(reading)
        lowest, highest = running_bounds(loading, self._rated_current, view, self._ratings)
        if reading.voltage > self._too_high:
            highest = min(highest, max(loading, lowest, -1.0))
        bounds = self._for_pack(Bounds(lowest, highest, _YIELD), reading, room)
        bounded = self._within_bounds(wish, self._loop, bounds)
        command, limit = self._within_limits(bounded), ""
        if self.at_current_limit(reading):
            limit = "at its current limit"
            # It may still back off, or it could never leave the limit by sharing.
            command = min(command, self._last) if reading.current > 0 else max(command, self._last)
        elif not self._limits.command_min <= bounded <= self._limits.command_max:
            limit = "at its command limit"
        elif command == wish and _ROOM_CURRENT * min(room) >= 1:  # a pack's bound keeps moving
            margin = min(loading - bounds.lowest, bounds.highest - loading)
            self._set_free(command, reading.current, min(margin / 4, _SMALL))
        return Write("command", command, self._loop_if_due()), limit

    def confirm(self, write: Write, done: bool) -> None:
        """Learn whether the device took a command."""
        self._loop_due = not done
        if done:
            self._last, self._loop_of_last = write.command, write.local_loop or self._loop_of_last

    def _observe(self, reading: Reading) -> float:
        """Take in the reading, and return its current in ratings."""
        self._free_ticks = 0
        self._window.observe(reading, _drive(self._last, self._loop_of_last))
        return self._window.loading

    def _set_free(self, command: float, current: float, size: float) -> None:
        """Moves of this many ratings reach no bound, so they need no check for a few ticks."""
        volts, amps = min(self.max_step / 2, size * self._window.volts), size * self._rated_current
        self._free_ticks, limits = _FREE_TICKS, self._limits
        self._free = (
            max(command - volts, limits.command_min),
            min(command + volts, limits.command_max),
            current - amps,
            min(current + amps, self._current_limit),
        )

    def _loop_if_due(self) -> LocalLoop | None:
        return self._loop if self._loop_due else None

    def _for_pack(self, bounds: Bounds, reading: Reading, room: Weights) -> Bounds:
        if room is FULL_ROOM:
            return bounds
        lowest, highest, (down, up) = bounds.lowest, bounds.highest, bounds.may_yield
        giving, taking = _ROOM_CURRENT * room.giving, _ROOM_CURRENT * room.taking
        outside = reading.voltage - self._rated
        if giving < 1:
            lowest, highest = min(lowest, giving), min(highest, giving)
            down = _PACK_YIELD * (outside > -self._reach)
        elif taking < 1:
            lowest, highest = max(lowest, -taking), max(highest, -taking)
            up = _PACK_YIELD * (outside < self._reach)
        else:
            return bounds
        return Bounds(lowest, highest, (down, up), _PACK_RELIEF)

    def _within_bounds(self, wish: float, loop: LocalLoop | None, bounds: Bounds) -> float:
        drive, last = _drive(wish, loop), _drive(self._last, self._loop_of_last)
        clipped = self._window.clip(drive, last, bounds)
        self.held_back, self.yielded = clipped != drive, (clipped - drive) * (clipped - last) > 0
        return wish + (clipped - drive)

    def _within_limits(self, wish: float) -> float:
        limits, last, step = self._limits, self._last, self.max_step
        lowest = max(last - step, min(last, limits.command_min))
        return max(lowest, min(wish, last + step, limits.command_max))


def _drive(command: float, loop: LocalLoop | None) -> float:
    """What the converter would put out at no voltage and no current."""
    if loop is None:
        return command
    return command - loop.voltage_gain * loop.voltage - loop.current_gain * loop.current
