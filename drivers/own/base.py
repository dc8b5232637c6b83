"""The class that a user's driver derives from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...configs.hardware.signals import Reading, Setting


class DriverSetup(NamedTuple):
    """What the grid file tells a driver. The limits are 0 for a meter or a load."""

    name: str
    """The generator or bus that has the device."""
    options: Mapping[str, Any]
    """The wiring's `options`."""
    timeout: float
    """Seconds after which a call counts as failed. A driver's own waits should be shorter."""
    current_limit: float = 0.0
    over_voltage: float = 0.0
    over_current: float = 0.0
    watchdog_time: float = 0.0
    """Seconds without a `write` after which a watchdog should switch the output off."""


class OwnDriver(ABC):
    """Base of a driver for a supply, a meter or an electronic load. A meter defines only `read`.

    An instance's methods run one at a time in one thread of their own, so they may block. Raise
    `RefusedError` where the device says no. After any other exception the instance is closed, and
    the next call makes a new one.
    """

    def __init__(self, setup: DriverSetup) -> None:
        """Connect, and leave the output as it is: a restarted node takes over a live one."""
        self.setup = setup

    @abstractmethod
    def read(self) -> Reading:
        """Volts and amperes. Current is positive out of a supply, and into a load."""

    def read_setting(self) -> Setting:
        """Ask the device whether it is on, and for its set-point. This confirms a stop."""
        raise NotImplementedError

    def write(self, set_point: float) -> None:
        """Set a supply's volts or a load's amperes, without switching it on."""
        raise NotImplementedError

    def switch_on(self) -> None:
        """Set the limits, arm any watchdog, and switch on. It must be harmless on a live output."""
        raise NotImplementedError

    def switch_off(self) -> None:
        """Switch off."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """Disconnect, and leave the output as it is."""
