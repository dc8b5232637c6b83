"""Detects trips and late ticks. Pure: no I/O and no clock."""

from typing import NamedTuple

from ....configs.hardware.signals import Reading
from ....configs.hardware.wiring import DeviceTiming
from ....configs.microgrid.grid import Limits

_ROUNDING = 1e-6  # seconds; so that a delay of two periods is met two ticks later
_LEAK = 0.1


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

    def is_sound(self, reading: Reading) -> bool:
        """Whether a reading is within all limits, with no earlier fault left to wear off."""
        limits = self._limits
        return (
            limits.under_voltage <= reading.voltage <= limits.over_voltage
            and -limits.over_current <= reading.current <= limits.over_current
            and reading.enabled is not False
            and not (self._totals or self.failure)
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
