"""What each kind of device provides, so that `guarded.py` can keep the same rules round all."""

from collections.abc import Callable
from typing import Protocol

from ..configs.hardware.signals import LocalLoop, Reading, Setting
from ..configs.hardware.wiring import Connection
from .errors import DeviceError, RefusedError

STATE_POLL = 0.05
"""Seconds between looks at an output that is switching."""

Guard = Callable[[], None]
"""Call it just before a write leaves, after every wait. It raises `WithdrawnError` to forbid it."""

ReadBack = bool | DeviceError
"""One look after a stop: True if the output is off, and False if the device can't tell.

An error stands for "not yet". It is returned, not raised, and fails the stop only if it lasts.
"""


class Output(Protocol):
    """A converter's output or a load's input, in the device's own protocol.

    It connects when asked for something, and again after any failure. Every wait is bounded, every
    failure is a `DeviceError`, and no command is ever repeated: by then it would be stale.
    """

    state_delay: float
    """Seconds that the device may take to show that it has switched."""

    async def read(self) -> Reading: ...

    async def read_setting(self) -> Setting: ...

    async def prepare(self, guard: Guard) -> None:
        """Make the device accept commands, without changing its output."""

    async def write(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the set-point, without switching on."""

    async def start(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the set-point, then switch on."""

    async def switch_off(self) -> ReadBack:
        """Send the stop, ahead of a read that is stuck, and look once."""
        ...

    async def read_back(self) -> ReadBack:
        """Look again."""
        ...

    def sever(self) -> None:
        """Free the device for a twin, from another thread, while the event loop is stuck."""

    def twin(self) -> "Output":
        """A second way to the same device, for a stop from the event loop that calls this."""
        ...

    async def close(self) -> None:
        """Release the connection, and leave the device as it is."""


def refuse_local_loop(connection: Connection, local_loop: LocalLoop | None) -> None:
    """For a kind of device that never runs a gain."""
    if local_loop:
        raise RefusedError(f'{connection}: it cannot run a gain. Design with local_loop = "node"')
