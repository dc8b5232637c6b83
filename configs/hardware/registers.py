"""One value in a Modbus device: where it sits, and how its bits become an SI quantity."""

from typing import Annotated, Literal

from msgspec import Meta

from ..parsing.schema import Table

DataTable = Literal["holding", "input", "coil", "discrete"]
DataType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
Order = Literal["big", "little"]
Notation = Literal["wire", "one-based", "modicon"]
Quantity = Literal["watchdog_time", "current_limit", "over_voltage", "over_current"]
"""A value that comes from the grid file, so that one profile serves every generator."""

ADDRESSES = 1 << 16
BIT_TABLES = ("coil", "discrete")
WRITABLE_TABLES = ("holding", "coil")

_MODICON_TABLES: dict[int, DataTable] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}


class Register(Table, frozen=True):
    """Its value is ±(raw · scale · scale_from · 10^exponent_from + offset + offset_from).

    What is left unset here comes from the profile.
    """

    name: str
    address: Annotated[int, Meta(ge=0)]
    table: DataTable | None = None
    type: DataType | None = None
    byte_order: Order | None = None
    word_order: Order | None = None
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None
    invert: bool = False
    scale: float = 1.0
    offset: float = 0.0
    scale_from: str | None = None
    exponent_from: str | None = None
    offset_from: str | None = None
    sign_from: str | None = None
    write_function: Literal[5, 6, 15, 16] | None = None
    constant: bool = False
    """Read once on each connection, not on each tick."""
    expect: tuple[float, float] | None = None
    """The range that marks the right model of device."""
    raw_range: tuple[float, float] | None = None
    """The raw numbers that the device takes in a write, where its type holds more."""
    simulated: float | Quantity | None = None
    """What the simulator holds in it."""

    def __post_init__(self) -> None:
        if self.scale == 0:
            raise ValueError("scale is 0. Give the SI value of one step, such as 0.01.")
        if self.expect and self.expect[0] > self.expect[1]:
            raise ValueError("expect is [lowest, highest]. Swap the two.")
        if self.raw_range and self.raw_range[0] > self.raw_range[1]:
            raise ValueError("raw_range is [lowest, highest]. Swap the two.")

    @property
    def sources(self) -> tuple[str, ...]:
        """The registers that this one's value depends on."""
        names = (self.scale_from, self.exponent_from, self.offset_from, self.sign_from)
        return tuple(name for name in names if name is not None)

    def locate(self, notation: Notation) -> tuple[DataTable, int]:
        """The table, and the zero-based address that travels on the wire."""
        if notation != "modicon":
            return self.table or "holding", self.address - (notation == "one-based")
        digit, number = divmod(self.address, 100_000 if self.address >= 100_000 else 10_000)
        table = _MODICON_TABLES.get(digit)
        if table is None or self.table not in (None, table):
            raise ValueError(
                f"{self.address} is no Modicon address of a {self.table or 'known'} table. Coils "
                "start at 1, discrete inputs at 10001, input registers at 30001 and holding "
                "registers at 40001."
            )
        return table, number - 1


class RegisterWrite(Table, frozen=True):
    """One step of a profile's start, stop or heartbeat. A number is in SI units."""

    register: str
    value: bool | float | Quantity | Literal["counter", "toggle"]


def width_of(table: DataTable, data_type: DataType) -> int:
    """How many addresses a value takes."""
    return 1 if table in BIT_TABLES else int(data_type[-2:]) // 16
