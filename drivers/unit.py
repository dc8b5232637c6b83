"""One Modbus device, addressed by the register names of its profile."""

import asyncio
import logging
from collections.abc import Iterable
from time import monotonic

from ..configs.request_groups import with_scales
from ..configs.wiring import Connection
from .bounded_log import BoundedLog
from .codec import Cell, cells_of
from .requests import DeviceError, Guard, ReadBlock, Request, plan_reads
from .rtu import RtuBus
from .tcp import TcpBus

_log = logging.getLogger(__name__)


class Unit:
    def __init__(self, connection: Connection, *, read_only: bool) -> None:
        self.connection, self.profile = connection, connection.profile
        self.cells = cells_of(self.profile, connection.endpoint.address_offset)
        self._read_only = read_only
        self._bus = (TcpBus if connection.endpoint.transport == "tcp" else RtuBus)(connection)
        self._busy = asyncio.Lock()
        self._ready_at = 0.0
        self._identified = False
        self._lost = False
        self._losses = BoundedLog(_log)

        cells = self.cells.values()
        sources = [source for cell in cells for source in cell.sources.values()]
        self._identity = plan_reads(
            [
                *(cell for cell in cells if cell.register.expect),
                *(cell for cell in sources if cell.register.constant),
                *self.sources_of(self.profile.written),
            ],
            self.profile,
        )

    def sources_of(self, names: Iterable[str]) -> list[Cell]:
        return [source for name in names for source in self.cells[name].sources.values()]

    def plan(self, names: Iterable[str]) -> list[ReadBlock]:
        """The reads for those of `names` that the profile has, and for what scales them."""
        return plan_reads(
            map(self.cells.__getitem__, with_scales(self.profile, names)), self.profile
        )

    def is_on(self) -> bool | None:
        """The output's state as last read; None where the profile can't tell."""
        if status := self.cells.get("enabled"):
            return bool(status.value())
        switch = self.cells.get("output")
        return switch.value() != self.profile.output_off if switch else None

    @property
    def identified(self) -> bool:
        """Whether `identify` has passed since the device was last out of reach."""
        return self._identified and (self._bus.connected or not self._identity)

    async def identify(self) -> None:
        """Read what doesn't change, and check that this is the profile's model of device."""
        await self.read(self._identity)
        for cell in self.cells.values():
            if problem := cell.mismatch():
                raise self.error(problem)
        self._identified = True

    async def read(self, blocks: list[ReadBlock]) -> None:
        for block in blocks:
            block.load(await self.ask(block.request))

    async def poll(
        self, blocks: list[ReadBlock], first: Request | None = None, guard: Guard | None = None
    ) -> None:
        """A tick's reads, which log the device's loss and return.

        `first` replaces the first block's request, if its `guard` lets it go.
        """
        if self._identified and not self._bus.connected:
            self._note_loss(self.error("the device closed the connection"))
        try:
            if not self.identified:
                await self.identify()
            for block in blocks:
                block.load(await self.ask(first or block.request, False, guard))
                first = guard = None
        except DeviceError as error:
            self._note_loss(error)
            raise
        if self._lost:
            self._lost = False
            self._losses.log(logging.WARNING, f"{self.connection}: answers again")
        self._losses.flush()

    async def ask(
        self, request: Request, urgent: bool = False, guard: Guard | None = None
    ) -> bytes:
        """Send the request once, and return its reply."""
        if self._read_only and request.writes:
            raise self.error("opened read-only, so nothing is written")
        gap = self.profile.gap
        await self._busy.acquire()
        try:
            while gap and (early := self._ready_at - monotonic()) > 0:  # noqa: ASYNC110
                await asyncio.sleep(max(early, 0.001))
            reply = await self._bus.exchange(request, urgent, guard)
            if len(reply) != request.reply_size or not reply.startswith(request.reply_head):
                raise request.error(reply)
            return reply
        except DeviceError as error:
            self._identified = False
            raise type(error)(f"{self.connection}: {error}") from None
        finally:
            if gap:
                self._ready_at = monotonic() + gap
            self._busy.release()

    async def close(self) -> None:
        self._identified = False
        self._losses.flush(force=True)
        await self._bus.close()

    def error(self, problem: object) -> DeviceError:
        return DeviceError(f"{self.connection}: {problem}")

    def _note_loss(self, error: DeviceError) -> None:
        if not self._lost:
            self._lost = True
            self._losses.log(logging.WARNING, str(error))
        self._losses.flush()
