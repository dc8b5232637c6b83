"""A test for any supply's driver or profile: does it keep the promises that a node relies on?"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from time import monotonic

from ..configs.errors import GridloopError, InputError
from ..configs.hardware.signals import Reading
from ..configs.microgrid.devices import device_timing
from ..configs.microgrid.grid import Grid, load_grid
from ..drivers.converter import Driver
from ..drivers.device import open_device
from ..drivers.errors import DeviceError

_STEP = 0.05  # of the rated voltage: from the first set-point to the second
_NEAR = 0.3  # of that step: how close a reading or a read-back must come
_POLL = 0.02
_TICKS = 5


def check_driver(
    grid: Grid | str | Path, name: str, *, arm: bool = False, patience: float = 2.0
) -> list[str]:
    """Put one generator's device through its paces, and return the promises that it kept.

    This switches the output on at the rated voltage, for which `arm` is the consent. Nothing else
    may feed its bus. Each change may take `patience` seconds beyond the declared times. Raises
    `GridloopError` at the first broken promise, after it has tried to switch off.
    """
    if not arm:
        raise InputError("check_driver switches the device's output on. Allow that with arm=True.")
    grid = grid if isinstance(grid, Grid) else load_grid(grid, needs_model=False)
    return asyncio.run(_Trial(grid, name, patience).run())


class _BrokenError(Exception):
    """What was seen in place of the promise."""


class _Trial:
    def __init__(self, grid: Grid, name: str, patience: float) -> None:
        self._grid, self._name = grid, name
        limits, rated = grid.limits_of(grid.generator(name)), grid.rating.voltage
        self._first = min(max(rated, limits.command_min), limits.command_max)
        self._second = max(self._first - _STEP * rated, limits.command_min)
        if self._first - self._second < _STEP * rated / 5:
            raise InputError(f"{name}: command_min leaves no room for a step. Lower it.")
        self._near, self._limits = _NEAR * (self._first - self._second), limits
        timing = device_timing(grid, name)
        self._settling = timing.refresh + 5 * timing.response_time
        self._patience = patience
        self._kept: list[str] = []
        self._device: Driver

    async def run(self) -> list[str]:
        self._device = open_device(self._grid, self._name)
        try:
            await self._check_all()
        except BaseException as error:
            outcome = await self._switch_off()
            if isinstance(error, GridloopError):
                raise GridloopError(f"{self._name}: {error}. {outcome}") from None
            raise
        finally:
            await self._device.close()
        return self._kept

    async def _check_all(self) -> None:
        first, second = self._first, self._second
        async with self._promise("a stop is read back, and the voltage falls"):
            await self._stop()
        async with self._promise("a set-point leaves an output off"):
            await self._device.write(second)
            await self._expect_setting(False, second)
        async with self._promise("connecting leaves an output off"):
            await self._reconnect()
            await self._expect_setting(False, second)
        async with self._promise("a start switches on at its set-point"):
            await self._device.start(first, None)
            await self._expect_setting(True, first, self._patience)
            await self._settle(first, lambda: self._device.write(first))
        async with self._promise("the readings follow the set-point, in volts and amperes"):
            before = await self._device.read()
            after = await self._settle(second, lambda: self._device.write(second), before.voltage)
            await self._expect_setting(True, second)
            if not -0.02 * self._limits.over_current <= after.current <= self._limits.over_current:
                raise _BrokenError(f"it reads {after.current:g} A. Check the sign and the scale")
        async with self._promise("a tick's read and write fit the period"):
            began = monotonic()
            for _ in range(_TICKS):
                await self._device.read()
                await self._device.write(second)
            if (tick := (monotonic() - began) / _TICKS) > self._grid.control.period:
                raise _BrokenError(f"they take {tick:.3g} s. Lengthen control.period")
        async with self._promise("closing and connecting leave a live output on"):
            await self._reconnect()
            await self._expect_setting(True, second)
        async with self._promise("a start is harmless on a live output"):
            await self._device.start(second, None)
            await self._expect_setting(True, second)
        async with self._promise("a stop switches a live output off, and may be repeated"):
            await self._stop()
            await self._stop()

    @asynccontextmanager
    async def _promise(self, text: str) -> AsyncIterator[None]:
        try:
            yield
        except (_BrokenError, DeviceError) as error:
            raise GridloopError(f"it does not hold that {text}: {error}") from None
        self._kept.append(text)

    async def _reconnect(self) -> None:
        await self._device.close()
        self._device = open_device(self._grid, self._name)

    async def _stop(self) -> None:
        if not await self._device.stop():
            raise _BrokenError("the driver cannot tell whether the output is off")
        # The driver's own word is not enough, as it may only repeat what it was told.
        await self._until(lambda r: not r.enabled and abs(r.voltage) < self._limits.under_voltage)

    async def _expect_setting(self, enabled: bool, volts: float, patience: float = 0.0) -> None:
        deadline = monotonic() + patience
        while True:
            on, command, _ = await self._device.read_setting()
            if on is enabled and command is not None and abs(command - volts) <= self._near:
                return
            if monotonic() >= deadline:
                raise _BrokenError(
                    f"its setting reads enabled = {on} at {command} V, not {enabled} at {volts:g} V"
                )
            await asyncio.sleep(_POLL)

    async def _settle(
        self, volts: float, feed: Callable[[], Awaitable[None]], before: float | None = None
    ) -> Reading:
        """Wait for the set-point to show. The output's resistance may leave it a little lower."""
        if before is None:
            wanted, near = volts, 2 * _STEP * volts
        else:
            wanted, near = before + volts - self._first, self._near
        # The first level must have come to rest, as the step is measured from it.
        rested = monotonic() + (self._settling if before is None else 0.0)
        return await self._until(
            lambda r: (
                monotonic() >= rested and r.enabled is not False and abs(r.voltage - wanted) <= near
            ),
            feed,
        )

    async def _until(
        self, holds: Callable[[Reading], bool], feed: Callable[[], Awaitable[None]] | None = None
    ) -> Reading:
        deadline = monotonic() + self._settling + self._patience
        while True:
            if feed:
                await feed()  # which also keeps a watchdog from running out
            if holds(reading := await self._device.read()):
                return reading
            if monotonic() > deadline:
                raise _BrokenError(f"it reads {reading.voltage:g} V and {reading.current:g} A")
            await asyncio.sleep(_POLL)

    async def _switch_off(self) -> str:
        try:
            await self._stop()
        except (_BrokenError, DeviceError):
            return "Its output may still be on: switch it off by hand."
        return "Its output is off."
