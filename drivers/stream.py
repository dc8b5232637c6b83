"""A TCP connection to a device or a gateway, on pymodbus's transport."""

import asyncio
import math
import os
import select
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from time import monotonic
from typing import cast

from pymodbus.transport import CommParams, CommType, ModbusProtocol

from ..configs.hardware.wiring import Connection, os_reason
from .errors import DeviceError, SilenceError, TurnedAwayError

ONLY_CONNECTION = "that no other program holds its only connection"
_ZONE_ADVICE = "The zone of a link-local address names this machine's interface, as in fe80::1%eth0"
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_BRIEF_WAIT = 0.002  # seconds
_HAS_POLL = hasattr(select, "poll")

may_hold_loop = ContextVar("may_hold_loop", default=False)
"""Whether this task lets a request hold up the event loop for a moment; see `Stream.request`."""


class Stream(ModbusProtocol):
    """The `Transport` for TCP."""

    def __init__(
        self, connection: Connection, receive: Callable[[bytes], None], lost: Callable[[], None]
    ) -> None:
        endpoint = connection.endpoint
        params = CommParams(comm_type=CommType.TCP, host=endpoint.host, port=endpoint.port)
        super().__init__(params, is_server=False)
        self._timeout, self._receive, self._lost = connection.timeout, receive, lost
        self.heard = False
        self._readable: select.poll | None = None
        self._descriptor = -1
        self._asked_at = -math.inf
        self._is_quick = False
        """Whether the latest request was answered within the brief wait."""

    @property
    def is_open(self) -> bool:
        return self.is_active()

    async def open(self) -> None:
        host, advice = self.comm_params.host, f"Check its address, and {ONLY_CONNECTION}"
        try:
            async with asyncio.timeout(self._timeout):
                await (self._connect_in_zone() if "%" in host else self.call_create())
        except TimeoutError:
            self.abort()
            raise SilenceError(f"no connection within {self._timeout:g} s. {advice}") from None
        except ConnectionError as error:
            raise TurnedAwayError(f"no connection ({os_reason(error)}). {advice}") from None
        except (OSError, UnicodeError) as error:
            hint = f". {_ZONE_ADVICE}" if "%" in host or host.lower().startswith("fe80:") else ""
            raise DeviceError(f"no connection ({os_reason(error)}){hint}") from None

    async def _connect_in_zone(self) -> None:
        """uvloop drops an address's zone and picks an interface itself, so it is not asked."""
        address, _, zone = self.comm_params.host.partition("%")
        index = int(zone) if zone.isdecimal() else socket.if_nametoindex(zone)
        place = (f"{address}%{index}", self.comm_params.port)
        connected = await asyncio.to_thread(socket.create_connection, place, self._timeout)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await self.loop.create_connection(lambda: self, sock=connected)

    def begin_turn(self, has_turn: Callable[[], bool], *, afresh: bool = False) -> None:
        """A socket is this process's alone, so it is always read."""

    def end_turn(self) -> None:
        pass

    def write(self, data: bytes) -> None:
        """Send without waiting. Raises `TurnedAwayError` if the connection is closed."""
        transport = cast("asyncio.Transport | None", self.transport)
        if not transport or transport.is_closing():
            raise self.closed_error()
        self._asked_at, self._is_quick = monotonic(), False
        transport.write(data)

    def may_request(self) -> bool:
        """Whether the device is quick enough for `request`, and this task allows it."""
        return self._is_quick and may_hold_loop.get() and not self.transport.is_closing()

    def request(self, data: bytes) -> bytes:
        """Send, and return what comes back within 2 ms. The event loop is held meanwhile.

        A turn of the loop costs more than the request itself. A later reply is left to the loop,
        and so is every error.
        """
        if self._readable is None:
            self._descriptor = self.transport.get_extra_info("socket").fileno()
            self._readable = select.poll()
            self._readable.register(self._descriptor, select.POLLIN)
        try:
            # Past the transport, as uvloop's sends nothing before the loop's next turn.
            data = data[os.write(self._descriptor, data) :]
            if not data and self._readable.poll(1e3 * _BRIEF_WAIT):
                return os.read(self._descriptor, 400)
        except OSError:
            pass
        if data:
            self.write(data)
        self._asked_at, self._is_quick = -math.inf, False
        return b""

    def closed_error(self) -> TurnedAwayError:
        if self.heard:
            return TurnedAwayError("the device closed the connection")
        return TurnedAwayError(
            f"the device closed the connection before any reply. Check {ONLY_CONNECTION}"
        )

    def abort(self) -> None:
        if self.transport:
            with suppress(OSError, AttributeError):
                connected = self.transport.get_extra_info("socket")
                connected.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            cast(asyncio.Transport, self.transport).abort()
        self.close()

    def sever(self) -> None:
        with suppress(OSError, AttributeError):
            connected = self.transport.get_extra_info("socket")
            with socket.fromfd(connected.fileno(), connected.family, connected.type) as twin:
                twin.shutdown(socket.SHUT_RDWR)

    def data_received(self, data: bytes) -> None:
        unsent = cast(asyncio.Transport, self.transport).get_write_buffer_size()
        self._is_quick = _HAS_POLL and monotonic() - self._asked_at < _BRIEF_WAIT and not unsent
        self.heard = True
        self._receive(data)

    def callback_disconnected(self, exc: Exception | None) -> None:
        self._lost()

    def callback_connected(self) -> None:
        pass

    def callback_new_connection(self) -> ModbusProtocol:
        return self

    def callback_data(self, data: bytes, addr: tuple | None = None) -> int:
        return len(data)
