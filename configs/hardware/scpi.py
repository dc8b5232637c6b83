"""The [scpi] table of a profile: an instrument's lines, and how to read its replies."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Literal, get_args

from msgspec import Meta

from ..parsing.schema import Port, Positive, Table, suggest
from ..parsing.units import SECONDS
from .registers import Quantity

PLACEHOLDER = re.compile(r"\{(\w*)(?::\.([0-9])f)?\}")
"""Stands for a number in a line, as {value}, or as {value:.2f} with a fixed count of decimals."""

_Line = Annotated[str, Meta(min_length=1, max_length=200)]
_Bit = Annotated[int, Meta(ge=0, le=63)]
_Ending = Literal["\n", "\r\n", "\r"]
_FROM_THE_GRID = (*get_args(Quantity), "watchdog_ms")
_WATCHDOG = {"watchdog_time", "watchdog_ms"}
_DECIMALS = 4


class Query(Table, frozen=True):
    """A question, and the part of its reply that counts."""

    query: _Line
    field: Annotated[int, Meta(ge=1, le=100)] | None = None
    """Which of the reply's comma-separated parts, from 1."""
    scale: float = 1.0
    equals: _Line | None = None
    """For a flag: the reply that means yes."""
    bit: _Bit | Annotated[tuple[_Bit, ...], Meta(min_length=1, max_length=64)] | None = None
    """For a flag: one bit of the reply, or a list with that of each channel."""
    hexadecimal: bool = False

    def __post_init__(self) -> None:
        if self.scale == 0:
            raise ValueError("scale is 0. Give the factor that makes the reply volts or amperes.")
        if self.equals is not None and self.bit is not None:
            raise ValueError("a flag is a word or a bit. Remove equals or bit.")
        if self.hexadecimal and self.bit is None:
            raise ValueError("hexadecimal says how to find a bit. Add bit.")


class Instruction(Table, frozen=True):
    """A line that changes a setting, and the query that shows whether its number was taken."""

    send: _Line
    read_back: _Line | None = None

    @property
    def quantities(self) -> list[str]:
        """The names of the numbers that it sends, the channel aside."""
        return [name for name, _ in PLACEHOLDER.findall(self.send) if name != "channel"]


_Orders = Annotated[tuple[_Line | Instruction, ...], Meta(max_length=32)]


class ScpiCommands(Table, frozen=True, dict=True):
    """Use `queries` and `orders`, in which a plain line has become its table."""

    kind: Literal["source", "load"] = "source"
    voltage: _Line | Query | None = None
    current: _Line | Query | None = None
    enabled: _Line | Query | None = None
    limited: _Line | Query | None = None
    command: Instruction | None = None
    """Sets a source's volts, or a load's amperes."""
    prepare: _Orders = ()
    start: _Orders = ()
    stop: _Orders = ()
    heartbeat: _Orders = ()

    errors: _Line | None = None
    """The query that takes the oldest entry from the error queue."""
    identify: _Line = "*IDN?"
    models: Annotated[tuple[_Line, ...], Meta(max_length=32)] = ()
    """The identity must hold one of these, if any is given."""
    select: _Line | None = None
    """Chooses the channel that later lines apply to."""
    channels: Annotated[int, Meta(ge=1, le=255)] = 1
    resolution: Positive = 0.01
    """The step in which the instrument holds a set-point."""
    reply_pause: Annotated[float, Meta(ge=0, le=5), SECONDS] = 0.0
    """The time that the instrument needs after a query, before its reply is read."""
    line_end: _Ending = "\n"
    serial_line_end: _Ending | None = None
    port: Port = 5025
    """Where such an instrument usually listens. `gridloop init` writes it into the wiring."""

    def __post_init__(self) -> None:
        _require_complete(self)
        for name, query in self.queries.items():
            _require_line(name, query.query, is_query=True)
            _require_fitting(name, query, self.channels)
        for name in ("errors", "identify", "select"):
            if line := getattr(self, name):
                _require_line(name, line, is_query=name != "select")
        known = _FROM_THE_GRID if self.kind == "source" else ()
        for name, orders in self.orders.items():
            for order in orders:
                _require_order(name, order, ("value",) if name == "command" else known)
        _require_channels(self)

    @cached_property
    def queries(self) -> dict[str, Query]:
        """What the instrument can be asked for, by the same names as a profile's registers."""
        given = {name: getattr(self, name) for name in ("voltage", "current", "enabled", "limited")}
        return {name: Query(q) if isinstance(q, str) else q for name, q in given.items() if q}

    @cached_property
    def orders(self) -> dict[str, tuple[Instruction, ...]]:
        """The lines of "command", "prepare", "start", "stop" and "heartbeat"."""
        return {"command": (self.command,) if self.command else ()} | {
            name: tuple(Instruction(o) if isinstance(o, str) else o for o in getattr(self, name))
            for name in ("prepare", "start", "stop", "heartbeat")
        }

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The roles that it fills, as a Modbus profile's registers would be named."""
        sent = {name for order in self.on_start for name in order.quantities}
        roles = {"command": self.command, "output": self.start, "watchdog": sent & _WATCHDOG}
        return (*self.queries, *(name for name, given in roles.items() if given))

    @property
    def on_start(self) -> tuple[Instruction, ...]:
        """All that a start sends beside the set-point."""
        return self.orders["prepare"] + self.orders["start"]

    def ending(self, on_serial_port: bool) -> str:
        """What ends a line that is sent."""
        return (on_serial_port and self.serial_line_end) or self.line_end

    def polled(self, *, measures: bool) -> list[str]:
        """The names that a tick asks for. The instrument `measures` unless a meter does."""
        return [name for name in self.queries if measures or name in ("enabled", "limited")]


def fill(line: str, values: Mapping[str, float]) -> str:
    """The line with its numbers in place. They never have an exponent."""

    def number(match: re.Match[str]) -> str:
        text = f"{values[match[1]] + 0.0:.{match[2] or _DECIMALS}f}"
        return text if match[2] else text.rstrip("0").removesuffix(".")

    return PLACEHOLDER.sub(number, line)


def decimals_of(line: str, name: str) -> int:
    """How many decimals of that number the line sends."""
    return int(dict(PLACEHOLDER.findall(line))[name] or _DECIMALS)


def _require_complete(commands: ScpiCommands) -> None:
    if (commands.voltage is None) != (commands.current is None):
        raise ValueError("voltage and current go together. Add the other query.")
    if not commands.command:
        if any(commands.orders.values()) or not commands.voltage or commands.kind == "load":
            raise ValueError(
                "a profile without a command only measures. Add voltage, or a command."
            )
        return
    if not commands.stop:
        raise ValueError("an instrument that takes commands needs a safe state. Add stop lines.")
    if commands.command.quantities != ["value"] or not commands.command.read_back:
        raise ValueError(
            "command: an instrument doesn't answer a set-point, so it must be read back. Write it "
            'as { send = "VOLT {value}", read_back = "VOLT?" }.'
        )
    if commands.kind == "load" and not (commands.voltage and commands.enabled and commands.start):
        raise ValueError("a load needs voltage, current, enabled and start. Add what is missing.")


def _require_fitting(name: str, query: Query, channels: int) -> None:
    is_flag = name in ("enabled", "limited")
    if is_flag and query.scale != 1:
        raise ValueError(f"{name}: a flag has no scale. Remove it.")
    if not is_flag and (query.equals is not None or query.bit is not None):
        raise ValueError(f"{name}: is a number, not a flag. Remove equals and bit.")
    if isinstance(query.bit, tuple) and len(query.bit) != channels:
        raise ValueError(f"{name}: a list of bits needs one for each of the {channels} channels.")
    if name == "enabled" and query.equals is not None:
        raise ValueError(
            "enabled: with equals, any odd reply would pass for off. Remove it: 1, 0, ON and OFF "
            "are understood, and so is a bit."
        )


def _require_order(name: str, order: Instruction, known: tuple[str, ...]) -> None:
    # A query among the lines is asked for its effect, as when reading clears a fault.
    may_ask = name != "stop" and not order.quantities
    _require_line(name, order.send, is_query=None if may_ask else False, known=known)
    if order.read_back:
        _require_line(f"{name}, read_back", order.read_back, is_query=True)
        if len(order.quantities) != 1:
            raise ValueError(
                f"{name}: {order.send!r} must send one number in braces to have a read_back."
            )


def _require_line(
    place: str, line: str, *, is_query: bool | None, known: tuple[str, ...] = ()
) -> None:
    rest = PLACEHOLDER.sub("", line)
    if not (line.isascii() and line.isprintable() and line.strip()) or "{" in rest or "}" in rest:
        raise ValueError(
            f"{place}: {line!r} must be one line of ASCII, with braces only as in {{value}} or "
            "{value:.2f}. Correct it."
        )
    for name, _ in PLACEHOLDER.findall(line):
        if name not in (choices := ("channel", *known)):
            raise ValueError(f"{place}: {{{name}}} is not known here. {suggest(name, choices)}")
    if is_query is not None and is_query != ("?" in line):
        remedy = "Add its question mark" if is_query else "Give the line that sets it"
        raise ValueError(f"{place}: {line!r} is {'no' if is_query else 'a'} query. {remedy}.")
    if line.count("?") > 1:
        raise ValueError(f"{place}: {line!r} holds several queries. Give each its own line.")


def _require_channels(commands: ScpiCommands) -> None:
    """A line that forgets its channel would act on another generator's output."""
    if commands.select and "{channel}" not in commands.select:
        raise ValueError('select must name the channel, as in "INST:NSEL {channel}".')
    if commands.channels == 1 or commands.select:
        return
    lines = [q.query for q in commands.queries.values() if not isinstance(q.bit, tuple)]
    for name, orders in commands.orders.items():
        for order in orders:
            if name in ("command", "start", "stop"):
                lines += filter(None, (order.send, order.read_back))
    for line in lines:
        if "{channel}" not in line:
            raise ValueError(
                f"{line!r} does not say which of the {commands.channels} channels it means. Put "
                "{channel} in it, or add select. Lines for the whole instrument go under prepare."
            )
