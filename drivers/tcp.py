"""Modbus TCP on pymodbus's transport and framer.

pymodbus's transaction manager is left out: it costs most of a round trip's CPU time, and its
retries would resend a stale command.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import cast

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport import CommParams, CommType, ModbusProtocol

from ..configs.wiring import Connection, os_reason
from .requests import DeviceError, Guard, Request

_GRACE = 0.002
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Stream(ModbusProtocol):
    """One TCP connection, used until it fails. Reconnecting makes a new one."""

    def __init__(
        self, connection: Connection, receive: Callable[[bytes], None], lost: Callable[[], None]
    ) -> None:
        endpoint = connection.endpoint
        params = CommParams(comm_type=CommType.TCP, host=endpoint.host, port=endpoint.port)
        super().__init__(params, is_server=False)
        self._timeout, self._receive, self._lost = connection.timeout, receive, lost

    async def open(self) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                await self.call_create()
        except TimeoutError:
            self.abort()
            raise DeviceError(f"no connection within {self._timeout:g} s") from None
        except (OSError, UnicodeError) as error:
            raise DeviceError(f"no connection ({os_reason(error)})") from None

    def write(self, data: bytes) -> None:
        transport = cast("asyncio.Transport | None", self.transport)
        if not transport or transport.is_closing():
            raise DeviceError("the device closed the connection")
        transport.write(data)

    def abort(self) -> None:
        """Close, and drop what is unsent: a command must not arrive when a partition heals."""
        if self.transport:
            with suppress(OSError, AttributeError):
                connected = self.transport.get_extra_info("socket")
                connected.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            cast(asyncio.Transport, self.transport).abort()
        self.close()

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def callback_disconnected(self, exc: Exception | None) -> None:
        self._lost()

    def callback_connected(self) -> None:
        pass

    def callback_new_connection(self) -> ModbusProtocol:
        return self

    def callback_data(self, data: bytes, addr: tuple | None = None) -> int:
        return len(data)


class TcpBus:
    """Takes one request at a time. Late replies are told apart by their transaction id."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._framer = FramerSocket(DecodePDU(is_server=False))
        self._stream: Stream | None = None
        self._buffer = b""
        self._transaction = 0
        self._reply: asyncio.Future[bytes] | None = None
        self._deadline = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def connected(self) -> bool:
        return self._stream is not None

    async def exchange(self, request: Request, urgent: bool, guard: Guard | None) -> bytes:
        if self._stream is None:
            stream = Stream(self._connection, self._receive, self._lose)
            await stream.open()
            self._stream, self._buffer = stream, b""
        if guard:
            guard()
        self._transaction = self._framer.next_transaction_id(self._transaction)
        frame = self._framer.encode(request.pdu, self._connection.unit, self._transaction)
        try:
            self._stream.write(frame)
        except DeviceError:
            self._drop("")
            raise
        self._reply = self._loop.create_future()
        self._deadline = monotonic() + self._connection.timeout
        if self._timer is None:
            self._watch()
        return await self._reply

    async def close(self) -> None:
        self._drop("the connection was closed")
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _receive(self, data: bytes) -> None:
        data = self._buffer + data
        while data:
            used, _, transaction, pdu = self._framer.decode(data)
            if not used:
                break
            data = data[used:]
            if transaction == self._transaction and self._reply and not self._reply.done():
                self._reply.set_result(pdu)
        self._buffer = data

    def _watch(self, last_look: bool = False) -> None:
        """One timer serves all requests, as setting and cancelling one for each is costly."""
        self._timer = None
        if self._reply is None or self._reply.done():
            return
        if (left := self._deadline - monotonic()) > 0:
            self._timer = self._loop.call_later(left, self._watch)
        elif not last_look:
            # If it was this process that stalled, the reply is waiting in the socket.
            self._timer = self._loop.call_later(_GRACE, self._watch, True)
        else:
            self._drop(f"no reply within {self._connection.timeout:g} s")

    def _lose(self) -> None:
        self._drop("the device closed the connection")

    def _drop(self, why: str) -> None:
        if self._stream:
            self._stream.abort()
            self._stream = None
        if self._reply and not self._reply.done():
            self._reply.set_exception(DeviceError(why))
