"""A generator's converter, and its meter if it has one, as a node uses them."""

from ..configs.devices import connections, quantities
from ..configs.grid import Grid
from ..configs.profile import LOCAL_LOOP, MEASURED, STATUS
from ..configs.registers import Write
from ..configs.signals import LocalLoop, Reading, Setting
from .requests import DeviceError, Request, WriteBlock, plan_reads, plan_writes
from .unit import Unit

__all__ = ["Device", "DeviceError"]

_NO_FEEDBACK = LocalLoop(0.0, 0.0, 0.0, 0.0)

_Encoded = list[tuple[WriteBlock, bytes]]


class Device:
    """Build it inside a running event loop. Every failure is a `DeviceError`.

    It connects when asked for something, and again after any failure. Every wait is bounded, and
    no request is ever repeated: by then a command would be stale.
    """

    def __init__(self, grid: Grid, name: str, *, read_only: bool = False) -> None:
        device, meter = connections(grid, name)
        self._unit = unit = Unit(device, read_only=read_only)
        self._meter = meter and Unit(meter, read_only=True)
        self._profile = profile = device.profile
        self._read_only = read_only
        self._quantities = quantities(grid, name)
        limits = grid.limits_of(grid.generator(name))
        self._limits = (limits.command_min, limits.command_max)
        self._beats = 0
        self._stop_failed = False
        self._deferred: _Encoded = []

        measuring = self._meter or unit
        self._voltage, self._current = (measuring.cells[name] for name in MEASURED)
        self._enabled, self._limited = (unit.cells.get(name) for name in STATUS)
        scales = [
            cell.name for cell in unit.sources_of(profile.written) if not cell.register.constant
        ]
        self._polls = unit.plan([*(() if meter else MEASURED), *STATUS, *scales])
        # A converter with nothing to report is still asked, or its loss would go unseen.
        self._polls = self._polls or plan_reads([unit.cells["command"]], profile)
        self._meter_polls = self._meter.plan(MEASURED) if self._meter else []
        self._command_writes = plan_writes([unit.cells["command"]], profile)
        loop_cells = [unit.cells[name] for name in ("command", *LOCAL_LOOP) if name in unit.cells]
        self._loop_writes = plan_writes(loop_cells, profile)
        self._writes = {
            write.register: WriteBlock([unit.cells[write.register]], profile)
            for write in profile.writes
        }

    async def read(self) -> Reading:
        await self._unit.poll(self._polls, await self._carry() if self._deferred else None)
        if self._meter:
            await self._meter.poll(self._meter_polls)
        enabled, limited = self._enabled, self._limited
        return Reading(
            self._voltage.value(),
            self._current.value(),
            bool(limited and limited.value()),
            bool(enabled.value()) if enabled else None,
        )

    async def read_setting(self) -> Setting:
        unit = self._unit
        switch = "enabled" if self._enabled else "output"
        await unit.poll(unit.plan([switch, "command", *LOCAL_LOOP]))
        loop = None
        if self._profile.has_local_loop:
            loop = LocalLoop(*(unit.cells[name].value() for name in LOCAL_LOOP))
        return Setting(unit.is_on(), unit.cells["command"].value(), loop)

    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set the command, and the local loop if one is given. This feeds the watchdog.

        With function 23 the next `read` carries the values.
        """
        unit = self._unit
        if not unit.identified:
            await unit.identify()
        encoded = self._encode(command, local_loop)
        if self._profile.write_function == 23 and not self._read_only:
            # A newer command replaces a waiting one, but a waiting local loop must not be lost.
            if not local_loop and self._deferred and self._deferred[-1][0] in self._loop_writes:
                await self._send(self._take_deferred())
            self._deferred = encoded
        else:
            await self._send(encoded)
        if self._profile.heartbeat:
            await self._beat()

    async def start(self, command: float, local_loop: LocalLoop | None) -> None:
        """Set the set-point, then arm the watchdog and switch on. Harmless on a live converter."""
        unit, profile = self._unit, self._profile
        self._deferred, self._stop_failed = [], False
        await unit.identify()
        if profile.has_local_loop:
            # Gains left by an earlier design must not stay in force.
            local_loop = local_loop or _NO_FEEDBACK
        # Nothing is sent until everything is known to fit, the stop writes included.
        before = [self._request(write) for write in profile.prepare]
        set_point = [block.request(data) for block, data in self._encode(command, local_loop)]
        after = [self._request(write) for write in profile.start]
        for write in profile.stop:
            self._request(write)
        for request in before + set_point:
            await unit.ask(request)
        await self._beat()
        for request in after:
            await unit.ask(request)

    async def stop(self) -> None:
        """Write the safe state. Every write is tried; the first failure is raised at the end."""
        unit, errors = self._unit, []
        self._deferred = []
        # A dead device gets one attempt out of turn. More would starve the others on its bus.
        urgent = not self._stop_failed
        for write in self._profile.stop:
            try:
                if not unit.identified:
                    await unit.read(plan_reads(unit.sources_of([write.register]), self._profile))
                await unit.ask(self._request(write), urgent)
            except DeviceError as error:
                errors.append(error)
        self._stop_failed = bool(errors)
        if errors:
            raise errors[0]

    async def close(self) -> None:
        self._deferred = []
        await self._unit.close()
        if self._meter:
            await self._meter.close()

    def _encode(self, command: float, local_loop: LocalLoop | None) -> _Encoded:
        cells = self._unit.cells
        try:
            data = cells["command"].encode(command, *self._limits)
            if local_loop is None:
                return [(self._command_writes[0], data)]
            if not self._profile.has_local_loop:
                raise ValueError('it has no gain registers. Design with local_loop = "node"')
            parts = {"command": data} | {
                name: cells[name].encode(value)
                for name, value in zip(LOCAL_LOOP, local_loop, strict=True)
            }
        except ValueError as error:
            raise self._unit.error(error) from None
        return [
            (block, b"".join([parts[cell.name] for cell in block.cells]))
            for block in self._loop_writes
        ]

    def _request(self, write: Write) -> Request:
        cell, value = self._unit.cells[write.register], write.value
        if value == "counter":
            data = cell.pack(self._beats % (int(min(cell.highest, 0xFFFF)) + 1))
        elif value == "toggle":
            data = cell.pack(self._beats % 2)
        else:
            try:
                data = cell.encode(self._quantities[value] if isinstance(value, str) else value)
            except ValueError as error:
                raise self._unit.error(error) from None
        return self._writes[write.register].request(data)

    async def _beat(self) -> None:
        self._beats += 1
        for write in self._profile.heartbeat:
            await self._unit.ask(self._request(write))

    def _take_deferred(self) -> _Encoded:
        deferred, self._deferred = self._deferred, []
        return deferred

    async def _send(self, encoded: _Encoded) -> None:
        for block, data in encoded:
            await self._unit.ask(block.request(data))

    async def _carry(self) -> Request | None:
        """The tick's first read with the waiting command on it, if function 23 can read that."""
        waiting = self._take_deferred()
        if self._polls[0].table != "holding":
            await self._send(waiting)
            return None
        block, data = waiting.pop()
        await self._send(waiting)
        return block.request_with(self._polls[0], data)
