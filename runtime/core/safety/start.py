"""Soft start and bumpless transfer: from the converter's present output to the law's command."""

import math
from collections.abc import Iterable, Mapping

from ....configs.hardware.signals import LocalLoop, Reading, Setting
from ....configs.microgrid.grid import Limits
from ....protocol.messages import NO_CUES, Cues
from ..plan import Plan
from ..ramp_rates import RAMP_SPAN
from ..values import Write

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
    """Finds out, from neighbour to neighbour, whether every node of the grid is ramping up.

    Each node tells how many links away it knows that of all nodes: one more than the least that
    it or a neighbour told. So all reach the links' diameter at about the same tick.
    """

    def __init__(self, neighbours: Iterable[str], diameter: int) -> None:
        self._neighbours, self._diameter = tuple(neighbours), diameter
        self._reach = 0.0

    def answer(self, cues: Mapping[str, Cues] | None) -> float | None:
        """This node's cue, given its neighbours'. Both are None while it isn't ramping."""
        if cues is None:
            self._reach = 0.0
            return None
        told = (cues.get(name, NO_CUES).ramping for name in self._neighbours)
        least = min([self._reach, *(-1.0 if each is None else each for each in told)])
        self._reach = max(least + 1, 0.0)
        return self._reach

    @property
    def complete(self) -> bool:
        """Whether all are known to ramp. Never, where the links don't join them all."""
        return 0 < self._diameter <= self._reach


class Start:
    """Moves the command, and the local loop's operating point with it, in a straight line.

    A way of up to a tenth of the rated voltage takes `soft_start`, and so does any way once a
    neighbour is running. On a dead grid a node is slow until all are known to ramp, so that one
    which starts a little later, or knows no roll call, stays close.
    """

    def __init__(
        self, plan: Plan, reading: Reading, setting: Setting, wish: float, take_over: bool
    ) -> None:
        """`wish` is the law's. With `take_over`, it is moved to the converter if limits allow."""
        grid, limits, timing = plan.grid, plan.limits, plan.timing
        self._rated, period = grid.rating.voltage, grid.control.period
        circuit = grid.generator(plan.name).circuit
        self._resistance = circuit.resistance if circuit else 0.0
        self._reading, self._loop = reading, plan.local_loop
        self._patience = _ARRIVAL + timing.refresh + 4 * timing.response_time
        self._arrival_due = math.inf
        self._step = self.progress = 0.0
        self.remark = ""
        """Why the ramp takes longer than `soft_start` even if all nodes ramp, where it does."""
        self.shift: float | None = None
        """In a take-over, the volts by which the law must move."""
        output = present_output(reading, setting, self._resistance, self._rated)
        self.first_command = min(output, limits.command_max)
        matching = self.first_command - _feedback(self._loop, reading)
        way, step = abs(wish - self.first_command), period / grid.soft_start
        if take_over and limits.command_min <= matching <= limits.command_max:
            self.shift, self.first_command = matching - wish, matching
            way, step = 0.0, 1 / _TAKE_OVER_TICKS
        self._usual_step = self._slow_step = self._joint_step = step
        self._is_long, rates = way > RAMP_SPAN * self._rated, plan.ramp_rates
        if self._is_long:
            self._slow_step, self._joint_step = (rate * period / way for rate in rates)
            if rates.together < self._rated / grid.soft_start / _WORTH_SAYING:
                self.remark = _STIFF.format(way / rates.together)

    def advance(self, grid_is_up: bool, together: bool) -> None:
        """Go one tick further. Ticks count, not seconds: a stalled node must not jump ahead."""
        if grid_is_up:
            self._step = max(self._step, self._usual_step)
        else:
            self._step = self._joint_step if together else self._slow_step
        self.progress = min(self.progress + self._step, 1.0)

    def blend(self, wish: float) -> tuple[float, LocalLoop | None]:
        """The command and the local loop for this point of the way to the law's."""
        part, loop = self.progress, self._loop
        if self.shift is not None:
            return wish, loop
        if loop is not None:
            voltage, current = self._reading.voltage, self._reading.current
            loop = loop._replace(
                voltage=voltage + part * (loop.voltage - voltage),
                current=current + part * (loop.current - current),
            )
        return self.first_command + part * (wish - self.first_command), loop

    def is_over(self, now: float, reading: Reading, write: Write) -> bool:
        """Whether the ramp is at its end with this write, and the converter has followed it."""
        if self.progress < 1:
            return False
        self._arrival_due = min(self._arrival_due, now + self._patience)
        arrived = has_arrived(reading, write, self._resistance, self._rated)
        return arrived or not self._is_long or now >= self._arrival_due
