"""Soft start and bumpless transfer: from the converter's present output to the law's command."""

import math

from ....configs.designs.stiffness import RAMP_SPAN
from ....configs.hardware.signals import LocalLoop, Reading, Setting
from ....configs.microgrid.grid import Limits
from ....protocol.messages import NO_CUES, Role
from ..plan import Plan
from ..values import View, Write
from .start_bounds import StartBounds

_TAKE_OVER_TICKS = 5  # in which a law that matches the converter hears its neighbours
_ARRIVED = 0.03  # of the rated voltage
_ARRIVAL = 5.0  # seconds that a reading may trail a long ramp, beyond the declared times
_MAX_DROP = 0.25  # of the rated voltage, across a live converter's filter
_WORTH_SAYING = 1.5  # times `soft_start`
_STIFF = "the ramp takes about {:.0f} s: a quicker one would overload a converter"


def is_live(reading: Reading, setting: Setting, limits: Limits) -> bool:
    """Whether the converter surely holds its bus. One that can't tell must look as if it did."""
    if setting.enabled is not None:
        return setting.enabled
    return (setting.command or 0.0) >= limits.command_min and reading.voltage > limits.under_voltage


def present_output(reading: Reading, setting: Setting, resistance: float, rated: float) -> float:
    """The voltage behind the filter that keeps the converter's current as it is."""
    if setting.enabled is False:
        return max(reading.voltage, 0.0)
    if setting.command is not None:
        loop = setting.local_loop
        output = setting.command + (loop.feedback(reading.voltage, reading.current) if loop else 0)
        if abs(output - reading.voltage) <= _MAX_DROP * rated:
            return max(output, 0.0)
    return max(reading.voltage + resistance * reading.current, 0.0)


def has_arrived(reading: Reading, write: Write, resistance: float, rated: float) -> bool:
    """Whether the reading shows the end of a ramp, which a slow device does only later."""
    output = write.command + _feedback(write.local_loop, reading)
    behind_filter = reading.voltage + resistance * reading.current
    return min(output - behind_filter, rated - reading.voltage) <= _ARRIVED * rated


def _feedback(loop: LocalLoop | None, reading: Reading) -> float:
    return loop.feedback(reading.voltage, reading.current) if loop else 0.0


class RollCall:
    """Finds out, from neighbour to neighbour, whether any node is known to stay behind a ramp.

    That may be one that is yet to be armed, or the firmware's, which only ramps slowly. Each node
    tells how many links away it knows of none: one more than the least that it or a neighbour
    told. So all reach the links' diameter at about the same tick. Silence holds nobody back.
    """

    def __init__(self, diameter: int) -> None:
        self._diameter, self._reach = diameter, -1.0

    def answer(self, view: View | None) -> float | None:
        """This node's cue. Both that and the view are None while it isn't ramping."""
        if view is None:
            self._reach = -1.0
            return None
        absent = (name for name, role in view.roles.items() if role == Role.ABSENT)
        told = (view.cues.get(name, NO_CUES).ramping for name in absent)
        least = min([self._reach, *(-1.0 if each is None else each for each in told)])
        self._reach = max(least + 1, 0.0)
        return self._reach

    @property
    def complete(self) -> bool:
        """Whether none is known to stay behind. Never, where the links don't join all nodes."""
        return 0 < self._diameter <= self._reach


class Start:
    """Moves the command, and the local loop's operating point with it, in a straight line.

    The arbiter holds it back to the `bounds` of its current. On a live bus it takes `soft_start`
    all the same, and ends where it got to. From a low bus it goes on from where it was held.
    """

    def __init__(
        self, plan: Plan, reading: Reading, setting: Setting, wish: float, take_over: bool
    ) -> None:
        """`wish` is the law's. With `take_over`, it is moved to the converter if limits allow."""
        grid, limits, timing = plan.grid, plan.limits, plan.timing
        self._rated, period = grid.rating.voltage, grid.control.period
        self._resistance = grid.converter_of(grid.generator(plan.name)).resistance
        self._reading, self._loop = reading, plan.local_loop
        self._patience = _ARRIVAL + timing.refresh + 4 * timing.response_time
        self._arrival_due = math.inf
        self.bounds = StartBounds(plan, reading)
        self._step = self.progress = 0.0
        self.remark = ""
        """Why the ramp takes longer than `soft_start` even if all nodes ramp, where it does."""
        self.shift: float | None = None
        """In a take-over, the volts by which the law must move."""
        output = present_output(reading, setting, self._resistance, self._rated)
        self._first = min(output, limits.command_max)
        matching = self._first - _feedback(self._loop, reading)
        way, step = abs(wish - self._first), period / grid.soft_start
        in_range = limits.command_min <= matching <= limits.command_max
        if take_over and in_range and not self.bounds.from_low_bus:
            self.shift, self._first = matching - wish, matching
            way, step = 0.0, 1 / _TAKE_OVER_TICKS
        self._usual_step = self._slow_step = self._joint_step = step
        self._is_long, rates = way > RAMP_SPAN * self._rated, plan.ramp_rates
        if self._is_long:
            self._slow_step, self._joint_step = (r * period / way for r in rates[:2])
            if rates.together < self._rated / grid.soft_start / _WORTH_SAYING:
                self.remark = _STIFF.format(way / rates.together)

    def advance(self, grid_is_up: bool, together: bool) -> None:
        """Go one tick further. Ticks count, not seconds: a stalled node must not jump ahead."""
        if grid_is_up:
            self._step = max(self._step, min(self._usual_step, self._joint_step))
        else:
            self._step = self._joint_step if together else self._slow_step
        self.progress = min(self.progress + self._step, 1.0)

    def blend(self, wish: float) -> tuple[float, LocalLoop | None]:
        """The command and the local loop for this point of the way to the law's."""
        part, loop = self.progress, self._loop
        if self.shift is not None:
            return (wish if part else self._first), loop
        if loop is not None and part < 1:
            voltage, current = self._reading.voltage, self._reading.current
            loop = loop._replace(
                voltage=voltage + part * (loop.voltage - voltage),
                current=current + part * (loop.current - current),
            )
        return self._first + part * (wish - self._first), loop

    def note_held(self, held_by: float, wish: float, reading: Reading, view: View) -> None:
        """Learn the volts by which the arbiter moved this tick's step. `wish` is the law's."""
        if self.bounds.from_low_bus:
            if (way := wish - self._first + _feedback(self._loop, self._reading)) > 0:
                self.progress = min(max(self.progress + held_by / way, 0.0), 1.0)
            self.bounds.note(held_by, self.progress, reading, view)

    def is_over(self, now: float, reading: Reading, write: Write, held_back: bool) -> bool:
        """Whether the ramp is at its end with this write, and the converter has followed it."""
        if self.bounds.from_low_bus and held_back:
            return self.bounds.meets_a_held_bus(reading)
        if self.progress < 1:
            return False
        self._arrival_due = min(self._arrival_due, now + self._patience)
        arrived = has_arrived(reading, write, self._resistance, self._rated)
        return arrived or not self._is_long or now >= self._arrival_due
