"""Watches on readings and on timing. Pure: they are told the time."""

from typing import NamedTuple

from ..configs.grid import Limits
from ..configs.signals import Reading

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
        self.clear()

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

    def clear(self) -> None:
        self._totals: dict[str, float] = {}
        self._present: set[str] = set()
        self._checked = 0.0

    def _faults(self, reading: Reading | None, written: bool, starting: bool) -> list[_Fault]:
        limits, faults = self._limits, []
        if reading is None or not written:
            reason = f"device lost: no good exchange for {limits.device_timeout:g} s"
            faults.append(_Fault("device", limits.device_timeout, reason))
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
            timer = ("switching on", limits.device_timeout) if starting else ("off", delay)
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
        self._bad_share += ((not on_time) - self._bad_share) / 20
        self.late = self._bad_share > (0.1 if self.late else 0.4)
