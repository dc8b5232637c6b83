"""Tells when a reading ignores the command. Pure."""

import math

from ....configs.hardware.signals import Reading
from ....configs.hardware.wiring import DeviceTiming

_FROZEN_AFTER = 2.0  # seconds beyond the declared times; twice the slowest known meter's refresh
_LEAST_MOVE, _MOST_MOVE = 0.005, 0.02  # of the rated voltage: a move that a reading must show
_LONE_MOVE = 0.05  # likewise, for the voltage or the current by itself
_METER_STEPS = 4
_IDLE = 0.01  # of the rated current: what a meter may show for none


class _Stillness:
    """Times how long a value has stayed exactly the same since the command moved away."""

    def __init__(self) -> None:
        self.command = 0.0
        """The volts that were commanded when the value last changed."""
        self._value: object = None
        self._moved_at = math.inf

    def seconds(self, now: float, value: object, command: float, move: float) -> float:
        """Negative unless the command is over `move` volts from there. None starts afresh."""
        if value is None or value != self._value:
            self._value, self.command = value, command
        if abs(command - self.command) <= move:
            self._moved_at = math.inf
        else:
            self._moved_at = min(self._moved_at, now)
        return now - self._moved_at


class FrozenWatch:
    """Tells when the reading, or its voltage or current alone, ignores a move of the command."""

    def __init__(
        self, rated_voltage: float, rated_current: float, period: float, timing: DeviceTiming
    ) -> None:
        self.frozen = ""
        """What is frozen, in words; empty if nothing is."""
        self.waits = False
        """Whether a reading has yet to show a move of the command."""
        self.slow_meter = False
        """Whether readings have been held for longer than the declared refresh and response."""
        self.held_command: float | None = None
        """The volts to command in place of the law's, which must not run on blindly.

        While a reading is overdue this is the last command. Once it counts as frozen, it is the
        one at which the reading last changed.
        """
        self._declared = timing.refresh + timing.response_time + period
        self._patience = _FROZEN_AFTER + 3 * self._declared
        self._rated, self._idle_current = rated_voltage, _IDLE * rated_current
        self._move = _MOST_MOVE * rated_voltage
        self._both, self._voltage, self._current = _Stillness(), _Stillness(), _Stillness()
        self._last = Reading(math.nan, math.nan)

    def observe(
        self, now: float, reading: Reading, command: float, at_limit: bool, apart: bool
    ) -> None:
        """`command` is the last one written. A converter `at_limit` need not follow it.

        A current may rightly stay the same while all commands move alike, so by itself it counts
        only while the node's share is `apart` from its neighbours'.
        """
        voltage, current, rated = reading.voltage, reading.current, self._rated
        if self.frozen and self._still_frozen(reading):
            return
        if (step := abs(voltage - self._last.voltage)) > 0:
            # A coarse meter needs a longer move to show it.
            self._move = min(self._move, max(_METER_STEPS * step, _LEAST_MOVE * rated))
        # A supply can't sink current, so it idles while its command is below its bus.
        idle = abs(current) <= self._idle_current and command <= voltage
        follows = not (at_limit or idle)
        self._last, self.frozen, self.held_command, self.waits = reading, "", None, False
        for what, watch, value, move in (
            ("current", self._current, current if apart else None, _LONE_MOVE * rated),
            ("voltage", self._voltage, voltage, _LONE_MOVE * rated),
            ("voltage and current", self._both, (voltage, current), self._move),
        ):
            overdue = watch.seconds(now, value if follows else None, command, move)
            self.waits |= overdue >= 0
            if overdue > self._patience:
                self.frozen, self.held_command = what, watch.command
            elif overdue > self._declared and not self.frozen:
                self.slow_meter = True
                if abs(command - watch.command) > _MOST_MOVE * rated:
                    self.held_command = command

    def _still_frozen(self, reading: Reading) -> bool:
        voltage = self.frozen == "current" or reading.voltage == self._last.voltage
        return voltage and (self.frozen == "voltage" or reading.current == self._last.current)
