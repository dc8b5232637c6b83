"""Measures, commands, starts and stops a generator's Modbus converter."""

import logging
import math

from ...configs.hardware.profile import LOCAL_LOOP, MEASURED, STATUS
from ...configs.hardware.registers import RegisterWrite
from ...configs.hardware.request_groups import polled
from ...configs.hardware.signals import LocalLoop, Reading, Setting
from ...configs.microgrid.devices import connections, device_timing, quantities
from ...configs.microgrid.grid import Grid
from ...configs.microgrid.tick_budget import state_delay
from ..errors import BusyError, DeviceError, RefusedError, UnsupportedError, WithdrawnError
from ..output import Guard, ReadBack
from .requests import ModbusRequest, WriteBlock
from .unit import Unit

_NO_FEEDBACK = LocalLoop(0.0, 0.0, 0.0, 0.0)

_Encoded = list[tuple[WriteBlock, bytes]]

_log = logging.getLogger(__name__)


class ModbusOutput:
    """The `Output` for Modbus. Build it inside a running event loop."""

    def __init__(self, grid: Grid, name: str, *, read_only: bool, measures: bool) -> None:
        """Unless it `measures`, its readings hold NaN for the voltage and the current."""
        device, _ = connections(grid, name)
        self._unit = unit = Unit(device, read_only=read_only)
        self._profile = profile = device.profile
        self._grid, self._name, self._read_only = grid, name, read_only
        self._quantities = quantities(grid, name)
        limits = grid.limits_of(grid.generator(name))
        self._limits = (limits.command_min, limits.command_max)
        self._encode_command = unit.cells["command"].encoder(*self._limits)
        self._carries = profile.write_function == 23 and not read_only
        self._beats = 0
        self._range_checked = self._stop_failed = False
        self._carry_error: DeviceError | None = None
        self._carries_lost = 0
        self._deferred: tuple[_Encoded, Guard] | None = None
        """The writes that wait for the next read to carry them, by function 23."""

        self._voltage, self._current = (unit.cells[name] if measures else None for name in MEASURED)
        self._enabled, self._limited = (unit.cells.get(name) for name in STATUS)
        self._has_charge = profile.gives_charge
        self._polls = unit.plan(polled(profile, measures=measures))
        self._switch = self._enabled or unit.cells.get("output")
        self._state_polls = unit.plan([self._switch.name]) if self._switch else []
        self.state_delay = state_delay(device_timing(grid, name))
        self._command_writes = unit.writes_of(["command"])
        self._loop_writes = unit.writes_of(["command", *LOCAL_LOOP])
        self._writes = {w.register: unit.writes_of([w.register])[0] for w in profile.writes}

    async def read(self) -> Reading:
        """This tick's measurement, in volts and amps."""
        if self._deferred:
            await self._poll_with_command(*self._take_deferred())
        else:
            await self._unit.poll(self._polls)
        voltage, current = self._voltage, self._current
        enabled, limited = self._enabled, self._limited
        return Reading(
            voltage.value() if voltage else math.nan,
            current.value() if current else math.nan,
            bool(limited and limited.flag()),
            enabled.flag() if enabled else None,
            self._unit.charge() if self._has_charge else None,
        )

    async def read_setting(self) -> Setting:
        """Whether the output is on, its command in volts, and its local loop."""
        unit = self._unit
        switch = "enabled" if self._enabled else "output"
        await unit.poll(unit.plan([switch, "command", *LOCAL_LOOP]))
        loop = None
        if self._profile.has_local_loop:
            loop = LocalLoop(*(unit.cells[name].value() for name in LOCAL_LOOP))
        command = unit.cells["command"]
        return Setting(unit.is_on(), None if command.is_missing else command.value(), loop)

    async def write(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the command, and the local loop if one is given. This feeds the watchdog.

        With function 23 the next `read` carries the values. If the device refuses them, or two in
        a row are lost, every later write raises that error until one has been carried through.
        """
        unit = self._unit
        if not unit.identified:
            await unit.identify()
        encoded = self._encode(command, local_loop)
        if self._carries:
            # A newer command replaces a waiting one, but a waiting local loop must not be lost.
            if not local_loop and self._deferred and self._deferred[0][-1][0] in self._loop_writes:
                await self._send(*self._take_deferred())
            guard()
            self._deferred = encoded, guard
            if error := self._carry_error:
                raise type(error)(*error.args)
        else:
            for block, data in encoded:
                await unit.ask(block.request(data), False, guard)
        if self._profile.heartbeat:
            await self._beat(guard)

    async def prepare(self, guard: Guard) -> None:
        """Send only the profile's `prepare` writes, without which a device may take no command."""
        await self._unit.identify()
        for write in self._profile.prepare:
            await self._unit.ask(self._request(write), guard=guard)

    async def start(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the set-point, then arm the watchdog and switch on."""
        unit, profile = self._unit, self._profile
        self._deferred, self._stop_failed = None, False
        self._carry_error, self._carries_lost = None, 0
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
        self._warn_of_narrow_range()
        for request in before + set_point:
            await unit.ask(request, guard=guard)
        await self._beat(guard)
        for request in after:
            await unit.ask(request, guard=guard)

    async def switch_off(self) -> ReadBack:
        """Write the safe state. If one write fails, the others are still tried."""
        unit, errors = self._unit, []
        self._deferred = None
        # A dead device gets one attempt out of turn. More would starve the others on its bus.
        urgent = not self._stop_failed
        for write in self._profile.stop:
            try:
                if not unit.identified:
                    await unit.read(unit.reads_of(unit.cells[write.register].sources))
                await unit.ask(self._request(write), urgent)
            except DeviceError as error:
                errors.append(error)
        self._stop_failed = bool(errors)
        if errors:
            raise errors[0]
        return await self.read_back()

    async def read_back(self) -> ReadBack:
        """Look at the state register, or else at the switch itself."""
        if self._switch is None:
            return False
        try:
            await self._unit.read(self._state_polls)
        except UnsupportedError:
            return False
        except BusyError as error:
            return error
        is_on = self._unit.is_on()
        # A stop that only lowers the set-point leaves the output on, and is no worse for it.
        if is_on and any(write.register != "command" for write in self._profile.stop):
            return self._unit.error(
                f"the device took the stop, but its register {self._switch.name!r} shows that the "
                "output is still on"
            )
        return is_on is False

    def sever(self) -> None:
        self._unit.sever()

    def twin(self) -> "ModbusOutput":
        return ModbusOutput(self._grid, self._name, read_only=self._read_only, measures=False)

    async def close(self) -> None:
        self._deferred = None
        await self._unit.close()

    def _warn_of_narrow_range(self) -> None:
        """Say once that the limits allow commands which the device cannot take."""
        if self._range_checked:
            return
        self._range_checked = True
        for key, volts in zip(("command_min", "command_max"), self._limits, strict=True):
            try:
                self._unit.cells["command"].encode(volts, *self._limits)
            except ValueError as error:
                _log.warning(
                    "%s: %s = %s. A lasting command outside that range trips the node. Narrow "
                    "the limits in the grid file.",
                    self._unit.connection,
                    key,
                    error,
                )

    def _encode(self, command: float, local_loop: LocalLoop | None) -> _Encoded:
        cells = self._unit.cells
        try:
            data = self._encode_command(command)
            if local_loop is None:
                return [(self._command_writes[0], data)]
            if not self._profile.has_local_loop:
                raise ValueError('it has no gain registers. Design with local_loop = "node"')
            parts = {"command": data} | {
                name: cells[name].encode(value)
                for name, value in zip(LOCAL_LOOP, local_loop, strict=True)
            }
        except ValueError as error:
            raise self._unit.error(error, RefusedError) from None
        return [
            (block, b"".join([parts[cell.name] for cell in block.cells]))
            for block in self._loop_writes
        ]

    def _request(self, write: RegisterWrite) -> ModbusRequest:
        cell, value = self._unit.cells[write.register], write.value
        if value == "counter":
            data = cell.pack(self._beats % (int(min(cell.highest, 0xFFFF)) + 1))
        elif value == "toggle":
            data = cell.pack(self._beats % 2)
        else:
            try:
                data = cell.encode(self._quantities[value] if isinstance(value, str) else value)
            except ValueError as error:
                raise self._unit.error(error, RefusedError) from None
        return self._writes[write.register].request(data)

    async def _beat(self, guard: Guard) -> None:
        self._beats += 1
        for write in self._profile.heartbeat:
            await self._unit.ask(self._request(write), guard=guard)

    def _take_deferred(self) -> tuple[_Encoded, Guard]:
        deferred, self._deferred = self._deferred, None
        assert deferred
        return deferred

    async def _send(self, encoded: _Encoded, guard: Guard) -> None:
        for block, data in encoded:
            await self._unit.ask(block.request(data), guard=guard)

    async def _poll_with_command(self, waiting: _Encoded, guard: Guard) -> None:
        """The tick's reads, the first with the waiting command on it if function 23 can do that."""
        unit, polls, first = self._unit, self._polls, None
        if polls[0].table == "holding":
            block, data = waiting.pop()
            first = block.request_with(polls[0], data)
        try:
            await self._send(waiting, guard)
            await unit.poll(polls, first, guard)
        except WithdrawnError:
            await unit.poll(polls)
        except RefusedError as error:
            # If the reads pass by themselves, it was the command that the device refused.
            await unit.read(polls)
            self._carry_error = error
        except DeviceError as error:
            self._carries_lost += 1
            if self._carries_lost > 1:
                self._carry_error = error
            raise
        else:
            self._carry_error, self._carries_lost = None, 0
