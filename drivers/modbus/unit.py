"""One Modbus device, addressed by the register names of its profile."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress

from ...configs.hardware.request_groups import group_reads, group_writes, identifying, with_scales
from ...configs.hardware.wiring import Connection
from ..errors import DeviceError, TurnedAwayError, WithdrawnError
from ..loss_log import LossLog
from ..output import Guard
from .codec import Cell, cells_of
from .gap import Gap
from .requests import RECONNECT_PAUSES, ModbusBus, ModbusRequest, ReadBlock, WriteBlock
from .rtu import RtuBus
from .shared_server import SharedServer
from .tcp import TcpBus

_log = logging.getLogger(__name__)


class Unit:
    """Sends one request at a time, keeps the profile's gap, and checks every reply."""

    def __init__(self, connection: Connection, *, read_only: bool) -> None:
        self.connection, self.profile = connection, connection.profile
        self.cells = cells_of(self.profile, connection.endpoint.address_offset)
        self._has_sentinels = any(map(self.profile.has_sentinel, self.profile.registers))
        self._read_only = read_only
        self._bus = _bus_of(connection)
        self._busy = asyncio.Lock()
        self._pending = 0
        """How many requests hold `_busy` or wait for it."""
        self._reading, self._is_new = False, True
        self._gap = Gap(connection) if self.profile.gap else None
        self._identified = False
        self._losses = LossLog(_log, connection)
        self._charge = self.cells["charge"] if self.profile.gives_charge else None
        self._identity = self.reads_of(identifying(self.profile))

    def reads_of(self, names: Iterable[str]) -> list[ReadBlock]:
        """The fewest requests that the profile allows for reading those registers."""
        groups = group_reads(self.profile, names)
        return [ReadBlock([self.cells[name] for name in group.names]) for group in groups]

    def writes_of(self, names: Iterable[str]) -> list[WriteBlock]:
        """One request for each run of adjoining registers, the command's last."""
        groups = group_writes(self.profile, names)
        return [WriteBlock([self.cells[n] for n in group.names], self.profile) for group in groups]

    def plan(self, names: Iterable[str]) -> list[ReadBlock]:
        """The reads for those of `names` that the profile has, and for what scales them."""
        return self.reads_of(with_scales(self.profile, names))

    def is_on(self) -> bool | None:
        """The output's state as last read; None where the profile or the device can't tell."""
        if status := self.cells.get("enabled"):
            return status.flag()
        switch = self.cells.get("output")
        if switch is None or switch.flag() is None:
            return None
        return switch.value() != self.profile.output_off

    def charge(self) -> float | None:
        """The battery's state of charge as last read; None without a usable one."""
        charge = self._charge and self._charge.value()
        # A scale such as 0.001 can round a full battery to just over 1.
        return min(charge, 1.0) if charge is not None and 0 <= charge <= 1 + 1e-9 else None

    @property
    def identified(self) -> bool:
        """Whether `identify` has passed since the device was last out of reach."""
        return self._identified and (not self._identity or self._bus.connected)

    async def identify(self) -> None:
        """Read what doesn't change, and check that this is the profile's model of device."""
        await self.read(self._identity)
        self._require_sound(cell for cell in self.cells.values() if cell.register.expect)
        self._identified = True

    async def read(self, blocks: list[ReadBlock]) -> None:
        """Read the blocks into their cells."""
        for block in blocks:
            block.load(await self.ask(block.request))

    async def poll(
        self,
        blocks: list[ReadBlock],
        first: ModbusRequest | None = None,
        guard: Guard | None = None,
    ) -> None:
        """A tick's reads, which log the device's loss and return.

        `first` replaces the first block's request, if its `guard` lets it go.
        """
        known = self._identified and self._bus.connected
        if self._identified and not known:
            self._losses.lost(self.error("the device closed the connection"))
        try:
            if not (known or self.identified):
                await self.identify()
            for block in blocks:
                block.load(await self.ask(first or block.request, False, guard))
                first = guard = None
            if self._has_sentinels:
                self._require_sound(cell for block in blocks for cell in block.cells)
        except DeviceError as error:
            if not isinstance(error, WithdrawnError):
                self._losses.lost(error)
            raise
        if not self._losses.is_settled:
            self._losses.answered()

    async def ask(
        self, request: ModbusRequest, urgent: bool = False, guard: Guard | None = None
    ) -> bytes:
        """Send the request, and return its reply. A first read is repeated if it is turned away.

        An `urgent` one does not wait long for a read that is stuck. Overtaking a write is never
        safe, as the device may yet carry it out.
        """
        if self._read_only and request.writes:
            raise self.error("opened read-only, so nothing is written")
        try:
            is_free = not (self._pending or self._gap)
            reply = self._bus.exchange_at_once(request, guard) if is_free else None
            return reply or await self._ask_in_turn(request, urgent, guard)
        except DeviceError as error:
            self._identified = False
            raise self.error(error, type(error)) from None

    def sever(self) -> None:
        """Free the device's connection from another thread, while the event loop is stuck."""
        self._bus.sever()

    async def close(self) -> None:
        """Release the connection, once the profile's gap has passed."""
        self._identified = False
        self._losses.close()
        await self._bus.close()
        if self._gap:
            await self._gap.close()

    def error(self, problem: object, kind: type[DeviceError] = DeviceError) -> DeviceError:
        """An error that names this device's address and unit id."""
        return kind(f"{self.connection}: {problem}")

    async def _ask_in_turn(
        self, request: ModbusRequest, urgent: bool, guard: Guard | None
    ) -> bytes:
        if urgent and self._reading:
            self._bus.hurry()
        self._pending += 1
        try:
            async with self._busy:
                try:
                    if self._gap:
                        await self._gap.wait()
                    self._reading = not request.writes
                    exchange = self._first_exchange if self._is_new else self._bus.exchange
                    reply = await exchange(request, urgent, guard)
                finally:
                    self._reading = False
                    if self._gap:
                        self._gap.begin()
        finally:
            self._pending -= 1
        if len(reply) != request.reply_size or not reply.startswith(request.reply_head):
            raise request.error(reply)
        return reply

    async def _first_exchange(
        self, request: ModbusRequest, urgent: bool, guard: Guard | None
    ) -> bytes:
        """A device with one connection frees it only a moment after its last client has left."""
        self._is_new = False
        for pause in () if request.writes else RECONNECT_PAUSES:
            with suppress(TurnedAwayError):
                return await self._bus.exchange(request, urgent, guard)
            await asyncio.sleep(pause)
        return await self._bus.exchange(request, urgent, guard)

    def _require_sound(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            if problem := cell.mismatch():
                raise self.error(problem)


def _bus_of(connection: Connection) -> ModbusBus:
    endpoint = connection.endpoint
    bus = RtuBus(connection) if endpoint.protocol == "modbus-rtu" else TcpBus(connection)
    return SharedServer(connection, bus) if connection.shared and endpoint.wire == "tcp" else bus
