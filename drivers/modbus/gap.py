"""The silence that a device needs after each reply, kept by all its users on this machine."""

import asyncio
from contextlib import suppress
from time import monotonic

from ...configs.hardware.wiring import Connection
from ..bus_lock import BusLock, Ticket
from ..errors import DeviceError

_LONGEST_WAIT = 4  # turns of other users, after which a request goes ahead all the same


class Gap:
    """A request takes a turn on the device, and that turn lasts until the gap has passed."""

    def __init__(self, connection: Connection) -> None:
        self._seconds = connection.profile.gap
        self._lease = 2 * connection.timeout + self._seconds
        self._lock = BusLock(f"unit {connection.unit} on {connection.endpoint.real_bus}")
        self._ticket: Ticket | None = None
        self._ends_at = 0.0

    async def wait(self) -> None:
        """Return once the device may be asked."""
        await self.close()
        # Without a queue this process still keeps its own gap, which is better than no request.
        with suppress(DeviceError):
            self._ticket = await self._lock.take(self._lease, _LONGEST_WAIT * self._lease)

    def begin(self) -> None:
        """The exchange has ended, and the silence starts."""
        self._ends_at = monotonic() + self._seconds
        if self._ticket:
            self._ticket.renew(self._seconds)

    async def close(self) -> None:
        """Wait for the silence to end, and give up the turn."""
        while (early := self._ends_at - monotonic()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(max(early, 0.001))
        if self._ticket:
            self._ticket.release()
            self._ticket = None
