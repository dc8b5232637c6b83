"""Watches on readings and on timing. Pure: they are told the time."""

from ..configs.grid import Limits
from ..configs.signals import Reading

_ROUNDING = 1e-6  # seconds; so that a delay of two periods is met on the second tick


class Protection:
    """Finds the faults that trip a node. Each must last its delay without a break."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._since: dict[str, float] = {}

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
        if not faults:
            if self._since:
                self._since = {}
            return None
        since = {kind: self._since.get(kind, now) for kind, _, _ in faults}
        # A tick without a good reading says nothing about the faults seen before it.
        blind = reading is None or not self.plausible(reading)
        self._since = self._since | since if blind else since
        for kind, delay, detail in faults:
            if now - since[kind] >= delay - _ROUNDING:
                return f"{kind}: {detail}"
        return None

    def clear(self) -> None:
        self._since = {}

    def _faults(
        self, reading: Reading | None, written: bool, starting: bool
    ) -> list[tuple[str, float, str]]:
        limits, faults = self._limits, []
        if reading is None or not written:
            detail = f"no good exchange for {limits.device_timeout:g} s"
            faults.append(("device lost", limits.device_timeout, detail))
        if reading is None:
            return faults
        voltage, current, delay = reading.voltage, abs(reading.current), limits.trip_delay
        if not self.plausible(reading):
            detail = f"{voltage:.4g} V, {reading.current:.4g} A"
            return [*faults, ("implausible reading", delay, detail)]
        if voltage > limits.over_voltage:
            faults.append(("over-voltage", delay, f"{voltage:.4g} V > {limits.over_voltage:g} V"))
        if voltage < limits.under_voltage and not starting:
            faults.append(("under-voltage", delay, f"{voltage:.4g} V < {limits.under_voltage:g} V"))
        if current > limits.over_current:
            detail = f"{current:.4g} A > {limits.over_current:g} A"
            faults.append(("over-current", limits.overload_time, detail))
            if current > 2 * limits.over_current:
                faults.append(("severe over-current", delay, detail))
        if reading.enabled is False:
            detail = "its watchdog, its own protection or a person switched the output off"
            faults.append(("converter off", limits.device_timeout if starting else delay, detail))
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
