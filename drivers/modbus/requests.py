"""Groups registers into Modbus requests. pymodbus encodes each once; a tick only adds the data."""

from abc import ABC, abstractmethod

import msgspec
from pymodbus.pdu import ModbusPDU, bit_message, register_message

from ...configs.hardware.profile import Profile
from ...configs.hardware.registers import BIT_TABLES
from ...configs.hardware.request_groups import write_function
from ..errors import BusyError, DeviceError, RefusedError, UnsupportedError
from ..output import Guard
from .codec import Cell

_READS = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_COIL_WRITES = {5: bit_message.WriteSingleCoilRequest, 15: bit_message.WriteMultipleCoilsRequest}
_REGISTER_WRITES = {
    6: register_message.WriteSingleRegisterRequest,
    16: register_message.WriteMultipleRegistersRequest,
}
_EXCEPTIONS = {
    1: "illegal function. Check the profile's tables and write_function",
    2: "illegal address. Check the profile's addresses and notation",
    3: "illegal value. Check the profile's scale, and the device's range",
    4: "device failure",
    5: "device busy with an earlier request",
    6: "device busy",
    10: "the gateway has no path to this unit",
    11: "no such unit answers behind this address. Check the unit id",
}
EXCEPTION_FLAG = 0x80


_ERROR_KINDS: dict[int, type[DeviceError]] = {
    **dict.fromkeys((1, 2, 3), UnsupportedError),
    **dict.fromkeys((5, 6), BusyError),
    **dict.fromkeys((10, 11), DeviceError),  # from a gateway, not from the device
}

RECONNECT_PAUSES = (0.005, 0.01, 0.02, 0.04, 0.08)
"""Seconds between tries, while a server frees the connection of its last client."""


class ModbusRequest(msgspec.Struct, frozen=True):
    """A request without its framing, and the shape of the reply that answers it."""

    pdu: bytes
    reply_head: bytes
    """How the right reply starts."""
    reply_size: int

    @property
    def writes(self) -> bool:
        """Whether it changes anything in the device."""
        return self.pdu[0] > 4

    def error(self, reply: bytes) -> DeviceError:
        """What is wrong with a reply that is not the expected one."""
        function, shown = self.pdu[0], reply[:16].hex(" ")
        what = f"function {function} at wire address {int.from_bytes(self.pdu[1:3])}"
        if function == 23:
            what = f"function 23, writing wire address {int.from_bytes(self.pdu[5:7])},"
        if len(reply) == 2 and reply[0] == function | EXCEPTION_FLAG:
            meaning = _EXCEPTIONS.get(reply[1], "see the device's manual")
            kind = _ERROR_KINDS.get(reply[1], RefusedError)
            return kind(f"{what} got exception {reply[1]}: {meaning}")
        if reply == self.pdu:
            flaw = "it is an echo of the request"
        elif reply and reply[0] & ~EXCEPTION_FLAG != function:
            flaw = f"it is for the wrong function, {reply[0] & ~EXCEPTION_FLAG}"
        elif len(reply) != self.reply_size:
            flaw = f"it has the wrong length, {len(reply)} bytes in place of {self.reply_size}"
        elif reply[0] & EXCEPTION_FLAG:
            flaw = "it is an exception of the wrong length"
        elif len(self.reply_head) == 2:
            flaw = f"it states the wrong length, {reply[1]} bytes in place of {self.reply_head[1]}"
        else:
            flaw = "it confirms another address or value"
        return DeviceError(f"{what} got a reply that does not match it: {flaw} ({shown})")


class ModbusBus(ABC):
    """The transport to one device: it sends a request and returns the reply."""

    @property
    @abstractmethod
    def connected(self) -> bool:
        """False once the connection was lost, after which the device may be another one."""

    def exchange_at_once(self, request: ModbusRequest, guard: Guard | None) -> bytes | None:
        """The expected reply's PDU, if it can be had without a turn of the event loop.

        After None the request may have been sent. Give it to `exchange` before anything else runs.
        """
        return None

    @abstractmethod
    async def exchange(self, request: ModbusRequest, urgent: bool, guard: Guard | None) -> bytes:
        """The reply's PDU. An `urgent` request goes even to a device that has stopped answering."""

    @abstractmethod
    def hurry(self) -> None:
        """Give up soon on the reply that is awaited, if the transport makes that safe."""

    @abstractmethod
    def disconnect(self) -> None:
        """Close the connection. The next request opens another."""

    @abstractmethod
    def sever(self) -> None:
        """Free the device's connection from another thread, while the event loop is stuck."""

    @abstractmethod
    async def close(self) -> None:
        """Release everything."""


class ReadBlock:
    """Registers of one table that one request reads."""

    def __init__(self, cells: list[Cell]) -> None:
        self.cells, self.table = cells, cells[0].table
        self.address = min(cell.address for cell in cells)
        self.count = max(cell.end for cell in cells) - self.address
        self._is_bits = self.table in BIT_TABLES
        self._places = [(cell, cell.address - self.address) for cell in cells]
        pdu = _encode(_READS[self.table](address=self.address, count=self.count))
        size = (self.count + 7) // 8 if self._is_bits else 2 * self.count
        self.request = ModbusRequest(pdu, bytes((pdu[0], size)), 2 + size)

    def load(self, reply: bytes) -> None:
        """Give each cell its raw number from the reply to `request`."""
        for cell, place in self._places:
            if self._is_bits:
                cell.raw = reply[2 + place // 8] >> place % 8 & 1
            else:
                (cell.raw,) = cell.unpack(reply, 2 + 2 * place)


class WriteBlock:
    """Adjoining registers that one request writes."""

    def __init__(self, cells: list[Cell], profile: Profile) -> None:
        self.cells = cells
        self.address, self.count = cells[0].address, cells[-1].end - cells[0].address
        self.function = write_function(profile, cells[0].register)
        if cells[0].table == "coil":
            message = _COIL_WRITES[self.function](address=self.address, bits=[False])
        else:
            blank = [0] * self.count
            message = _REGISTER_WRITES[self.function](address=self.address, registers=blank)
        self._head = _encode(message)[: -1 if self.function == 15 else -2 * self.count]
        self._combined: dict[ReadBlock, bytes] = {}

    def request(self, data: bytes) -> ModbusRequest:
        """The request that writes these bytes, which the cells have encoded."""
        if self.function == 5:
            data = b"\xff\0" if data[1] else b"\0\0"
        elif self.function == 15:
            data = data[1:]
        pdu = self._head + data
        return ModbusRequest(pdu, pdu[:5], 5)

    def request_with(self, read: ReadBlock, data: bytes) -> ModbusRequest:
        """Function 23: this write, then the read."""
        if read not in self._combined:
            message = register_message.ReadWriteMultipleRegistersRequest(
                read.address, read.count, self.address, [0] * self.count
            )
            self._combined[read] = _encode(message)[: -2 * self.count]
        head, size = self._combined[read], 2 * read.count
        return ModbusRequest(head + data, bytes((head[0], size)), 2 + size)


def wrong_unit_error(unit: int) -> DeviceError:
    """The error for a sound reply that carries another unit's id."""
    return DeviceError(
        f"got a reply from the wrong unit, unit {unit}. Check the unit ids, the gateway's "
        "routing, and that no other program uses the line"
    )


def _encode(message: ModbusPDU) -> bytes:
    return bytes((message.function_code,)) + message.x_encode()
