"""Modbus RTU, on a serial port or through a TCP gateway.

An RTU reply doesn't say which request it answers. So a request has the bus to itself, and after a
timeout the bus stays silent until a late reply has passed.
"""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from ..configs.wiring import Connection, os_reason
from .requests import EXCEPTION_FLAG, DeviceError, Guard, Request
from .tcp import Stream
from .turns import Ticket, Turns

_ENVELOPE = 3  # the unit id and the CRC
_MAX_BUFFER = 1024
_PATIENCE = 12  # leases
_REST = 4  # leases; a dead device then takes a fifth of the bus's time


class _SerialPort:
    """Is read only during a turn, as other processes have the same port open."""

    def __init__(self, connection: Connection, receive: Callable[[bytes], None]) -> None:
        self._connection, self._receive = connection, receive
        self._port: serial.Serial | None = None

    @property
    def connected(self) -> bool:
        return self._port is not None

    async def open(self) -> None:
        line = self._connection.line
        try:
            self._port = serial.Serial(
                self._connection.endpoint.serial_port,
                line.baudrate,
                parity=line.parity[0].upper(),
                stopbits=line.stop_bits,
                timeout=0,
            )
        except Exception as error:  # pyserial lets termios.error and others through
            raise DeviceError(f"cannot open the serial port ({os_reason(error)})") from None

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
    """Passes bytes between TCP and its serial line, unchanged."""

    def __init__(self, connection: Connection, receive: Callable[[bytes], None]) -> None:
        self._connection, self._receive = connection, receive
        self._stream: Stream | None = None

    @property
    def connected(self) -> bool:
        return self._stream is not None and self._stream.is_active()

    async def open(self) -> None:
        self._stream = Stream(self._connection, self._receive, lambda: None)
        await self._stream.open()

    def send(self, frame: bytes, ticket: Ticket) -> None:
        assert self._stream
        self._stream.write(frame)

    def stop_reading(self) -> None:
        pass

    def close(self) -> None:
        if self._stream:
            self._stream.abort()


class RtuBus:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        port = connection.endpoint.serial_port
        self._line = (_SerialPort if port else _Gateway)(connection, self._receive)
        self._framer = FramerRTU(DecodePDU(is_server=False))
        self._buffer = b""
        self._arrived = asyncio.Event()
        self._listening: asyncio.Task[bytes | None] | None = None
        self._silences = 0
        self._resting_until = 0.0

    @property
    def connected(self) -> bool:
        return self._line.connected

    async def exchange(self, request: Request, urgent: bool, guard: Guard | None) -> bytes:
        """An `urgent` request is sent even to a device that has stopped answering."""
        connection, endpoint = self._connection, self._connection.endpoint
        if not urgent and monotonic() < self._resting_until:
            raise DeviceError(f"no reply to the last {self._silences} requests")
        frame = self._framer.encode(request.pdu, connection.unit, 0)
        size = len(frame) + request.reply_size + _ENVELOPE
        wait = connection.timeout + connection.line.wire_time(size)
        # Links to one port, such as those in /dev/serial/by-id, must share one queue.
        bus = os.path.realpath(endpoint.bus) if endpoint.serial_port else endpoint.bus  # noqa: ASYNC240
        ticket = await Turns(bus).take(2 * wait, _PATIENCE * 2 * wait)
        try:
            await self._send(frame, ticket, 2 * wait, guard)
        except BaseException:
            ticket.release()
            raise
        # A cancelled caller leaves the turn running, so that its reply cannot reach the next one.
        self._listening = asyncio.create_task(self._listen(request, ticket, wait))
        reply = await asyncio.shield(self._listening)
        if reply is None:
            garbled = f", only {len(self._buffer)} other bytes" if self._buffer else ""
            raise DeviceError(
                f"no reply within {connection.timeout:g} s{garbled}. Check the unit id, the "
                "line settings and the wiring"
            )
        return reply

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

    async def _listen(self, request: Request, ticket: Ticket, wait: float) -> bytes | None:
        deadline, reply = monotonic() + wait, self._last_reply(request)
        # After a timeout the first reply may still be the late one: hear them all, take the last.
        while (reply is None or self._silences) and (left := deadline - monotonic()) > 0:
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(left):
                    await self._arrived.wait()
            reply = self._last_reply(request)
        self._line.stop_reading()
        if reply is not None:
            self._silences, self._resting_until = 0, 0.0
            ticket.release()
            return reply
        # The ticket is left to lapse, which keeps every process silent for as long again.
        self._silences += 1
        if self._silences > 2:
            self._resting_until = monotonic() + _REST * 2 * wait
        if isinstance(self._line, _Gateway):
            self._line.close()
        return None

    def _receive(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER:]
        self._arrived.set()

    def _last_reply(self, request: Request) -> bytes | None:
        """The last sound frame that answers the request, among noise and other units' frames."""
        buffer, unit = self._buffer, self._connection.unit
        refusal = bytes((request.pdu[0] | EXCEPTION_FLAG,))
        start = len(buffer)
        while (start := buffer.rfind(unit, 0, start)) >= 0:
            for head, size in ((request.reply_head, request.reply_size), (refusal, 2)):
                pdu = buffer[start + 1 : start + 1 + size]
                fits = pdu.startswith(head) and len(pdu) == size
                if fits and buffer.startswith(self._framer.encode(pdu, unit, 0), start):
                    return pdu
        return None
