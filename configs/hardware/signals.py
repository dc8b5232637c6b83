"""The values that pass between a node and its converter, real or simulated. SI units."""

from typing import NamedTuple


class Reading(NamedTuple):
    """One measurement at a converter's terminals. Current is positive out of the converter."""

    voltage: float
    current: float
    limited: bool = False
    """The converter reports that it is at its current limit."""
    enabled: bool | None = None
    """Whether its output is on; None where the device doesn't tell."""
    charge: float | None = None
    """Its battery's state of charge, from 0 to 1; None where no register gives a usable one."""


class LocalLoop(NamedTuple):
    """Feedback that a converter's firmware adds to its command."""

    voltage_gain: float
    current_gain: float
    voltage: float
    current: float

    def feedback(self, voltage: float, current: float) -> float:
        """The volts that the converter adds to its command at that voltage and current."""
        volts, amps = voltage - self.voltage, current - self.current
        return self.voltage_gain * volts + self.current_gain * amps


class Setting(NamedTuple):
    """What a converter is set to now. None stands for what it can't report."""

    enabled: bool | None
    command: float | None
    local_loop: LocalLoop | None = None
