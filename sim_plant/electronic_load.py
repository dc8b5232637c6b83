"""One simulated electronic load, which draws a constant current from its bus."""

from collections.abc import Callable

from ..configs.hardware.signals import Reading, Setting

_LARGEST_CURRENT = 1e6


class SimulatedLoad:
    """It starts switched off, and is set and read as a `SimulatedConverter` is."""

    def __init__(self, add_current: Callable[[float], None], voltage: Callable[[], float]) -> None:
        self._add_current, self._voltage = add_current, voltage
        self._command, self._enabled = 0.0, False

    def measure(self) -> Reading:
        """Its bus's volts, and the amperes that it draws."""
        return Reading(self._voltage(), self._command * self._enabled, False, self._enabled)

    def setting(self) -> Setting:
        """Whether its input is on, and its set-point in amperes."""
        return Setting(self._enabled, self._command, None)

    def set_command(self, amps: float) -> None:
        """Raises `ValueError`, and changes nothing, for a current that no load could draw."""
        if not 0 <= amps <= _LARGEST_CURRENT:
            raise ValueError(f"a load cannot draw {amps} A")
        self._change(amps, self._enabled)

    def set_enabled(self, enabled: bool) -> None:
        """Switch the input on or off."""
        self._change(self._command, enabled)

    def _change(self, command: float, enabled: bool) -> None:
        if more := command * enabled - self._command * self._enabled:
            self._add_current(more)
        self._command, self._enabled = command, enabled
