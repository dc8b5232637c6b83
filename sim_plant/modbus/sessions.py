"""Frames the simulator's requests and replies: Modbus TCP, and RTU on a socket or a terminal."""

import asyncio
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import cast

from pymodbus.framer import FramerRTU

from ...configs.wiring import SerialLine
from .unit import SimulatedUnit, exception_reply

_HEADER = struct.Struct(">HHHB")
_MAX_PDU = 253
_NO_SUCH_UNIT = 11
_FRAME_GAP = 0.05


class ModbusPort:
    """The units behind one port, and the open connections to it."""

    def __init__(self, sync: Callable[[], None], latency: float, line: SerialLine | None) -> None:
        """With a `line`, RTU replies take as long as both frames would on it."""
        self.units: dict[int, SimulatedUnit] = {}
        self.transports: set[asyncio.Transport] = set()
        self.sync, self.latency, self.line = sync, latency, line


class _Session(asyncio.Protocol):
    def __init__(self, port: ModbusPort) -> None:
        self._port = port
        self._buffer = b""
        self._transport: asyncio.Transport

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._port.transports.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.transports.discard(self._transport)

    def pause_writing(self) -> None:
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._transport.resume_reading()

    def _reply(self, frame: bytes, delay: float) -> None:
        if delay:
            asyncio.get_running_loop().call_later(delay, self._write, frame)
        else:
            self._write(frame)

    def _write(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)


class TcpSession(_Session):
    """One Modbus TCP connection. A header that is not Modbus ends it."""

    def data_received(self, data: bytes) -> None:
        port, data = self._port, self._buffer + data
        while len(data) >= _HEADER.size:
            transaction, protocol, length, unit_id = _HEADER.unpack_from(data)
            if protocol or not 1 < length <= _MAX_PDU + 1:
                self._transport.abort()
                return
            if len(data) < (end := 6 + length):
                break
            pdu, data = data[_HEADER.size : end], data[end:]
            port.sync()
            unit = port.units.get(unit_id)
            reply = unit.answer(pdu) if unit else exception_reply(pdu, _NO_SUCH_UNIT)
            self._reply(_HEADER.pack(transaction, 0, len(reply) + 1, unit_id) + reply, port.latency)
        self._buffer = data


class RtuSession(_Session):
    """As on a real line, a damaged frame or an unknown unit gets no reply."""

    _heard = 0.0

    def data_received(self, data: bytes) -> None:
        now = monotonic()
        if now - self._heard < _FRAME_GAP:
            data = self._buffer + data
        while len(data) >= (size := _request_size(data)):
            frame, data = data[:size], data[size:]
            if frame != _with_crc(frame[:-2]):
                data = b""
            elif unit := self._port.units.get(frame[0]):
                self._answer(unit, frame)
        self._buffer, self._heard = data, now

    def _answer(self, unit: SimulatedUnit, frame: bytes) -> None:
        port = self._port
        port.sync()
        reply = _with_crc(frame[:1] + unit.answer(frame[1:-2]))
        on_wire = port.line.wire_time(len(frame) + len(reply)) if port.line else 0.0
        self._reply(reply, port.latency + on_wire)


class Terminal(RtuSession):
    """A pseudo-terminal, which clients open at `path` like a serial port."""

    def __init__(self, port: ModbusPort) -> None:
        import tty  # POSIX only

        super().__init__(port)
        # The terminal would hang up between clients unless their end stayed open here.
        self._own_end, self._client_end = os.openpty()
        self._open = True
        tty.setraw(self._client_end)
        os.set_blocking(self._own_end, False)
        self.path = os.ttyname(self._client_end)
        asyncio.get_running_loop().add_reader(self._own_end, self._read)

    def close(self) -> None:
        """Stop answering, and release both ends of the terminal."""
        self._open = False
        asyncio.get_running_loop().remove_reader(self._own_end)
        os.close(self._own_end)
        os.close(self._client_end)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            self.data_received(os.read(self._own_end, 4096))

    def _write(self, frame: bytes) -> None:
        if self._open:
            with suppress(BlockingIOError):
                os.write(self._own_end, frame)


def _with_crc(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def _request_size(data: bytes) -> int:
    """The size of the RTU request that starts here, or a lower bound while it is incomplete."""
    if len(data) < 2 or 1 <= data[1] <= 6:
        return 8
    count_at = {15: 6, 16: 6, 23: 10}.get(data[1])
    if count_at is None:
        return max(len(data), 4)
    return count_at + 3 + (data[count_at] if len(data) > count_at else 0)
