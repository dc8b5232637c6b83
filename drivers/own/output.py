"""Bounds the waits of a driver that the user wrote, and checks what it returns."""

import asyncio
import logging
import math
from numbers import Real

from ...configs.hardware.signals import LocalLoop, Reading, Setting
from ...configs.hardware.wiring import Connection
from ...configs.microgrid.tick_budget import state_delay
from ..errors import DeviceError, RefusedError, SilenceError, WithdrawnError
from ..loss_log import LossLog
from ..output import Guard, ReadBack, refuse_local_loop
from .base import DriverSetup, OwnDriver
from .worker import Worker

_log = logging.getLogger(__name__)


class OwnOutput:
    """The `Output` or `Meter` for a user's class. Build it inside a running event loop.

    Every wait is bounded, whatever the class does. While a call is stuck in it, only a stop goes
    through, by a second instance.
    """

    def __init__(
        self,
        driver: type[OwnDriver],
        setup: DriverSetup,
        connection: Connection,
        *,
        read_only: bool,
        worker: Worker | None = None,
    ) -> None:
        """A `worker` that is given stays its owner's to close."""
        self._driver, self._setup, self._connection = driver, setup, connection
        self._read_only, self._owns_worker = read_only, worker is None
        self._worker, self._spare = worker or Worker(driver, setup), Worker(driver, setup)
        self._busy = asyncio.Lock()
        self.state_delay = state_delay(connection.timing)
        self._losses = LossLog(_log, connection)
        self._severed = False

    async def read(self) -> Reading:
        """This tick's measurement, in volts and amps."""
        try:
            reading = self._sound_reading(await self._call("read"))
        except DeviceError as error:
            self._losses.lost(error)
            raise
        self._losses.answered()
        return reading

    async def read_setting(self) -> Setting:
        """Whether the output is on, and its set-point."""
        return self._sound_setting(await self._call("read_setting"))

    async def prepare(self, guard: Guard) -> None:
        """A user's driver has no such step."""

    async def write(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        self._require_writable()
        refuse_local_loop(self._connection, local_loop)
        if not math.isfinite(command):
            raise self._error(f"{command} is no set-point", RefusedError)
        await self._call("write", command, guard=guard)

    async def start(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        await self.write(command, local_loop, guard)
        await self._call("switch_on", guard=guard)

    async def switch_off(self) -> ReadBack:
        self._require_writable()
        await self._call("switch_off", to_stop=True)
        if self._worker.is_busy and self._worker.method == "switch_on":
            raise self._error("it was switched off, but an earlier switch_on() may yet act")
        return await self.read_back()

    async def read_back(self) -> ReadBack:
        if is_on := self._sound_setting(await self._call("read_setting", to_stop=True)).enabled:
            return self._error("switch_off() returned, but read_setting() says it is still on")
        return is_on is False

    def sever(self) -> None:
        """Make no more calls, but to stop."""
        self._severed = True

    def twin(self) -> "OwnOutput":
        """It shares the worker, whose thread runs on and may hold the only connection."""
        return OwnOutput(
            self._driver,
            self._setup,
            self._connection,
            read_only=self._read_only,
            worker=self._worker,
        )

    async def close(self) -> None:
        """Close the driver, and leave the output as it is."""
        self._losses.close()
        async with self._busy:
            if self._owns_worker:
                await self._worker.close()
            await self._spare.close()

    async def _call(
        self,
        method: str,
        *arguments: float,
        guard: Guard = lambda: None,
        to_stop: bool = False,
    ) -> object:
        async with self._busy:
            try:
                for worker in (self._worker, self._spare)[: 1 + to_stop]:
                    if await worker.is_free():
                        guard()
                        if self._severed and not to_stop:
                            raise WithdrawnError("the device was given up, and only takes a stop")
                        return await worker.call(method, *arguments)
                raise DeviceError(
                    f"{self._worker.method}() has still not returned. Give the driver's own waits "
                    "a timeout"
                )
            except DeviceError as error:
                # A user's own subclass may take other arguments, so it is not raised again.
                kinds = (RefusedError, WithdrawnError, SilenceError, DeviceError)
                kind = next(kind for kind in kinds if isinstance(error, kind))
                raise self._error(error, kind) from None

    def _require_writable(self) -> None:
        if self._read_only:
            raise self._error("opened read-only, so nothing is written")

    def _sound_reading(self, value: object) -> Reading:
        if isinstance(value, Reading):
            voltage, current, limited, enabled, charge = value
            charged = charge is None or (isinstance(charge, Real) and 0 <= charge <= 1)
            numbers = isinstance(voltage, Real) and isinstance(current, Real)
            if numbers and charged and _is_flag(limited) and _is_flag(enabled):
                charge = None if charge is None else float(charge)
                return Reading(
                    float(voltage), float(current), bool(limited), _flag(enabled), charge
                )
        raise self._error(f"read() gave {value!r:.160}, not a Reading of numbers and flags")

    def _sound_setting(self, value: object) -> Setting:
        if isinstance(value, Setting) and _is_flag(value.enabled):
            if (command := value.command) is None:
                return Setting(_flag(value.enabled), None, None)
            if isinstance(command, Real) and math.isfinite(command):
                return Setting(_flag(value.enabled), float(command), None)
        raise self._error(f"read_setting() gave {value!r:.160}, not a Setting of a flag and volts")

    def _error(self, problem: object, kind: type[DeviceError] = DeviceError) -> DeviceError:
        return kind(f"{self._connection}: {problem}")


def _is_flag(value: object) -> bool:
    """Text such as "0" or "OFF" is none, as Python would take it for true."""
    return value is None or isinstance(value, int) or value in (False, True)


def _flag(value: object) -> bool | None:
    return None if value is None else bool(value)
