"""What supplies, meters and loads have in common: readings, a set-point, and a switch."""

import logging
import math
from collections.abc import Iterable, Mapping
from functools import partial

from ...configs.hardware.scpi import Instruction, decimals_of, fill
from ...configs.hardware.signals import LocalLoop, Reading, Setting
from ...configs.hardware.wiring import Connection
from ...configs.microgrid.tick_budget import state_delay
from ..errors import DeviceError, RefusedError
from ..loss_log import LossLog
from ..output import Guard, ReadBack, refuse_local_loop
from . import replies
from .instrument import Instrument

_READ_BACK_TOLERANCE = 0.0025  # of a set-point: how coarsely an unknown model may hold it

_log = logging.getLogger(__name__)


class Channel:
    """The `Output` or `Meter` for SCPI. Build it inside a running event loop."""

    def __init__(
        self,
        connection: Connection,
        *,
        read_only: bool,
        measures: bool = True,
        quantities: Mapping[str, float] | None = None,
        limits: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        """`quantities` fill the profile's lines. Rounding never takes a command past `limits`."""
        self._instrument = Instrument(connection, read_only=read_only)
        self._connection, self._commands = connection, self._instrument.commands
        self._polled = self._commands.polled(measures=measures)
        self._values = {"channel": connection.unit, **(quantities or {})}
        self._read_only, self._limits = read_only, limits
        self.state_delay = state_delay(connection.timing)
        self._losses = LossLog(_log, connection)
        self._stop_errors = ""
        """What the error queue held after the latest stop."""

    async def read(self) -> Reading:
        """Volts and amperes, which are NaN if it was told not to measure, and its flags."""
        try:
            found = await self._instrument.run(partial(self._ask_for, self._polled))
        except DeviceError as error:
            self._losses.lost(error)
            raise
        self._losses.answered()
        enabled = bool(found["enabled"]) if "enabled" in found else None
        voltage, current = found.get("voltage", math.nan), found.get("current", math.nan)
        return Reading(voltage, current, bool(found.get("limited")), enabled)

    async def read_setting(self) -> Setting:
        """Whether it is on, and its set-point."""

        async def job() -> Setting:
            return Setting(await self._is_on(), await self._ask_set_point(), None)

        return await self._instrument.run(job)

    async def prepare(self, guard: Guard) -> None:
        """Send only the profile's `prepare` lines, without which it may take no command."""
        await self._give(self._commands.orders["prepare"], guard)

    async def write(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the set-point, and check that it was taken."""
        refuse_local_loop(self._connection, local_loop)
        orders = self._commands.orders
        await self._give(orders["command"] + orders["heartbeat"], guard, command)

    async def start(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Each line is checked before the next is sent, so a refused limit leaves it off."""
        refuse_local_loop(self._connection, local_loop)
        orders = self._commands.orders
        lines = orders["prepare"] + orders["command"] + orders["heartbeat"] + orders["start"]
        await self._give(lines, guard, command)

    async def switch_off(self) -> ReadBack:
        is_on, errors = await self._instrument.run(self._send_stop, writes=True, urgent=True)
        if errors and self._commands.select:
            # If it was the choice of channel that failed, another channel has answered.
            is_on, errors = await self._instrument.run(self._send_stop, writes=True)
        if is_on is None and errors:
            raise self._instrument.error(f"the stop was refused: {errors}", RefusedError)
        self._stop_errors = errors
        return self._as_read_back(is_on)

    async def read_back(self) -> ReadBack:
        return self._as_read_back(await self._instrument.run(self._is_on))

    def sever(self) -> None:
        self._instrument.sever()

    def twin(self) -> "Channel":
        return Channel(self._connection, read_only=self._read_only, quantities=self._values)

    async def close(self) -> None:
        """Release the connection, and leave the instrument as it is."""
        self._losses.close()
        await self._instrument.close()

    def _as_read_back(self, is_on: bool | None) -> ReadBack:
        if not is_on:
            return is_on is False
        return self._instrument.error(
            f"the stop was sent, but {self._query('enabled')} shows that it is still on"
            + (self._stop_errors and f" ({self._stop_errors})")
        )

    async def _give(
        self, orders: Iterable[Instruction], guard: Guard, value: float | None = None
    ) -> None:
        values = self._values
        if value is not None:
            values = values | {"value": self._rounded(value)}

        async def job() -> None:
            for order in orders:
                await self._give_one(order, values, guard)

        await self._instrument.run(job, writes=True)

    async def _give_one(
        self, order: Instruction, values: Mapping[str, float], guard: Guard
    ) -> None:
        instrument, line = self._instrument, fill(order.send, values)
        if "?" in line:
            guard()
            await instrument.ask(line, str)
            return
        await instrument.send(line, guard)
        await instrument.require_taken(line)
        if order.read_back:
            name = order.quantities[0]
            sent = round(values[name], decimals_of(order.send, name))
            held, digit = await instrument.ask(order.read_back, _number_and_digit)
            allowed = max(self._commands.resolution, digit, _READ_BACK_TOLERANCE * abs(sent))
            if abs(held - sent) > allowed * (1 + 1e-9):
                raise RefusedError(
                    f"{line} was not taken: {fill(order.read_back, values)} gives {held:g}. Check "
                    "the instrument's range, its limits and its remote mode"
                )

    def _rounded(self, value: float) -> float:
        if not math.isfinite(value) or abs(value) > 1e9:
            raise self._instrument.error(f"{value} is no set-point", RefusedError)
        assert self._commands.command
        decimals = decimals_of(self._commands.command.send, "value")
        lowest, highest = self._limits
        rounded = round(value, decimals)
        step = (rounded < lowest <= value) - (rounded > highest >= value)
        return rounded + step * 10.0**-decimals

    async def _send_stop(self) -> tuple[bool | None, str]:
        """The lines go first, as an instrument whose replies are lost may still obey."""
        instrument, orders = self._instrument, self._commands.orders["stop"]
        for order in orders:
            await instrument.send(fill(order.send, self._values))
        await instrument.get_in_step()
        is_on = await self._is_on()
        try:
            return is_on, "; ".join((await instrument.take_errors())[:3])
        except DeviceError:
            if is_on is not False or self._commands.select:
                raise
            instrument.hang_up()
            return False, ""

    async def _ask_for(self, names: list[str]) -> dict[str, float]:
        """One query for each name, but that fields of one reply are asked for together."""
        queries, found = self._commands.queries, dict[str, float]()

        def parse(asked: str, reply: str) -> None:
            for name in names:
                if (query := queries[name]).query == asked:
                    found[name] = replies.value_of(name, reply, query, self._connection.unit)

        for asked in dict.fromkeys(queries[name].query for name in names):
            await self._instrument.ask(asked, partial(parse, asked))
        if not names:  # it is still asked something, or its loss would go unseen
            await self._ask_set_point()
        return found

    async def _is_on(self) -> bool | None:
        if "enabled" not in self._commands.queries:
            return None
        return bool((await self._ask_for(["enabled"]))["enabled"])

    async def _ask_set_point(self) -> float | None:
        query = self._commands.command and self._commands.command.read_back
        return await self._instrument.ask(query, replies.number) if query else None

    def _query(self, name: str) -> str:
        return fill(self._commands.queries[name].query, self._values)


def _number_and_digit(reply: str) -> tuple[float, float]:
    return replies.number(reply), replies.last_digit(reply)
