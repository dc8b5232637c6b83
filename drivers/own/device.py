"""Keeps the rules of every gridloop driver round one that the user wrote."""

import asyncio
import logging
import math
from collections.abc import Callable
from numbers import Real
from time import monotonic

from ...configs.hardware.signals import LocalLoop, Reading, Setting
from ...configs.hardware.wiring import Connection
from ...configs.microgrid.tick_budget import state_delay
from ..converter import Meter, with_meter
from ..errors import DeviceError, RefusedError, SilenceError, WithdrawnError
from ..loss_log import LossLog
from .base import DriverSetup, OwnDriver
from .worker import Worker

_STATE_POLL = 0.05

_log = logging.getLogger(__name__)


class OwnDevice:
    """The `Driver` or `Meter` for a user's class. Build it inside a running event loop.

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
        meter: Meter | None = None,
    ) -> None:
        self._driver, self._setup, self._connection = driver, setup, connection
        self._read_only, self._meter = read_only, meter
        self._worker, self._spare = Worker(driver, setup), Worker(driver, setup)
        self._busy = asyncio.Lock()
        self._state_delay = state_delay(connection.timing)
        self._losses = LossLog(_log, connection)
        self._stops = 0
        self._abandoned = self._stayed_on = False

    async def read(self) -> Reading:
        """This tick's measurement, in volts and amps."""
        try:
            reading = self._sound_reading(await self._call("read"))
        except DeviceError as error:
            self._losses.lost(error)
            raise
        self._losses.answered()
        return await with_meter(reading, self._meter)

    async def read_setting(self) -> Setting:
        """Whether the output is on, and its set-point."""
        return self._sound_setting(await self._call("read_setting"))

    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set the set-point."""
        await self._write(command, local_loop, self._guard())

    async def start(self, command: float, local_loop: LocalLoop | None) -> None:
        """Set the set-point, then switch on, unless it is cancelled or a stop comes first."""
        guard, self._stayed_on = self._guard(), False
        await self._write(command, local_loop, guard)
        await self._call("switch_on", guard=guard)

    async def prepare(self) -> None:
        """A user's driver has no such step."""

    async def stop(self) -> bool:
        """Switch off. True if it then reads as off, and False if the driver can't tell."""
        self._stops += 1
        self._require_writable()
        await self._call("switch_off", to_stop=True)
        if self._worker.is_busy and self._worker.method == "switch_on":
            raise self._error("it was switched off, but an earlier switch_on() may yet act")
        # An output that is known to be stuck must not hold up every tick.
        deadline = monotonic() + (0.0 if self._stayed_on else self._state_delay)
        while is_on := self._sound_setting(await self._call("read_setting", to_stop=True)).enabled:
            if monotonic() >= deadline:
                self._stayed_on = True
                raise self._error("switch_off() returned, but read_setting() says it is still on")
            await asyncio.sleep(_STATE_POLL)
        self._stayed_on = False
        return is_on is False

    def stop_from_thread(self) -> bool:
        """Do as `stop` does from another thread, while this device's event loop is stuck."""
        self.sever()

        async def stop_afresh() -> bool:
            twin = OwnDevice(self._driver, self._setup, self._connection, read_only=self._read_only)
            twin._worker = self._worker  # its thread runs on, and may hold the only connection
            return await twin.stop()

        return asyncio.run(stop_afresh())

    def sever(self) -> None:
        """Make no more calls, but to stop."""
        self._abandoned = True

    async def close(self) -> None:
        """Close the driver, and leave the output as it is."""
        self._losses.close()
        async with self._busy:
            await self._worker.close()
            await self._spare.close()
        if self._meter:
            await self._meter.close()

    async def _write(
        self, command: float, local_loop: LocalLoop | None, guard: Callable[[], None]
    ) -> None:
        if local_loop:
            raise self._error('it cannot run a gain. Design with local_loop = "node"', RefusedError)
        if not math.isfinite(command):
            raise self._error(f"{command} is no set-point", RefusedError)
        await self._call("write", command, guard=guard)

    async def _call(
        self,
        method: str,
        *arguments: float,
        guard: Callable[[], None] = lambda: None,
        to_stop: bool = False,
    ) -> object:
        async with self._busy:
            try:
                for worker in (self._worker, self._spare)[: 1 + to_stop]:
                    if await worker.is_free():
                        guard()
                        if self._abandoned and not to_stop:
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

    def _guard(self) -> Callable[[], None]:
        """Keeps back the writes of a call that begins now, once a stop has overtaken it."""
        self._require_writable()
        stops = self._stops

        def guard() -> None:
            if stops != self._stops:
                raise WithdrawnError("a stop overtook this write, so it was not sent")

        return guard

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


class OwnLoad:
    """The `ElectronicLoad` for a user's class."""

    def __init__(self, device: OwnDevice) -> None:
        self._device = device
        self.read, self.read_setting = device.read, device.read_setting
        self.stop, self.close = device.stop, device.close

    async def write(self, current: float) -> None:
        """Set the amperes that it draws."""
        await self._device.write(current)

    async def start(self, current: float) -> None:
        """Set the amperes, then switch on."""
        await self._device.start(current, None)


def _is_flag(value: object) -> bool:
    """Text such as "0" or "OFF" is none, as Python would take it for true."""
    return value is None or isinstance(value, int) or value in (False, True)


def _flag(value: object) -> bool | None:
    return None if value is None else bool(value)
