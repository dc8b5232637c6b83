"""Going from whatever the converter does now to the law, without a bump."""

from ..configs.grid import Limits
from ..configs.signals import LocalLoop, Reading, Setting

_RAMP_SPAN = 0.1  # of the rated voltage, in one `soft_start`
_TAKE_OVER_TICKS = 5
_MAX_DROP = 0.25  # of the rated voltage, across a live converter's filter

Step = tuple[float, LocalLoop | None]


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


class SoftStart:
    """Moves the command, and the local loop's operating point with it, in a straight line.

    A long way takes longer, so that nodes which start a dead grid a tick apart stay close. Once a
    neighbour is running the grid is up, and any way takes just the given ticks.
    """

    def __init__(
        self, reading: Reading, output: float, target: float, rated: float, ticks: float
    ) -> None:
        self._reading = reading
        self._output = output
        self._usual_step = 1 / max(ticks, 1.0)
        self._slow_step = self._usual_step / max(1.0, abs(target - output) / (_RAMP_SPAN * rated))
        self._part = 0.0
        self.done = False

    def advance(self, grid_is_up: bool) -> None:
        # Counted in ticks, not seconds: a stalled node must not jump ahead.
        self._part = min(self._part + (self._usual_step if grid_is_up else self._slow_step), 1.0)
        self.done = self._part == 1.0

    def blend(self, command: float, loop: LocalLoop | None) -> Step:
        part = self._part
        if loop is not None:
            voltage, current = self._reading.voltage, self._reading.current
            loop = loop._replace(
                voltage=voltage + part * (loop.voltage - voltage),
                current=current + part * (loop.current - current),
            )
        return self._output + part * (command - self._output), loop


class TakeOver:
    """For a law that already matches the converter: waits a few ticks to hear the neighbours."""

    def __init__(self) -> None:
        self._ticks = 0
        self.done = False

    def advance(self, grid_is_up: bool) -> None:
        self._ticks += 1
        self.done = self._ticks >= _TAKE_OVER_TICKS

    def blend(self, command: float, loop: LocalLoop | None) -> Step:
        return command, loop
