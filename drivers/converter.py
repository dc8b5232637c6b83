"""What a node asks of a converter. A driver provides this, whatever protocol it speaks."""

from typing import Protocol

from ..configs.hardware.signals import LocalLoop, Reading, Setting


class Converter(Protocol):
    """What a tick uses. Every wait is bounded, and every failure is a `DeviceError`."""

    async def read(self) -> Reading:
        """This tick's measurement, in volts and amps."""
        ...

    async def read_setting(self) -> Setting:
        """Whether the output is on, its command in volts, and its local loop."""
        ...

    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set the command in volts, and the local loop if one is given."""
        ...

    async def start(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set the set-point, then switch on. Harmless on a live converter."""
        ...

    async def stop(self) -> bool:
        """Switch off. True only if the output was then read back as off."""
        ...


class Driver(Converter, Protocol):
    """A converter or a load behind a connection, which a process opens and must release."""

    async def prepare(self) -> None:
        """Make the device accept commands, without changing its output."""
        ...

    def stop_from_thread(self) -> bool:
        """Do as `stop` does from another thread, while the driver's event loop is stuck."""
        ...

    async def close(self) -> None:
        """Release the connection, and leave the output as it is."""
        ...


class Meter(Protocol):
    """Measures in a converter's place."""

    async def read(self) -> Reading:
        """Volts, amperes and a battery's charge. Its flags are not used."""
        ...

    def sever(self) -> None:
        """Free its connection from another thread, while the event loop is stuck."""
        ...

    async def close(self) -> None:
        """Release the connection."""
        ...
