"""The wire to a device, as Modbus and SCPI see it: bytes out and bytes in."""

from collections.abc import Callable
from typing import Protocol

from ..configs.hardware.wiring import Connection
from .errors import DeviceError
from .serial_port import SerialPort
from .stream import Stream


class Transport(Protocol):
    """One connection, used until it fails. Reconnecting makes a new one."""

    heard: bool
    """Whether anything has arrived on it."""

    @property
    def is_open(self) -> bool: ...

    async def open(self) -> None:
        """Connect, within the device's timeout."""

    def begin_turn(self, has_turn: Callable[[], bool], *, afresh: bool = False) -> None:
        """Read while `has_turn`, on a wire that other processes may have open too.

        `afresh` also undoes what their turns left behind: line settings, and unread bytes.
        """

    def end_turn(self) -> None:
        """Stop reading such a wire."""

    def write(self, data: bytes) -> None:
        """Send without waiting, or raise `DeviceError`."""

    def closed_error(self) -> DeviceError:
        """Why it is no longer open."""
        ...

    def close(self) -> None:
        """Close, once all is sent."""

    def abort(self) -> None:
        """Close, and drop what is unsent: a command must not arrive when a partition heals."""

    def sever(self) -> None:
        """Free the device for another connection, from a thread beside a stuck event loop."""


def new_transport(
    connection: Connection, receive: Callable[[bytes], None], lost: Callable[[], None]
) -> Transport:
    """Not yet open. It gives what arrives to `receive`, and calls `lost` if the wire fails."""
    kind = SerialPort if connection.endpoint.wire == "serial" else Stream
    return kind(connection, receive, lost)
