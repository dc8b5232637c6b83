"""Modbus RTU, on a serial port or through a TCP gateway.

An RTU reply doesn't say which request it answers. So a request has the bus to itself, and after a
timeout the bus stays silent until a late reply has passed. Some RS-485 adapters also hand back
what they send, which must not pass for the reply to a write.
"""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import serial

from ...configs.hardware.wiring import Connection, os_reason
from ..bus_lock import PATIENCE, BusLock, Ticket
from ..errors import DeviceError, SilenceError, TurnedAwayError
from ..serial_port import open_serial
from ..stream import ONLY_CONNECTION, Stream
from .requests import EXCEPTION_FLAG, Guard, ModbusBus, ModbusRequest
from .rtu_frames import ENVELOPE, frame_of, last_reply, odd_reply

_MAX_BUFFER = 1024
_REST = 4  # leases; a dead device then takes a fifth of the bus's time


class _SerialPort:
    """A serial port. It is read only under the lock, as other processes have it open too."""

    def __init__(self, connection: Connection, receive: Callable[[bytes], None]) -> None:
        self._connection, self._receive = connection, receive
        self._port: serial.Serial | None = None

    @property
    def connected(self) -> bool:
        return self._port is not None

    async def open(self) -> None:
        self._port = open_serial(self._connection)

    def send(self, frame: bytes, ticket: Ticket) -> None:
        assert self._port
        try:
            # Line settings belong to the port, and the last turn's device may have needed others.
            # pyserial applies them all again when one is assigned.
            self._port.baudrate = self._connection.line.baudrate
            self._port.reset_input_buffer()
            os.write(self._port.fileno(), frame)
        except Exception as error:
            self.close()
            raise DeviceError(f"the serial port failed ({os_reason(error)})") from None
        asyncio.get_running_loop().add_reader(self._port.fileno(), self._read, self._port, ticket)

    def _read(self, port: serial.Serial, ticket: Ticket) -> None:
        if not ticket.valid:
            self.stop_reading()
            return
        try:
            self._receive(port.read(_MAX_BUFFER))
        except OSError:
            self.close()
            self._receive(b"")

    def loss(self) -> DeviceError:
        """Why the line closed while a reply was awaited."""
        return DeviceError("the serial port failed, as when its adapter is unplugged")

    def stop_reading(self) -> None:
        if self._port:
            asyncio.get_running_loop().remove_reader(self._port.fileno())

    def close(self) -> None:
        self.stop_reading()
        if self._port:
            with suppress(OSError):
                self._port.close()
            self._port = None


class _Gateway:
    """The connection to a gateway that passes bytes between TCP and a serial line unchanged."""

    def __init__(self, connection: Connection, receive: Callable[[bytes], None]) -> None:
        self._connection, self._receive = connection, receive
        self._stream: Stream | None = None

    @property
    def connected(self) -> bool:
        return self._stream is not None and self._stream.is_active()

    async def open(self) -> None:
        self._stream = Stream(self._connection, self._receive, lambda: self._receive(b""))
        await self._stream.open()

    def send(self, frame: bytes, ticket: Ticket) -> None:
        assert self._stream
        self._stream.write(frame)

    @property
    def is_new(self) -> bool:
        """Whether nothing has arrived on the latest connection."""
        return not (self._stream and self._stream.heard)

    def loss(self) -> DeviceError:
        """Why the line closed while a reply was awaited."""
        assert self._stream
        return self._stream.closed_error()

    def stop_reading(self) -> None:
        pass

    def sever(self) -> None:
        if self._stream:
            self._stream.sever()

    def close(self) -> None:
        if self._stream:
            self._stream.abort()


class RtuBus(ModbusBus):
    """Takes the line's lock for each request, and holds it until the reply or its timeout."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        port = connection.endpoint.serial_port
        self._line = (_SerialPort if port else _Gateway)(connection, self._receive)
        self._buffer = b""
        self._arrived = asyncio.Event()
        self._listening: asyncio.Task[bytes | DeviceError] | None = None
        self._echoes: bool | None = None
        """Whether the line hands back what is sent; None until an exchange has shown it."""
        self._failures = 0
        self._last_failure = ""
        self._resting_until = 0.0

    @property
    def connected(self) -> bool:
        return self._line.connected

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
        self._line.close()

    def sever(self) -> None:
        if isinstance(self._line, _Gateway):
            self._line.sever()

    async def close(self) -> None:
        if self._listening:
            await asyncio.wait([self._listening])
        self._line.close()

    async def _send(self, frame: bytes, ticket: Ticket, lease: float, guard: Guard | None) -> None:
        if self._listening and not self._listening.done():
            await asyncio.wait([self._listening])
        if not self._line.connected:
            await self._line.open()
        await asyncio.sleep(self._connection.line.silence)
        if not ticket.renew(lease):
            raise DeviceError("this process stalled and lost its turn on the bus")
        if guard:
            guard()
        self._buffer = b""
        self._line.send(frame, ticket)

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
            if (reply is not None and not in_doubt) or left <= 0 or not self._line.connected:
                break
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._arrived.wait()
        self._line.stop_reading()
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
        is_new = isinstance(line, _Gateway) and line.is_new
        if heard:
            error = odd_reply(heard, connection.unit, request)
        elif not line.connected:
            error = line.loss()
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
        if isinstance(line, _Gateway):
            line.close()
        return error

    def _receive(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER:]
        self._arrived.set()


def _starts_a_reply(data: bytes, frame: bytes) -> bool:
    """Whether the data holds the unit and function of the frame, or that function's exception."""
    return frame[:2] in data or bytes((frame[0], frame[1] | EXCEPTION_FLAG)) in data
