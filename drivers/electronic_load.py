"""What an experiment asks of an electronic load, whatever protocol it speaks."""

from typing import Protocol

from ..configs.hardware.signals import Reading, Setting


class ElectronicLoad(Protocol):
    """It draws a constant current. Every wait is bounded, and every failure is a `DeviceError`."""

    async def read(self) -> Reading:
        """Volts, the amperes that flow into the load, and whether its input is on."""
        ...

    async def read_setting(self) -> Setting:
        """Whether its input is on, and its set-point in amperes."""
        ...

    async def start(self, current: float, /) -> None:
        """Set the amperes, then switch on. After an error the input may be on."""
        ...

    async def write(self, current: float, /) -> None:
        """Set the amperes. Raises `RefusedError` if the load refuses or ignores them."""
        ...

    async def stop(self) -> bool:
        """Switch off. True only if the input was then read back as off."""
        ...

    async def close(self) -> None:
        """Release the connection, and leave the input as it is."""
        ...
