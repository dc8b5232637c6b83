"""Answers Modbus requests as a strict device does: whole values, at mapped addresses only."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from ...configs.hardware.registers import BIT_TABLES, DataTable
from ...drivers.modbus.codec import Cell
from .register_map import RegisterMap

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3

_READ_TABLES: dict[int, DataTable] = {1: "coil", 2: "discrete", 3: "holding", 4: "input"}
_SPAN = struct.Struct(">xHH")
_WRITE_SPAN = struct.Struct(">HHB")


class _RefusalError(Exception):
    """Carries a Modbus exception code."""


class _ReadPlan(NamedTuple):
    updates: list[Callable[[], None]]
    cells: list[Cell]


class SimulatedUnit:
    """One Modbus unit id. It serves one converter, or many as a real-time simulator does."""

    def __init__(self) -> None:
        self.register_maps: list[RegisterMap] = []
        self._plan_read = lru_cache(64)(self._plan_read_afresh)
        self._plan_write = lru_cache(64)(self._plan_write_afresh)

    def answer(self, pdu: bytes) -> bytes:
        """The reply to a request, which may be an exception reply. Both are bare PDUs."""
        try:
            return self._answer(pdu[0], pdu)
        except _RefusalError as refusal:
            return exception_reply(pdu, refusal.args[0])
        except (ValueError, struct.error):
            return exception_reply(pdu, ILLEGAL_VALUE)

    def _answer(self, function: int, pdu: bytes) -> bytes:
        if function in _READ_TABLES:
            data = self._read(_READ_TABLES[function], *_SPAN.unpack(pdu))
        elif function == 23:
            span = _SPAN.unpack_from(pdu)
            self._plan_read("holding", *span)
            self._write("holding", *_block(pdu, 5))
            data = self._read("holding", *span)
        else:
            self._write(*_written(function, pdu))
            return pdu[:5]
        return bytes((function, len(data))) + data

    def _read(self, table: DataTable, address: int, count: int) -> bytes:
        plan = self._plan_read(table, address, count)
        for update in plan.updates:
            update()
        if table in BIT_TABLES:
            bits = sum({int(cell.raw) << cell.address - address for cell in plan.cells})
            return bits.to_bytes((count + 7) // 8, "little")
        # The reply is built as one integer, so flags can share a word and a read can cut a value.
        image, end = 0, address + count
        for cell in plan.cells:
            number, shift = int.from_bytes(cell.pack(cell.raw)), 16 * (end - cell.end)
            image |= number << shift if shift >= 0 else number >> -shift
        return (image & (1 << 16 * count) - 1).to_bytes(2 * count)

    def _write(self, table: DataTable, address: int, data: bytes) -> None:
        for registers, cells in self._plan_write(table, address, len(data) // 2):
            before = [cell.raw for cell in cells]
            for cell in cells:
                cell.load(data, 2 * (cell.address - address))
            try:
                registers.apply({cell.name: cell.value() for cell in cells})
            except ValueError:
                for cell, raw in zip(cells, before, strict=True):
                    cell.raw = raw
                raise

    def _plan_read_afresh(self, table: DataTable, address: int, count: int) -> _ReadPlan:
        if not 1 <= count <= (2000 if table in BIT_TABLES else 125):
            raise _RefusalError(ILLEGAL_VALUE)
        plan, unmapped = _ReadPlan([], []), set(range(address, address + count))
        for registers in self.register_maps:
            cells = _touched(registers, table, address, count)
            plan.cells.extend(cells)
            plan.updates.extend(registers.updates_for({cell.name for cell in cells}))
            for cell in cells:
                unmapped -= set(range(cell.address, cell.end + registers.profile.read_across))
        if unmapped:
            raise _RefusalError(ILLEGAL_ADDRESS)
        return plan

    def _plan_write_afresh(
        self, table: DataTable, address: int, count: int
    ) -> list[tuple[RegisterMap, list[Cell]]]:
        plan, covered = [], set()
        for registers in self.register_maps:
            touched = _touched(registers, table, address, count)
            if cells := [cell for cell in touched if cell.name in registers.writable]:
                plan.append((registers, cells))
                covered.update(place for cell in cells for place in range(cell.address, cell.end))
        # Covering fewer addresses means that one is unmapped; more, that a value is cut in two.
        if covered != set(range(address, address + count)):
            raise _RefusalError(ILLEGAL_ADDRESS)
        return plan


def exception_reply(pdu: bytes, code: int) -> bytes:
    """The PDU that refuses a request with this exception code."""
    return bytes((pdu[0] | 0x80, code))


def _touched(registers: RegisterMap, table: DataTable, address: int, count: int) -> list[Cell]:
    return [
        cell
        for cell in registers.cells.values()
        if cell.table == table and cell.address < address + count and address < cell.end
    ]


def _written(function: int, pdu: bytes) -> tuple[DataTable, int, bytes]:
    """A write request's table, address and data. Each coil becomes a register of 0 or 1."""
    if function == 16:
        return "holding", *_block(pdu, 1)
    if function not in (5, 6, 15):
        raise _RefusalError(ILLEGAL_FUNCTION)
    if function == 15:
        address, count, size = _WRITE_SPAN.unpack_from(pdu, 1)
        if not 0 < size == (count + 7) // 8 == len(pdu) - 6:
            raise _RefusalError(ILLEGAL_VALUE)
        bits = int.from_bytes(pdu[6:], "little")
        return "coil", address, b"".join((bits >> k & 1).to_bytes(2) for k in range(count))
    address, value = _SPAN.unpack(pdu)
    if function == 6:
        return "holding", address, pdu[3:]
    if value not in (0, 0xFF00):
        raise _RefusalError(ILLEGAL_VALUE)
    return "coil", address, bool(value).to_bytes(2)


def _block(pdu: bytes, start: int) -> tuple[int, bytes]:
    address, count, size = _WRITE_SPAN.unpack_from(pdu, start)
    data = pdu[start + _WRITE_SPAN.size :]
    if not 0 < size == 2 * count == len(data):
        raise _RefusalError(ILLEGAL_VALUE)
    return address, data
