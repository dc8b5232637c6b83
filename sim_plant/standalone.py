"""The plant on its own, in real time, until the process is told to end."""

import asyncio
import gc
import signal
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from ..configs.experiments.plant_effects import PlantEffects
from ..configs.microgrid.grid import Grid
from .interface import PlantModel, open_plant
from .server import serve

_IDLE_STEP = 0.05
# Steps cost more as the grid grows. Of a period: 0.15% for six generators, 2.5% for 100.
_FINEST_STEP_PER_GENERATOR = 2.5e-4


def follower(plant: PlantModel, now: Callable[[], float]) -> Callable[[], None]:
    """A function that brings the plant up to the clock. Calls close together share one step."""
    finest = _FINEST_STEP_PER_GENERATOR * len(plant.converters) * plant.grid.control.period

    def sync() -> None:
        if (time := now()) - plant.time >= finest:
            plant.advance(time)

    return sync


async def run_plant(grid: Grid, host: str, port: int, on_ready: Callable[[Grid], None]) -> None:
    """Serve the plant until a signal. `on_ready` gets the grid with the served endpoints."""
    plant, ended, began = open_plant(grid, PlantEffects()), asyncio.Event(), monotonic()
    plant.begin(())
    with suppress(NotImplementedError):
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, ended.set)

    sync = follower(plant, lambda: monotonic() - began)
    async with serve(plant, grid, sync, host=host, port=port) as served:
        gc.freeze()
        on_ready(served)
        while not ended.is_set():
            # Keeping up while idle spares the next request a long wait.
            sync()
            await asyncio.sleep(_IDLE_STEP)
