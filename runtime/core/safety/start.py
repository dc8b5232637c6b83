"""Soft start and bumpless transfer: from the converter's present output to the law's command."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ....configs.designs.design_file import Design
from ....configs.hardware.signals import LocalLoop, Reading, Setting
from ....configs.microgrid.grid import Grid, Limits
from ..membership.neighbours import Cue, Cues

_RAMP_SPAN = 0.1  # of the rated voltage, in one `soft_start`
_TAKE_OVER_TICKS = 5
_ARRIVED = 0.03  # of the rated voltage
_MAX_DROP = 0.25  # of the rated voltage, across a live converter's filter
_WORTH_SAYING = 1.5  # times `soft_start`
_STIFF = "the ramp takes about {:.0f} s: a quicker one would overload a converter"
_CIRCULATING = 0.6  # of `over_current`: what a ramp may drive between converters

Step = tuple[float, LocalLoop | None]


class RampRates(NamedTuple):
    """Volts per second on a dead grid."""

    alone: float
    together: float
    """Once every node is known to ramp."""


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


def has_arrived(reading: Reading, step: Step, resistance: float, rated: float) -> bool:
    """Whether the reading shows the end of a ramp, which a slow device does only later."""
    command, loop = step
    output = command + (loop.feedback(reading.voltage, reading.current) if loop else 0.0)
    behind_filter = reading.voltage + resistance * reading.current
    return min(output - behind_filter, rated - reading.voltage) <= _ARRIVED * rated


def ramp_rates(grid: Grid, design: Design | None, lags: Sequence[float]) -> RampRates:
    """How fast a dead grid may be ramped, given each converter's response time in seconds.

    Converters are up to a tick apart, and further by their lags. On a ramp that is a difference
    in voltage, which drives a current between them. A lag may be less than declared: half is
    allowed for. Supplies need no such care, as they limit their current and can't sink any.
    """
    whole = grid.rating.voltage / grid.soft_start
    delay = max(max(lags) - min(lags), max(lags) / 2)
    safe = _widest_gap(grid, design) / (grid.control.period + delay)
    alone = min(_RAMP_SPAN * whole, safe) if delay else _RAMP_SPAN * whole
    return RampRates(alone, max(alone, min(whole, safe)))


def _widest_gap(grid: Grid, design: Design | None) -> float:
    """The volts by which any one converter may lead the rest, counting its neighbours only."""
    inner: dict[str, float] = {}
    for each in grid.generators:
        in_converter = grid.control.local_loop == "converter"
        current_gain = design.local_gain(each.name)[1] if design and in_converter else 0.0
        inner[each.name] = max((each.circuit.resistance if each.circuit else 0.0) - current_gain, 0)
    bus_of = grid.bus_index()
    on_bus: dict[int, list[str]] = {}
    for name in grid.names:
        on_bus.setdefault(bus_of[name], []).append(name)
    through_lines: dict[int, list[float]] = {}
    for line in grid.lines:
        for near, far in (line.between, line.between[::-1]):
            # A bus without a converter is taken as stiff, which errs towards a slow ramp.
            behind = _parallel([inner[name] for name in on_bus.get(bus_of[far], ())] or [0.0])
            through_lines.setdefault(bus_of[near], []).append(line.resistance + behind)
    gaps = [math.inf]
    for each in grid.generators:
        bus = bus_of[each.name]
        paths = [inner[name] for name in on_bus[bus] if name != each.name]
        paths += through_lines.get(bus, [])
        if paths and not each.supply:
            ohms = inner[each.name] + _parallel(paths)
            gaps.append(_CIRCULATING * grid.limits_of(each).over_current * ohms)
    return min(gap for gap in gaps if gap > 0)  # 0 only where no resistance is known


def _parallel(resistances: Sequence[float]) -> float:
    return 1 / sum(1 / each for each in resistances) if all(resistances) else 0.0


class RollCall:
    """Finds out, from neighbour to neighbour, whether every node of the grid is ramping up.

    Each node tells how many links away it knows that of all nodes: one more than the least that
    it or a neighbour told. So all reach the links' diameter at about the same tick.
    """

    def __init__(self, neighbours: Iterable[str], diameter: int) -> None:
        self._neighbours, self._diameter = tuple(neighbours), diameter
        self.reach = 0.0

    def hear(self, cues: Mapping[str, Cues]) -> None:
        """Take in this tick's cues, by neighbour."""
        told = [cues.get(name, {}).get(Cue.RAMPING, -1.0) for name in self._neighbours]
        self.reach = max(min([self.reach, *told]) + 1, 0.0)

    @property
    def complete(self) -> bool:
        """Whether all are known to ramp. Never, where the links don't join them all."""
        return 0 < self._diameter <= self.reach


class SoftStart:
    """Moves the command, and the local loop's operating point with it, in a straight line.

    A way of up to a tenth of the rated voltage takes `soft_start`, and so does any way once a
    neighbour is running. On a dead grid a node is slow until all are known to ramp, so that one
    which starts a little later, or knows no roll call, stays close.
    """

    def __init__(
        self, reading: Reading, output: float, target: float, grid: Grid, rates: RampRates
    ) -> None:
        self._reading = reading
        self._output = output
        way, period = abs(target - output), grid.control.period
        self.is_long = way > _RAMP_SPAN * grid.rating.voltage
        self._usual_step = self._slow_step = self._joint_step = period / grid.soft_start
        self.remark = ""
        """Why the ramp takes longer than `soft_start` even if all nodes ramp, where it does."""
        if self.is_long:
            self._slow_step, self._joint_step = (rate * period / way for rate in rates)
            if rates.together < grid.rating.voltage / grid.soft_start / _WORTH_SAYING:
                self.remark = _STIFF.format(way / rates.together)
        self._step = self.progress = 0.0
        self.done = False

    def advance(self, grid_is_up: bool, together: bool) -> None:
        """Go one tick further. Ticks count, not seconds: a stalled node must not jump ahead."""
        if grid_is_up:
            self._step = max(self._step, self._usual_step)
        else:
            self._step = self._joint_step if together else self._slow_step
        self.progress = min(self.progress + self._step, 1.0)
        self.done = self.progress == 1.0

    def blend(self, command: float, loop: LocalLoop | None) -> Step:
        """The command and local loop for this point of the way to the given ones."""
        part = self.progress
        if loop is not None:
            voltage, current = self._reading.voltage, self._reading.current
            loop = loop._replace(
                voltage=voltage + part * (loop.voltage - voltage),
                current=current + part * (loop.current - current),
            )
        return self._output + part * (command - self._output), loop


class TakeOver:
    """For a law that already matches the converter: waits a few ticks to hear the neighbours."""

    is_long, remark = False, ""

    def __init__(self) -> None:
        self._ticks = 0
        self.progress = 0.0
        self.done = False

    def advance(self, grid_is_up: bool, together: bool) -> None:
        """Go one tick further."""
        self._ticks += 1
        self.progress = min(self._ticks / _TAKE_OVER_TICKS, 1.0)
        self.done = self._ticks >= _TAKE_OVER_TICKS

    def blend(self, command: float, loop: LocalLoop | None) -> Step:
        """The given command and local loop, as they are."""
        return command, loop
