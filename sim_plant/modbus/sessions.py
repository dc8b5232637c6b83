"""Frames the simulator's requests and replies: Modbus TCP, and RTU on a socket or a terminal."""

import struct
from collections.abc import Callable
from time import monotonic

from pymodbus.framer import FramerRTU

from ...configs.hardware.wiring import SerialLine
from ..sessions import ServedPort, Session
from .unit import SimulatedUnit, exception_reply

_HEADER = struct.Struct(">HHHB")
_MAX_PDU = 253
_NO_SUCH_UNIT = 11
_FRAME_GAP = 0.05


class ModbusPort(ServedPort):
    """The units behind one port."""

    def __init__(self, sync: Callable[[], None], latency: float, line: SerialLine | None) -> None:
        super().__init__(sync, latency, line)
        self.units: dict[int, SimulatedUnit] = {}


class TcpSession(Session[ModbusPort]):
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


class RtuSession(Session[ModbusPort]):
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
