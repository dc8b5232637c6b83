"""Moves a live converter's set-point within its slew limit, and puts it back."""

import asyncio
import math

from ...configs.errors import GridloopError
from ...configs.microgrid.devices import connections
from ...configs.microgrid.grid import Grid
from ...drivers.errors import DeviceError, RefusedError
from .watch import WatchedGenerator, now

_RESTORE_TIME = 15.0  # seconds for which a set-point that won't go back is tried again
_CHECK_INTERVAL = 0.5  # seconds between read-backs, each of which takes the place of a reading


class StepError(GridloopError):
    """One generator's step was refused, or ended early."""


class AllStepsEndedError(GridloopError):
    """Something has happened after which no generator may be stepped."""


class SetPoint:
    """Writes nothing but the command, its heartbeat, and what the profile must prepare."""

    def __init__(self, grid: Grid, watched: WatchedGenerator, original: float) -> None:
        self.original = self._command = self._lowest = self._highest = original
        self.count = max(watched.count("command"), 1e-6 * grid.rating.voltage)
        """The least change that the device can hold, in volts."""
        self.prepared = False
        """Whether the profile's `prepare` writes were needed."""
        self._watched, self._device = watched, watched.device
        self._profile = connections(grid, watched.name)[0].profile
        self._moved = self._checked = -math.inf
        self._confirmed = True

    async def move(self, offset: float) -> tuple[float, float]:
        """Go to `offset` volts from the original. Returns when the write began and ended."""
        # Without a switch, the set-point is what stops the device: a write must not undo a stop.
        await self.check(_CHECK_INTERVAL if "output" in self._profile.names else 0.0)
        return await self._watched.ask(lambda: self._write(self.original + offset))

    async def check(self, interval: float = _CHECK_INTERVAL) -> None:
        """Raise unless the device holds what was written. Reads at most once in `interval` s."""
        if now() - self._checked < interval:
            return
        found = await self._watched.ask(self._read_back)
        self._checked = now()
        if self._equals(found, self._command):
            self._confirmed = True
        elif self._confirmed or not self._is_ours(found):
            raise AllStepsEndedError(
                f"something else moved the set-point of {self._watched.name} to {found:.5g} V. Is "
                "its node running? End the nodes, and switch the converters on by hand."
            )
        elif now() - self._moved > 0.8 * self._watched.patience:
            raise StepError(
                f"its set-point reads {found:.5g} V after {self._command:.5g} V was written. The "
                "device ignores or limits it, or a running node writes over it."
            )

    async def restore(self) -> str | None:
        """Put the original back, and read it back. Returns what is wrong if that failed.

        A value that something else has set is left, as it may be a stop.
        """
        if self._lowest == self._highest:
            return None
        deadline, problem, written = now() + _RESTORE_TIME, "", False
        while now() < deadline:
            try:
                found = await self._read_back()
                if not self._is_ours(found):
                    problem = f"something else has set it to {found:.5g} V, which was left"
                    break
                if written and self._equals(found, self.original):
                    return None
                problem = f"it reads {found:.5g} V"
                try:
                    await self._write(self.original)
                except RefusedError:
                    if self._equals(found, self.original):
                        return None  # it never took a step either
                    raise
                written = True
            except DeviceError as error:
                problem = str(error)
            await asyncio.sleep(0.05)
        return (
            f"THE SET-POINT OF {self._watched.name} WAS NOT PUT BACK: {problem}. It was "
            f"{self.original:.5g} V. Check it at the device's panel."
        )

    async def _write(self, volts: float) -> tuple[float, float]:
        slewed = self._moved + abs(volts - self._command) / self._watched.limits.slew
        await asyncio.sleep(max(slewed - now(), 0.0))
        # A write whose reply is lost may still have acted.
        self._lowest, self._highest = min(self._lowest, volts), max(self._highest, volts)
        self._confirmed, began = False, now()
        try:
            await self._device.write(volts)
            if self._profile.command_lag:
                await self._device.read()  # which carries it
                await self._device.write(volts)  # which raises if the device refused it
        except RefusedError:
            if (self._profile.scpi or self._profile).prepare and not self.prepared:
                self.prepared = True
                await self._device.prepare()
            raise
        self._command, self._moved = volts, now()
        return began, self._moved

    async def _read_back(self) -> float:
        command = (await self._device.read_setting()).command
        if command is None or not math.isfinite(command):
            raise DeviceError(f"{self._watched.name} gives no number for its set-point")
        return command

    def _equals(self, found: float, volts: float) -> bool:
        return abs(found - volts) <= 0.6 * self.count

    def _is_ours(self, found: float) -> bool:
        """A read-back may be late, so any value in the range that was written counts."""
        return self._lowest - self.count <= found <= self._highest + self.count
