"""Has an electronic load draw what a scenario's load events add, and records it."""

import asyncio
import contextlib
import heapq
import math
from collections.abc import Callable
from pathlib import Path

from ...configs.errors import GridloopError
from ...configs.experiments.plant_effects import LoadStep
from ...configs.experiments.run_folder import Sample, load_record
from ...configs.microgrid.grid import Grid
from ...drivers.device import open_load
from ...drivers.errors import DeviceError, RefusedError
from ...runtime.host.recorder import Recorder

_LOOK_EVERY = 0.2
_PATIENCE = 2.0  # seconds for which requests may fail
_POWER_KNEE = 0.6  # of the rated voltage: on a lower bus, constant power asks for no more current
_DECIMALS = 3  # of an ampere


class LoadPlayer:
    """Constant power is drawn as the current that the load's last voltage reading calls for."""

    def __init__(self, grid: Grid, name: str, folder: Path, now: Callable[[], float]) -> None:
        self.device = open_load(grid, name)
        self._name, self._now, self._rated = name, now, grid.rating.voltage
        self._recorder = Recorder(load_record(folder, name), keep=None)
        self._due: list[tuple[float, float, float]] = []
        """Each step's time on the clock, its amperes and its watts."""
        self._changed = asyncio.Event()
        self._is_on = False
        self._amps = self._watts = 0.0
        self._volts = self._rated
        self._written: float | None = 0.0

    def add(self, step: LoadStep, zero: float) -> None:
        """Schedule a step. `zero` is the scenario's time 0 on the clock."""
        heapq.heappush(self._due, (zero + step.at, step.add_current, step.add_power))
        self._changed.set()

    async def switch_on(self) -> None:
        """Switch the input on, at no current."""
        try:
            await self.device.start(0.0)
        except DeviceError as error:
            raise self._failure(error) from None
        self._is_on = True

    async def play(self) -> None:
        """Follow the steps once the load is on. It ends only by raising, if the load fails."""
        last_good = self._now()
        while True:
            self._changed.clear()
            try:
                if self._is_on:
                    await self._tick()
                last_good = self._now()
            except DeviceError as error:
                if isinstance(error, RefusedError) or self._now() > last_good + _PATIENCE:
                    raise self._failure(error) from None
            next_step = self._due[0][0] if self._due else math.inf
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(_LOOK_EVERY, next_step - self._now())):
                    await self._changed.wait()

    async def close(self) -> None:
        """Release the connection and the record, and leave the input as it is."""
        self._recorder.close()
        await self.device.close()

    async def _tick(self) -> None:
        began, lateness = self._now(), 0.0
        while self._due and self._due[0][0] <= began:
            at, amps, watts = heapq.heappop(self._due)
            self._amps, self._watts, lateness = self._amps + amps, self._watts + watts, began - at
        volts = max(self._volts, _POWER_KNEE * self._rated)
        wanted = max(0.0, round(self._amps + self._watts / volts, _DECIMALS))
        if wanted != self._written:
            self._written = None  # unknown, should the write fail
            await self.device.write(wanted)
            self._written = wanted
        latency = self._now() - began
        reading = await self.device.read()
        if reading.enabled is False:
            raise RefusedError("its input has gone off, perhaps by its own protection")
        self._volts = reading.voltage
        sample = Sample(began, self._volts, reading.current, wanted, lateness, latency, "running")
        self._recorder.write([sample])

    def _failure(self, error: DeviceError) -> GridloopError:
        return GridloopError(f"the load at {self._name} failed: {str(error).rstrip('.')}.")
