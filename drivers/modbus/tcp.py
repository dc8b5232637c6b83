"""Modbus TCP.

pymodbus's transaction manager is left out: it costs most of a round trip's CPU time, and its
retries would resend a stale command. So is its framer, which drops an odd reply without a word.
"""

import asyncio
import struct
from time import monotonic

from ...configs.hardware.wiring import Connection
from ..errors import DeviceError, SilenceError, TurnedAwayError
from ..output import Guard
from ..stream import ONLY_CONNECTION, Stream
from .requests import ModbusBus, ModbusRequest, wrong_unit_error

_HEADER = struct.Struct(">HHHB")  # transaction id, protocol id, bytes that follow, unit id
_MAX_LENGTH = 254
_SERVERS_OWN_UNITS = (0, 255)  # some servers answer with these, whichever unit was asked
_GRACE = 0.002
_HURRIED_TIMEOUT = 0.25


class TcpBus(ModbusBus):
    """Takes one request at a time. Late replies are told apart by their transaction id."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._loop = asyncio.get_running_loop()
        self._stream: Stream | None = None
        self._buffer = b""
        self._early: bytes | None = None
        """What has come back for a request that `exchange_at_once` sent and left unfinished."""
        self._transaction = 0
        self._stray_transaction: int | None = None
        self._reply: asyncio.Future[bytes] | None = None
        self._sent_at = self._timeout = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def connected(self) -> bool:
        return self._stream is not None

    def exchange_at_once(self, request: ModbusRequest, guard: Guard | None) -> bytes | None:
        stream = self._stream
        if stream is None or self._buffer or not stream.may_request():
            return None
        early, size = stream.request(self._frame(request, guard)), request.reply_size
        head = _HEADER.pack(self._transaction, 0, size + 1, self._connection.unit)
        if len(early) == len(head) + size and early.startswith(head + request.reply_head):
            return early[-size:]
        self._early = early
        return None

    async def exchange(self, request: ModbusRequest, urgent: bool, guard: Guard | None) -> bytes:
        early, self._early = self._early, None
        if early is None:
            await self._send(request, guard)
        self._reply = reply = self._loop.create_future()
        self._timeout = self._connection.timeout
        self._receive(early or b"")
        if self._timer is None:
            self._watch()
        return await reply

    def hurry(self) -> None:
        self._timeout = min(self._timeout, _HURRIED_TIMEOUT)
        self._stop_watching()
        self._watch()

    def disconnect(self) -> None:
        self._drop(DeviceError("the connection was closed"))

    def sever(self) -> None:
        if stream := self._stream:
            stream.sever()

    async def close(self) -> None:
        self.disconnect()
        self._stop_watching()

    async def _send(self, request: ModbusRequest, guard: Guard | None) -> None:
        if self._stream is None:
            stream = Stream(self._connection, self._receive, self._lose)
            await stream.open()
            self._stream, self._buffer = stream, b""
        elif self._buffer and not (self._reply and self._reply.cancelled()):
            self._buffer = b""  # it trailed the last reply, and is not the start of a late one
        frame = self._frame(request, guard)
        try:
            self._stream.write(frame)
        except DeviceError as error:
            self._drop(error)
            raise

    def _frame(self, request: ModbusRequest, guard: Guard | None) -> bytes:
        """Begin a transaction, if the guard allows it. Send what this returns straight away."""
        if guard:
            guard()
        self._transaction, self._stray_transaction = self._transaction % 0xFFFF + 1, None
        self._sent_at, pdu = monotonic(), request.pdu
        return _HEADER.pack(self._transaction, 0, len(pdu) + 1, self._connection.unit) + pdu

    def _receive(self, data: bytes) -> None:
        data = self._buffer + data
        while len(data) >= _HEADER.size:
            transaction, protocol, length, unit = _HEADER.unpack_from(data)
            reply = self._reply if self._reply and not self._reply.done() else None
            if protocol or not 1 < length <= _MAX_LENGTH:
                if reply:
                    self._drop(_bad_header(data, protocol, length))
                data = b""
            elif len(data) < 6 + length:
                break
            else:
                pdu, data = data[_HEADER.size : 6 + length], data[6 + length :]
                if reply is None or transaction != self._transaction:
                    self._stray_transaction = transaction
                elif unit == self._connection.unit or unit in _SERVERS_OWN_UNITS:
                    reply.set_result(pdu)
                else:
                    reply.set_exception(wrong_unit_error(unit))
        self._buffer = data

    def _watch(self, last_look: bool = False) -> None:
        """One timer serves all requests, as setting and cancelling one for each is costly."""
        self._timer = None
        if self._reply is None or self._reply.done():
            return
        if (left := self._sent_at + self._timeout - monotonic()) > 0:
            self._timer = self._loop.call_later(left, self._watch)
        elif not last_look:
            # If it was this process that stalled, the reply is waiting in the socket.
            self._timer = self._loop.call_later(_GRACE, self._watch, True)
        else:
            self._drop(self._timeout_error())

    def _stop_watching(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _timeout_error(self) -> DeviceError:
        if self._buffer:
            return self._cut_short()
        if self._stray_transaction is not None:
            return DeviceError(
                f"got a reply that does not match the request: it has the wrong transaction id, "
                f"{self._stray_transaction} in place of {self._transaction}"
            )
        advice = ""
        if self._stream and not self._stream.heard:
            advice = f". Check the unit id and the transport, and {ONLY_CONNECTION}"
        return SilenceError(f"no reply within {self._timeout:g} s{advice}")

    def _cut_short(self) -> DeviceError:
        return DeviceError(
            f"got an incomplete reply: it was cut short after {len(self._buffer)} bytes, or its "
            f"header states the wrong length ({self._buffer[:16].hex(' ')})"
        )

    def _lose(self) -> None:
        if self._stream:
            error = self._stream.closed_error()
            self._drop(TurnedAwayError(f"{self._cut_short()}; {error}") if self._buffer else error)

    def _drop(self, error: DeviceError) -> None:
        if self._stream:
            self._stream.abort()
            self._stream = None
        if self._reply and not self._reply.done():
            self._reply.set_exception(error)


def _bad_header(data: bytes, protocol: int, length: int) -> DeviceError:
    flaw = f"protocol id {protocol}" if protocol else f"length {length}"
    return DeviceError(
        f"got a malformed reply, whose header has the invalid {flaw} ({data[:16].hex(' ')}). "
        'Check the port, and whether this gateway needs transport = "rtu-over-tcp"'
    )
