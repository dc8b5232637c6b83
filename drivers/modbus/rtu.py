"""Modbus RTU, on a serial port or through a TCP gateway.

An RTU reply doesn't say which request it answers. So a request has the bus to itself, and after a
timeout the bus stays silent until a late reply has passed. Some RS-485 adapters also hand back
what they send, which must not pass for the reply to a write.
"""

import asyncio
from contextlib import suppress
from time import monotonic

from ...configs.hardware.wiring import Connection
from ..bus_lock import PATIENCE, BusLock, Ticket
from ..errors import DeviceError, SilenceError, TurnedAwayError
from ..output import Guard
from ..stream import ONLY_CONNECTION
from ..transport import new_transport
from .requests import EXCEPTION_FLAG, ModbusBus, ModbusRequest
from .rtu_frames import ENVELOPE, frame_of, last_reply, odd_reply

_MAX_BUFFER = 1024
_REST = 4  # leases; a dead device then takes a fifth of the bus's time


class RtuBus(ModbusBus):
    """Takes the line's lock for each request, and holds it until the reply or its timeout."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._has_gateway = connection.endpoint.wire == "tcp"
        self._buffer = b""
        self._arrived = asyncio.Event()
        self._line = new_transport(connection, self._receive, self._arrived.set)
        self._listening: asyncio.Task[bytes | DeviceError] | None = None
        self._echoes: bool | None = None
        """Whether the line hands back what is sent; None until an exchange has shown it."""
        self._failures = 0
        self._last_failure = ""
        self._resting_until = 0.0

    @property
    def connected(self) -> bool:
        return self._line.is_open

    async def exchange(self, request: ModbusRequest, urgent: bool, guard: Guard | None) -> bytes:
        connection, endpoint = self._connection, self._connection.endpoint
        if not urgent and monotonic() < self._resting_until:
            raise DeviceError(self._last_failure)
        frame = frame_of(connection.unit, request.pdu)
        size = len(frame) + request.reply_size + ENVELOPE
        wait = connection.timeout + connection.line.wire_time(size)
        ticket = await BusLock(endpoint.real_bus).take(2 * wait, PATIENCE * 2 * wait)
        try:
            await self._send(frame, ticket, 2 * wait, guard)
        except BaseException:
            ticket.release()
            raise
        # A cancelled caller leaves the turn running, so that its reply cannot reach the next one.
        self._listening = asyncio.create_task(self._listen(request, frame, ticket, wait))
        outcome = await asyncio.shield(self._listening)
        if isinstance(outcome, DeviceError):
            raise outcome
        return outcome

    def hurry(self) -> None:
        """A request that came sooner would collide with the reply, so nothing is done."""

    def disconnect(self) -> None:
        self._line.abort()

    def sever(self) -> None:
        self._line.sever()

    async def close(self) -> None:
        if self._listening:
            await asyncio.wait([self._listening])
        self._line.abort()

    async def _send(self, frame: bytes, ticket: Ticket, lease: float, guard: Guard | None) -> None:
        if self._listening and not self._listening.done():
            await asyncio.wait([self._listening])
        if not self._line.is_open:
            self._line = new_transport(self._connection, self._receive, self._arrived.set)
            await self._line.open()
        await asyncio.sleep(self._connection.line.silence)
        if not ticket.renew(lease):
            raise DeviceError("this process stalled and lost its turn on the bus")
        if guard:
            guard()
        self._buffer = b""
        self._line.begin_turn(lambda: ticket.valid, afresh=True)
        self._line.write(frame)

    async def _listen(
        self, request: ModbusRequest, frame: bytes, ticket: Ticket, wait: float
    ) -> bytes | DeviceError:
        deadline, unit = monotonic() + wait, self._connection.unit
        # Functions 5 and 6 are answered with a copy of the request, just as an echo is.
        mirrored = request.pdu == request.reply_head
        while True:
            heard = self._without_echo(frame, mirrored)
            reply = last_reply(heard, unit, request)
            # After a failure the first reply may still be the late one: hear all, take the last.
            in_doubt = self._failures or (self._echoes is None and reply == request.pdu)
            left = deadline - monotonic()
            if (reply is not None and not in_doubt) or left <= 0 or not self._line.is_open:
                break
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._arrived.wait()
        self._line.end_turn()
        if reply is None:
            return self._fail(request, heard, ticket, wait)
        if not mirrored:
            self._echoes = frame in self._buffer
        self._failures, self._resting_until = 0, 0.0
        ticket.release()
        return reply

    def _without_echo(self, frame: bytes, mirrored: bool) -> bytes:
        """What has arrived, less the line's copy of our own frame."""
        buffer = self._buffer
        _, copy, rest = buffer.partition(frame)
        if copy and (not mirrored or self._echoes or _starts_a_reply(rest, frame)):
            # After a failure, two copies may also be a late reply and a timely one.
            if not (mirrored and self._failures):
                self._echoes = True
            return rest
        return b"" if self._echoes and frame.startswith(buffer) else buffer

    def _fail(
        self, request: ModbusRequest, heard: bytes, ticket: Ticket, wait: float
    ) -> DeviceError:
        line, connection = self._line, self._connection
        is_new = self._has_gateway and not line.heard
        if heard:
            error = odd_reply(heard, connection.unit, request)
        elif not line.is_open:
            error = line.closed_error()
        else:
            echo = ", only the adapter's echo of the request" if self._buffer else ""
            also = f", and {ONLY_CONNECTION}" if is_new else ""
            error = SilenceError(
                f"no reply within {connection.timeout:g} s{echo}. Check the unit id, the line "
                f"settings and the wiring{also}"
            )
        if is_new and isinstance(error, TurnedAwayError):
            ticket.release()  # the request never reached the line
            return error
        # The ticket is left to lapse, which keeps every process silent for as long again.
        self._failures, self._last_failure = self._failures + 1, str(error)
        if self._failures > 2:
            self._resting_until = monotonic() + _REST * 2 * wait
        if self._has_gateway:
            line.abort()
        return error

    def _receive(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER:]
        self._arrived.set()


def _starts_a_reply(data: bytes, frame: bytes) -> bool:
    """Whether the data holds the unit and function of the frame, or that function's exception."""
    return frame[:2] in data or bytes((frame[0], frame[1] | EXCEPTION_FLAG)) in data
