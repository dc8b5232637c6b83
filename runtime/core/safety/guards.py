"""Detects trips, late ticks, frozen readings and unequal shares. Pure: no I/O and no clock."""

import math
from typing import NamedTuple

from ....configs.hardware.signals import Reading
from ....configs.hardware.wiring import DeviceTiming
from ....configs.microgrid.grid import Limits

_ROUNDING = 1e-6  # seconds; so that a delay of two periods is met two ticks later
_LEAK = 0.1
_FROZEN_AFTER = 2.0  # seconds beyond the declared times; twice the slowest known meter's refresh
_LEAST_MOVE, _MOST_MOVE = 0.005, 0.02  # of the rated voltage: a move that a reading must show
_LONE_MOVE = 0.05  # likewise, for the voltage or the current by itself
_METER_STEPS = 4
_IDLE = 0.01  # of the rated current: what a meter may show for none
APART = 0.03  # of the rated current
_SETTLING_TIMES = 10
_LEAST_PATIENCE = 10.0  # seconds


class _Fault(NamedTuple):
    timer: str
    delay: float
    reason: str


class Protection:
    """Finds the faults that trip a node.

    A fault must last its delay. Good readings in between take off only a tenth of their time, so
    that a bus which swings in and out of its limits trips too.
    """

    def __init__(self, limits: Limits, period: float) -> None:
        self._limits, self._period = limits, period
        self._switch_on_time = limits.device_timeout
        self.clear()

    def allow_for(self, timing: DeviceTiming) -> None:
        """Give a device with these times that much longer to show that it has switched on."""
        self._switch_on_time = self._limits.device_timeout + timing.refresh + timing.response_time

    def plausible(self, reading: Reading) -> bool:
        """False for what no working sensor gives, NaN included."""
        limits = self._limits
        return (
            -0.1 * limits.over_voltage < reading.voltage < 2 * limits.over_voltage
            and abs(reading.current) < 10 * limits.over_current
        )

    def check(
        self, now: float, reading: Reading | None, *, written: bool, starting: bool
    ) -> str | None:
        """Why to trip now, if at all. `written` tells whether the last write went through."""
        faults = self._faults(reading, written, starting)
        if not faults and not self._totals:
            return None
        elapsed, self._checked = now - self._checked, now
        # A tick without a good reading says nothing about the faults seen before it.
        leak = _LEAK * self._period if reading is not None and self.plausible(reading) else 0.0
        totals = {
            timer: total - leak
            for timer, total in self._totals.items()
            if total > leak and timer != "device"
        }
        for timer, _, _ in faults:
            step = elapsed if timer in self._present else self._period
            totals[timer] = self._totals.get(timer, 0.0) + step
        self._totals, self._present = totals, {fault.timer for fault in faults}
        for timer, delay, reason in faults:
            if totals[timer] >= self._period + delay - _ROUNDING:
                return reason
        return None

    def note_failure(self, error: str, refused: bool) -> None:
        """Learn why a request failed. A refusal says more than the silence that may follow it."""
        if refused or not self._refused:
            self.failure, self._refused = error, refused

    @property
    def commands_fail(self) -> bool:
        """Whether no command has got through for a quarter of the time that trips the node."""
        return self._totals.get("device", 0.0) > self._period + self._limits.device_timeout / 4

    def clear(self) -> None:
        """Forget the faults seen so far."""
        self.failure, self._refused = "", False
        self._totals: dict[str, float] = {}
        self._present: set[str] = set()
        self._checked = 0.0

    def _faults(self, reading: Reading | None, written: bool, starting: bool) -> list[_Fault]:
        limits, faults = self._limits, []
        if reading is None or not written:
            reason = f"device lost: no good exchange for {limits.device_timeout:g} s"
            if self._refused:
                reason = f"the device refused requests for {limits.device_timeout:g} s"
            reason += self.failure and f" ({self.failure})"
            faults.append(_Fault("device", limits.device_timeout, reason))
        else:
            self.failure, self._refused = "", False
        if reading is None:
            return faults
        voltage, current, delay = reading.voltage, abs(reading.current), limits.trip_delay
        if not self.plausible(reading):
            reason = f"implausible reading: {voltage:.4g} V, {reading.current:.4g} A"
            return [*faults, _Fault("sensor", delay, reason)]
        if voltage > limits.over_voltage:
            reason = f"over-voltage: {voltage:.4g} V > {limits.over_voltage:g} V"
            faults.append(_Fault("voltage", delay, reason))
        if voltage < limits.under_voltage and not starting:
            reason = f"under-voltage: {voltage:.4g} V < {limits.under_voltage:g} V"
            faults.append(_Fault("voltage", delay, reason))
        if current > limits.over_current:
            reason = f"over-current: {current:.4g} A > {limits.over_current:g} A"
            faults.append(_Fault("overload", limits.overload_time, reason))
            if current > 2 * limits.over_current:
                faults.append(_Fault("short", delay, f"severe {reason}"))
        if reading.enabled is False:
            reason = "converter off: by its watchdog, its own protection or a person"
            timer = ("switching on", self._switch_on_time) if starting else ("off", delay)
            faults.append(_Fault(*timer, reason))
        return faults


class TimingWatch:
    """Tells when ticks keep breaking the timing that the design was verified for.

    Single stalls happen on any machine, so it follows the share of bad ticks among the last 20
    or so, with hysteresis.
    """

    def __init__(self) -> None:
        self.late = False
        self._bad_share = 0.0

    def note(self, on_time: bool) -> None:
        """Count one tick."""
        self._bad_share += ((not on_time) - self._bad_share) / 20
        self.late = self._bad_share > (0.1 if self.late else 0.4)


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
        self._last, self.frozen, self.held_command = reading, "", None
        for what, watch, value, move in (
            ("current", self._current, current if apart else None, _LONE_MOVE * rated),
            ("voltage", self._voltage, voltage, _LONE_MOVE * rated),
            ("voltage and current", self._both, (voltage, current), self._move),
        ):
            overdue = watch.seconds(now, value if follows else None, command, move)
            if overdue > self._patience:
                self.frozen, self.held_command = what, watch.command
            elif overdue > self._declared and not self.frozen:
                self.slow_meter = True
                if abs(command - watch.command) > _MOST_MOVE * rated:
                    self.held_command = command

    def _still_frozen(self, reading: Reading) -> bool:
        voltage = self.frozen == "current" or reading.voltage == self._last.voltage
        return voltage and (self.frozen == "voltage" or reading.current == self._last.current)


class SharingWatch:
    """Tells when a node's share stays on one side of its neighbours' for far too long.

    Under a load that keeps changing, the law keeps the mean difference at zero, so it changes side.
    """

    def __init__(self, settling_time: float) -> None:
        self.apart = False
        self.patience = max(_SETTLING_TIMES * settling_time, _LEAST_PATIENCE)
        """Seconds, at the designed gains."""
        self._side, self._since = 0, 0.0

    def observe(self, now: float, difference: float, gain: float) -> None:
        """`difference` is in rated currents; `gain` is the part of the designed gains in use."""
        band = APART / 2 if self.apart else APART
        side = (difference > band) - (difference < -band)
        if side != self._side or not side:
            self._side, self._since, self.apart = side, now, False
        elif gain * (now - self._since) > self.patience:
            self.apart = True
