"""Groups registers into Modbus requests. pymodbus encodes each once; a tick only adds the data."""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from ..configs.errors import GridloopError
from ..configs.profile import Profile
from ..configs.registers import BIT_TABLES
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
    6: "device busy",
    10: "the gateway has no path to this unit",
    11: "no such unit answers behind this address. Check the unit id",
}
_FROM_GATEWAY = (10, 11)
EXCEPTION_FLAG = 0x80


class DeviceError(GridloopError):
    """No connection, no reply in time, an exception reply, or a value that doesn't fit."""


class RefusedError(DeviceError):
    """The device itself answered with an exception."""


class Request(NamedTuple):
    pdu: bytes
    reply_head: bytes
    """How the right reply starts."""
    reply_size: int

    def error(self, reply: bytes) -> DeviceError:
        """What is wrong with a reply that is not the expected one."""
        what = f"function {self.pdu[0]} at wire address {int.from_bytes(self.pdu[1:3])}"
        if len(reply) == 2 and reply[0] == self.pdu[0] | EXCEPTION_FLAG:
            meaning = _EXCEPTIONS.get(reply[1], "see the device's manual")
            kind = DeviceError if reply[1] in _FROM_GATEWAY else RefusedError
            return kind(f"{what} got exception {reply[1]}: {meaning}")
        return DeviceError(f"{what} got a reply that does not match it ({reply[:16].hex(' ')})")


class ReadBlock:
    """Registers of one table that one request reads."""

    def __init__(self, cells: list[Cell]) -> None:
        self.table = cells[0].table
        self.address = min(cell.address for cell in cells)
        self.count = max(cell.end for cell in cells) - self.address
        self._is_bits = self.table in BIT_TABLES
        self._places = [(cell, cell.address - self.address) for cell in cells]
        pdu = _encode(_READS[self.table](address=self.address, count=self.count))
        size = (self.count + 7) // 8 if self._is_bits else 2 * self.count
        self.request = Request(pdu, bytes((pdu[0], size)), 2 + size)

    def load(self, reply: bytes) -> None:
        for cell, place in self._places:
            if self._is_bits:
                cell.raw = reply[2 + place // 8] >> place % 8 & 1
            else:
                cell.load(reply, 2 + 2 * place)


class WriteBlock:
    """Adjoining registers that one request writes."""

    def __init__(self, cells: list[Cell], profile: Profile) -> None:
        self.cells = cells
        self.address, self.count = cells[0].address, cells[-1].end - cells[0].address
        self.function = _write_function(cells[0], profile)
        if cells[0].table == "coil":
            message = _COIL_WRITES[self.function](address=self.address, bits=[False])
        else:
            message = _REGISTER_WRITES[self.function](
                address=self.address, registers=[0] * self.count
            )
        self._head = _encode(message)[: -1 if self.function == 15 else -2 * self.count]
        self._combined: dict[ReadBlock, bytes] = {}

    def request(self, data: bytes) -> Request:
        if self.function == 5:
            data = b"\xff\0" if data[1] else b"\0\0"
        elif self.function == 15:
            data = data[1:]
        pdu = self._head + data
        return Request(pdu, pdu[:5], 5)

    def request_with(self, read: ReadBlock, data: bytes) -> Request:
        """Function 23: this write, then the read."""
        if read not in self._combined:
            message = register_message.ReadWriteMultipleRegistersRequest(
                read.address, read.count, self.address, [0] * self.count
            )
            self._combined[read] = _encode(message)[: -2 * self.count]
        head, size = self._combined[read], 2 * read.count
        return Request(head + data, bytes((head[0], size)), 2 + size)


def plan_reads(cells: Iterable[Cell], profile: Profile) -> list[ReadBlock]:
    """The fewest requests that the profile allows."""
    blocks = []
    ordered = sorted(set(cells), key=lambda cell: (cell.table, cell.address, cell.name))
    for _, table in groupby(ordered, lambda cell: cell.table):
        first, *others = table
        group = [first]
        for cell in others:
            unused = cell.address - max(member.end for member in group)
            if unused > profile.read_across or cell.end - group[0].address > profile.max_read:
                blocks.append(ReadBlock(group))
                group = []
            group.append(cell)
        blocks.append(ReadBlock(group))
    return blocks


def plan_writes(cells: Iterable[Cell], profile: Profile) -> list[WriteBlock]:
    """One request for each run of adjoining registers, the command's last."""
    groups: list[list[Cell]] = []
    for cell in sorted(cells, key=lambda cell: cell.address):
        last = groups[-1][-1] if groups else None
        if (
            last
            and last.end == cell.address
            and _write_function(last, profile) == _write_function(cell, profile) == 16
        ):
            groups[-1].append(cell)
        else:
            groups.append([cell])
    groups.sort(key=lambda group: any(cell.name == "command" for cell in group))
    return [WriteBlock(group, profile) for group in groups]


def _write_function(cell: Cell, profile: Profile) -> int:
    if cell.register.write_function:
        return cell.register.write_function
    if cell.table == "coil":
        return 5
    # Function 6 would write a wider value in halves, and the device would act on each.
    return 6 if profile.write_function == 6 and cell.width == 1 else 16


def _encode(message: ModbusPDU) -> bytes:
    return bytes((message.function_code,)) + message.x_encode()
