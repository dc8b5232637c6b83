"""Device profiles: which registers or SCPI lines mean what, and how to start and stop."""

from itertools import combinations
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import fields

from ..parsing.schema import Positive, Table, load_toml, suggest
from ..parsing.units import HERTZ, SECONDS
from ..shipped import locate
from .registers import (
    ADDRESSES,
    BIT_TABLES,
    WRITABLE_TABLES,
    DataTable,
    DataType,
    Notation,
    Order,
    Register,
    RegisterWrite,
    width_of,
)
from .scpi import ScpiCommands

Unit = Annotated[int, Meta(ge=0, le=255)]
Baudrate = Annotated[int, Meta(ge=300, le=12_000_000)]
Parity = Literal["none", "even", "odd"]
Timeout = Annotated[float, Meta(ge=0.001, le=60), SECONDS]
Delay = Annotated[float, Meta(ge=0, le=60), SECONDS]
_Writes = Annotated[tuple[RegisterWrite, ...], Meta(max_length=32)]

MEASURED = ("voltage", "current")
STATUS = ("enabled", "limited")
LOCAL_LOOP = ("voltage_gain", "current_gain", "operating_voltage", "operating_current")
ROLES = (*MEASURED, *STATUS, "charge", "command", *LOCAL_LOOP, "output", "watchdog")
"""The register names that mean something to gridloop."""

_MODBUS_KEYS = (
    *("registers", "notation", "type", "byte_order", "word_order", "write_function", "max_read"),
    *("read_across", "sentinels", "unit", "prepare", "start", "stop", "heartbeat"),
)


class Profile(Table, frozen=True):
    """A model of device: its speed, and its Modbus registers and writes or its SCPI lines."""

    registers: Annotated[tuple[Register, ...], Meta(max_length=128)] = field(
        name="register", default=()
    )
    description: str = ""
    source: str = ""
    tried_on_device: bool = False

    notation: Notation = "wire"
    type: DataType = "uint16"
    byte_order: Order = "big"
    word_order: Order = "big"
    write_function: Literal[6, 16, 23] = 16
    max_read: Annotated[int, Meta(ge=4, le=125)] = 125
    read_across: Annotated[int, Meta(ge=0, le=120)] = 0
    """How many unused registers a read may span, to save a request."""
    sentinels: Literal["sunspec"] | None = None
    """Whose raw numbers stand for "not implemented", in place of a value."""

    unit: Unit | None = None
    baudrate: Baudrate = 19200
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    timeout: Timeout | None = None
    gap: Annotated[float, Meta(ge=0, le=5), SECONDS] = 0.0
    """The silence that the device needs between a reply and the next request."""

    refresh: Delay = 0.0
    """The longest time between fresh readings."""
    response_time: Delay = 0.0
    """The longest time for the output to cover 63% of a set-point step."""
    reply_time: Delay = 0.0
    """The longest time from the end of a request to the start of its reply."""
    max_request_rate: Annotated[Positive, HERTZ] | None = None
    """Requests a second that the device can serve."""
    assumed: tuple[Literal["refresh", "response_time", "reply_time"], ...] = ()
    """Which of those times are cautious defaults, because no source gives them."""

    prepare: _Writes = ()
    """Written before the first set-point; `start` is written after it."""
    start: _Writes = ()
    stop: _Writes = ()
    heartbeat: _Writes = ()
    fixed_watchdog: Annotated[Positive, SECONDS] | None = None
    """The time of a watchdog that is set in the device itself."""

    scpi: ScpiCommands | None = None
    """In place of registers, for an instrument that speaks SCPI."""

    def __post_init__(self) -> None:
        if self.scpi:
            _require_no_modbus(self)
            return
        if not self.registers:
            raise ValueError("the key 'register' is missing. Add it, or an [scpi] table.")
        _require_known_names(self)
        for register in self.registers:
            try:
                _require_sound(self, register)
            except ValueError as error:
                raise ValueError(f"register {register.name!r}: {error}") from None
        _require_complete(self)
        _require_apart(self)

    @property
    def names(self) -> tuple[str, ...]:
        """The registers' names in the order of the file, or the roles that the SCPI lines fill."""
        if self.scpi:
            return self.scpi.names
        return tuple(register.name for register in self.registers)

    @property
    def writes(self) -> tuple[RegisterWrite, ...]:
        """Every fixed write: to prepare, start and stop the device, and for its heartbeat."""
        return self.prepare + self.start + self.stop + self.heartbeat

    @property
    def written(self) -> set[str]:
        """The registers that a node writes."""
        commanded = {"command", *LOCAL_LOOP}.intersection(self.names)
        return commanded | {write.register for write in self.writes}

    @property
    def is_load(self) -> bool:
        """Whether it describes an electronic load, whose command is a current."""
        return self.scpi is not None and self.scpi.kind == "load"

    @property
    def output_off(self) -> float:
        """The value of `output` that means off; any other means on."""
        values = (write.value for write in self.stop if write.register == "output")
        return next((value for value in values if not isinstance(value, str)), 0.0)

    @property
    def gives_charge(self) -> bool:
        """Whether it has a state of charge. A `charge` that is written is some switch instead."""
        return "charge" in self.names and "charge" not in self.written

    @property
    def has_local_loop(self) -> bool:
        """Whether the device has gain registers, and so can run the local gain itself."""
        return LOCAL_LOOP[0] in self.names

    @property
    def has_watchdog(self) -> bool:
        """Whether the device switches itself off when commands stop coming."""
        return "watchdog" in self.names or self.fixed_watchdog is not None

    @property
    def command_lag(self) -> int:
        """Ticks that a command waits in the node: function 23 sends it with the next read."""
        return int(self.write_function == 23)

    def has_sentinel(self, register: Register) -> bool:
        """Whether the register can hold SunSpec's number for "not implemented".

        A measurement with a scale exponent follows SunSpec even if its profile doesn't say so.
        """
        return bool(self.sentinels or (register.exponent_from and register.name in MEASURED))

    def span(self, register: Register) -> tuple[DataTable, range]:
        """The register's table, and the wire addresses that it takes."""
        table, address = register.locate(self.notation)
        return table, range(address, address + width_of(table, register.type or self.type))


class _OwnDriverProfile(Profile, frozen=True):
    """What is known of a user's own driver without running its code. No file holds it."""

    def __post_init__(self) -> None:
        pass

    @property
    def names(self) -> tuple[str, ...]:
        return (*MEASURED, "enabled", "command", "output")


OWN_DRIVER = _OwnDriverProfile(timeout=1.0)


def load_profile(reference: str | Path, folder: Path = Path()) -> Profile:
    """Read a profile file relative to `folder`, or the shipped profile of that name."""
    return load_toml(locate(reference, "profiles", folder), Profile)


def _require_no_modbus(profile: Profile) -> None:
    for key in fields(profile):
        if key.name in _MODBUS_KEYS and getattr(profile, key.name) != key.default:
            moves = key.name in ScpiCommands.__struct_fields__
            remedy = "Write it as lines under [scpi]" if moves else "Remove it"
            raise ValueError(f"{key.encode_name!r} is for Modbus, and this is SCPI. {remedy}.")


def _require_known_names(profile: Profile) -> None:
    names = profile.names
    used = [source for register in profile.registers for source in register.sources]
    used += [write.register for write in profile.writes]
    for name in used:
        if name not in names:
            raise ValueError(f"there is no register {name!r}. {suggest(name, names)}")
    for register in profile.registers:
        if names.count(name := register.name) > 1:
            raise ValueError(f"two registers are called {name!r}. Rename one.")
        if name not in (*ROLES, *used) and not register.expect:
            raise ValueError(f"nothing uses the register {name!r}. {suggest(name, ROLES)}")


def _require_sound(profile: Profile, register: Register) -> None:
    table, span = profile.span(register)
    if span.start < 0 or span.stop > ADDRESSES:
        raise ValueError(
            f"address {register.address} is outside the table in {profile.notation} notation. "
            "Correct the address or the notation."
        )
    is_whole = table not in BIT_TABLES and "int" in (register.type or profile.type)
    if register.bit is not None and not (is_whole and register.bit < 16 * len(span)):
        raise ValueError(f"it has no bit {register.bit}. Give it an integer type that has.")
    is_flag = register.bit is not None or table in BIT_TABLES
    if register.invert and not is_flag:
        raise ValueError("only a bit can be inverted. Add bit, or use a negative scale.")
    if is_flag and register.name in (*MEASURED, "command", *LOCAL_LOOP, "watchdog"):
        raise ValueError("one bit cannot hold this quantity. Give it a whole register.")
    if is_flag and register.name == "charge" and profile.gives_charge:
        raise ValueError("one bit cannot hold a state of charge. Give it a whole register.")
    if register.constant and register.name in ROLES:
        raise ValueError("it changes while a node runs. Remove constant.")
    if any(other.sources for other in profile.registers if other.name in register.sources):
        raise ValueError("it depends on a register that depends on another. Use one step only.")
    if register.name in profile.written:
        _require_writable(register, table, len(span))


def _require_writable(register: Register, table: DataTable, width: int) -> None:
    if table not in WRITABLE_TABLES:
        raise ValueError(f"the {table} table cannot be written. Use a holding register or a coil.")
    if register.bit is not None or register.sign_from:
        raise ValueError("it is written whole, so it takes no bit or sign_from. Remove that.")
    functions = (5, 15) if table == "coil" else (6, 16) if width == 1 else (16,)
    if register.write_function not in (None, *functions):
        raise ValueError(
            f"function {register.write_function} cannot write it whole. Use "
            f"{' or '.join(map(str, functions))}."
        )


def _require_complete(profile: Profile) -> None:
    names = profile.names
    for group in (MEASURED, LOCAL_LOOP):
        if 0 < len(missing := [name for name in group if name not in names]) < len(group):
            raise ValueError(f"{', '.join(group)} go together. Add {', '.join(missing)}.")
    if "command" in names and not profile.stop:
        raise ValueError("a device that takes commands needs a safe state. Add stop writes.")
    if "command" not in names and (profile.written or "voltage" not in names):
        raise ValueError("a profile without a command only measures. Add voltage, or a command.")
    armed_by = (write.register for write in profile.prepare + profile.start)
    if "watchdog" in names and "watchdog" not in armed_by:
        raise ValueError("nothing arms the watchdog register. Add a start write to it.")
    for write in profile.prepare + profile.start + profile.stop:
        if write.value in ("counter", "toggle"):
            raise ValueError(f"only a heartbeat can write {write.value!r}. Give a number.")


def _require_apart(profile: Profile) -> None:
    """Two quantities in one place mean a wrong address or type. Flags may share a word."""
    whole = [r for r in profile.registers if r.bit is None and r.name not in STATUS]
    for one, other in combinations(whole, 2):
        (table, span), (other_table, other_span) = profile.span(one), profile.span(other)
        if table == other_table and (span.start in other_span or other_span.start in span):
            raise ValueError(
                f"the registers {one.name!r} and {other.name!r} overlap. Check their addresses: "
                "a 32-bit value takes two, a 64-bit value four."
            )
