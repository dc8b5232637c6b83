"""Between SI values and the bytes in a device's registers. Shared with the simulator."""

import math
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

from ...configs.hardware.profile import MEASURED, Profile
from ...configs.hardware.registers import BIT_TABLES, Register

_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "int64": "q",
    "uint64": "Q",
    "float32": "f",
    "float64": "d",
}
_FLOAT32 = struct.Struct("f")
_LARGEST_FLOATS = {
    "f": float.fromhex("0x1.fffffep127"),
    "d": float.fromhex("0x1.fffffffffffffp1023"),
}
_MAX_EXPONENT = 20


class _SwappedStruct(struct.Struct):
    """For a device whose order of bytes in a word is the opposite of its order of words."""

    def pack(self, *values: float) -> bytes:
        return _swap_bytes(super().pack(*values))

    def unpack_from(self, buffer: Any, offset: int = 0) -> tuple[Any, ...]:
        return self.unpack(_swap_bytes(buffer[offset : offset + self.size]))


class Cell:
    """One register of a profile, with the raw number that it was last seen to hold.

    A coil or discrete input is handled as one register that holds 0 or 1.
    """

    def __init__(self, profile: Profile, register: Register, address_offset: int = 0) -> None:
        self.register = register
        self.name = register.name
        self.table, span = profile.span(register)
        self.address, self.width = span.start + address_offset, len(span)
        self.end = self.address + self.width
        self.raw: float = 0
        self.sources: dict[str, Cell] = {}

        is_bit = self.table in BIT_TABLES
        code = "H" if is_bit else _FORMATS[register.type or profile.type]
        words = "big" if is_bit else register.word_order or profile.word_order
        layout = struct.Struct((">" if words == "big" else "<") + code)
        if not is_bit and (register.byte_order or profile.byte_order) != words:
            layout = _SwappedStruct(layout.format)
        self.pack: Callable[[float], bytes] = layout.pack
        """The bytes of a raw number, in the device's byte and word order."""
        self.unpack: Callable[[bytes, int], tuple[float]] = layout.unpack_from
        """The raw number in those bytes, from that index."""
        self._line = register.scale, register.offset
        self.bit = 0 if is_bit else register.bit
        self.is_float = code in _LARGEST_FLOATS
        if self.is_float:
            self.lowest, self.highest = -_LARGEST_FLOATS[code], _LARGEST_FLOATS[code]
        else:
            count = 2 if is_bit else 1 << 16 * self.width
            self.lowest = -(count // 2) if code.islower() else 0
            self.highest = self.lowest + count - 1
        self._sentinel: float | None = None
        if profile.has_sentinel(register) and not is_bit:
            # SunSpec takes NaN, a signed type's lowest number, or an unsigned type's highest.
            if self.is_float:
                self._sentinel = math.nan
            elif code.islower():
                self._sentinel, self.lowest = self.lowest, self.lowest + 1
            else:
                self._sentinel, self.highest = self.highest, self.highest - 1
        lowest, highest = register.raw_range or (self.lowest, self.highest)
        self._writable = (max(lowest, self.lowest), min(highest, self.highest))

    def load(self, data: bytes, start: int = 0) -> None:
        """Take the raw number from a reply's bytes, from index `start`."""
        (self.raw,) = self.unpack(data, start)

    @property
    def is_missing(self) -> bool:
        """Whether it, or a register that it depends on, holds "not implemented"."""
        if self._sentinel is None:
            return False
        own = math.isnan(self.raw) if self.is_float else self.raw == self._sentinel
        return own or any(source.is_missing for source in self.sources.values())

    def value(self) -> float:
        """What the loaded number means; NaN if it is missing, or its scale holds nonsense."""
        if self._sentinel is not None and self.is_missing:
            return math.nan
        if self.bit is not None:
            return (int(self.raw) >> self.bit & 1) ^ self.register.invert
        scale, offset = self.line() if self.sources else self._line
        return self.raw * scale + offset

    def flag(self) -> bool | None:
        """Whether the value is other than zero; None if it is no number."""
        if self.bit is not None and self._sentinel is None:
            return int(self.raw) >> self.bit & 1 != self.register.invert
        value = self.value()
        return None if math.isnan(value) else value != 0

    def mismatch(self) -> str | None:
        """What is wrong, if a measurement is missing or the device is not the profile's model."""
        expect = self.register.expect
        if (expect or self.name in MEASURED) and self.is_missing:
            holder = next((cell for cell in self.sources.values() if cell.is_missing), self)
            return (
                f"the device gives no {self.name}: the register {holder.name!r} holds "
                f'{holder.raw}, which means "not implemented". Check that this model '
                "of device measures it"
            )
        if expect is None or expect[0] <= self.value() <= expect[1]:
            return None
        return (
            f"{self.name} reads {self.value():g}, but the profile is for {expect[0]:g} to "
            f"{expect[1]:g}. Use this model's own profile, as its scales may differ"
        )

    def line(self) -> tuple[float, float]:
        """The present scale and offset: value = raw · scale + offset."""
        register, sources = self.register, self.sources
        scale, offset = self._line
        if register.scale_from:
            scale = scale * sources[register.scale_from].value() or math.nan
        if register.exponent_from:
            exponent = sources[register.exponent_from].value()
            scale *= 10.0**exponent if abs(exponent) <= _MAX_EXPONENT else math.nan
        if register.offset_from:
            offset += sources[register.offset_from].value()
        if register.sign_from and sources[register.sign_from].value():
            return -scale, -offset
        return scale, offset

    def encode(self, value: float, low: float = -math.inf, high: float = math.inf) -> bytes:
        """The nearest step's bytes. A value between `low` and `high` stays between them.

        Raises ValueError for a value that does not fit.
        """
        if self.bit is not None and value in (0, 1):
            return self.pack(int(value) ^ self.register.invert)
        scale, offset = self.line()
        exact = (value - offset) / scale
        if math.isfinite(exact) and math.isfinite(scale) and self.bit is None:
            raw = self._nearest(exact)
            if low <= value <= high and not _within(raw * scale + offset, low, high):
                raw = self._nearest(raw + math.copysign(self._step(raw), exact - raw))
                if not _within(raw * scale + offset, low, high):
                    raise ValueError(f"no step of {self.name!r} lies between {low:g} and {high:g}")
            if self._writable[0] <= raw <= self._writable[1]:
                return self.pack(raw)
        ends = sorted(raw * scale + offset for raw in self._writable)
        if self.sources and not math.isfinite(scale + offset):
            raise ValueError(
                f"{value:g} does not fit the register {self.name!r}, as the device gives no scale "
                f"for it in {', '.join(map(repr, self.sources))}"
            )
        raise ValueError(
            f"{value:g} does not fit the register {self.name!r}, which holds {ends[0]:g} to "
            f"{ends[1]:g}"
        )

    def encoder(self, low: float, high: float) -> Callable[[float], bytes]:
        """`encode` for one pair of limits, with its checks made once for all values between."""
        encode, pack, is_float = partial(self.encode, low=low, high=high), self.pack, self.is_float
        if self.sources or self.bit is not None:
            return encode
        scale, offset = self._line
        ends = sorted(raw * scale + offset for raw in self._writable)
        try:
            # Rounding takes no value past a step, so all between two good steps are good.
            steps = (encode(value) for value in (max(low, ends[0]), min(high, ends[1])))
            first, last = sorted(self.unpack(data, 0)[0] for data in steps)
        except ValueError:
            return encode

        def encode_quickly(value: float) -> bytes:
            if first <= (exact := (value - offset) / scale) <= last:
                return pack(exact if is_float else round(exact))
            return encode(value)

        return encode_quickly

    def saturate(self, value: float) -> None:
        """Hold the nearest value that fits, as a sensor does."""
        if self.bit is not None:
            raw = (bool(value) ^ self.register.invert) << self.bit
            self.raw = raw if raw <= self.highest else self.lowest
            return
        scale, offset = self.line()
        exact = (value - offset) / scale
        if math.isnan(exact):
            self.raw = exact if self.is_float else self._sentinel or self.highest
        else:
            self.raw = self._nearest(min(max(exact, self.lowest), self.highest))

    def _nearest(self, exact: float) -> float:
        if not self.is_float:
            return round(exact)
        if self.width == 2 and abs(exact) <= self.highest:
            return _FLOAT32.unpack(_FLOAT32.pack(exact))[0]
        return exact

    def _step(self, raw: float) -> float:
        # A float32 has 29 fewer bits of mantissa than a float64.
        return math.ldexp(math.ulp(raw), 29 if self.width == 2 else 0) if self.is_float else 1


def cells_of(profile: Profile, address_offset: int = 0) -> dict[str, Cell]:
    """A cell for each register of the profile, by name, linked to those that scale it."""
    cells = {r.name: Cell(profile, r, address_offset) for r in profile.registers}
    for cell in cells.values():
        cell.sources = {name: cells[name] for name in cell.register.sources}
    return cells


def _within(value: float, low: float, high: float) -> bool:
    """Allows for the rounding of raw · scale, so that 5760 steps of 10 mV count as 57.6 V."""
    slack = 1e-15 * abs(value)
    return low - slack <= value <= high + slack


def _swap_bytes(data: bytes) -> bytes:
    swapped = bytearray(len(data))
    swapped[::2], swapped[1::2] = data[1::2], data[::2]
    return bytes(swapped)
