"""Reads a generator again and again, and keeps each reading with its time."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from itertools import pairwise
from statistics import median
from typing import TypeVar

from ...configs.hardware.signals import Reading
from ...configs.microgrid.devices import connections, device_timing
from ...configs.microgrid.grid import Grid
from ...drivers.converter import Driver
from ...drivers.errors import DeviceError
from .survey import Findings, request_interval
from .timing import CHANNELS, Channel, Poll, TimeBounds, changes, refresh_time

T = TypeVar("T")

_PATIENCE = 2.5  # seconds in which a reading must follow a change, unless more is declared
_LOOK_INTERVAL = 0.1  # seconds between looks at whether the readings so far are enough
_ENOUGH_CHANGES = 30  # if so many show no refresh time, more will not
_RETRY_PAUSE = 0.02
_LIVE_VOLTAGE = 0.5  # of the rated voltage; below it a converter does not count as live


def now() -> float:
    """Seconds on the event loop's clock."""
    return asyncio.get_running_loop().time()


class WatchedGenerator:
    """One generator's readings so far, and what they show of its refresh time and noise."""

    def __init__(self, grid: Grid, found: Findings, device: Driver) -> None:
        self.name, self.device = found.name, device
        self.generator = grid.generator(self.name)
        self.limits = grid.limits_of(self.generator)
        self.declared = device_timing(grid, self.name)
        self.patience = max(_PATIENCE, 2 * (self.declared.refresh + self.declared.response_time))
        """Seconds within which a reading must follow a change."""
        self.pause = min(max(grid.control.period / 20, 0.001), 0.01)
        """Seconds to leave between polls that time something."""
        self.polls: list[Poll] = []
        self.refresh: TimeBounds | None = None
        self._can_sink = grid.converter_of(self.generator).can_sink
        self._live_voltage = _LIVE_VOLTAGE * grid.rating.voltage
        self._register_step = found.register_step
        self._noise = dict.fromkeys(CHANNELS, 0.0)
        self._interval = request_interval(filter(None, connections(grid, self.name)))
        self._next_request = -math.inf

    @property
    def reading(self) -> Reading:
        """The latest one."""
        return self.polls[-1].reading

    @property
    def is_live(self) -> bool:
        """Whether its output is on, as far as the latest reading tells."""
        return self.reading.enabled is not False and self.reading.voltage >= self._live_voltage

    def is_regulating(self, reading: Reading) -> bool:
        """Whether it held its set-point then. A supply that gives no current does not."""
        idle = not self._can_sink and reading.current <= self.resolution("current")
        return not (reading.limited or idle)

    async def ask(self, request: Callable[[], Awaitable[T]]) -> T:
        """Repeat the request until it succeeds, for as long as a node waits before it trips."""
        deadline = now() + self.limits.device_timeout
        while True:
            await asyncio.sleep(max(self._next_request - now(), 0.0))
            self._next_request = now() + self._interval
            try:
                return await request()
            except DeviceError:
                if now() > deadline:
                    raise
                await asyncio.sleep(_RETRY_PAUSE)

    async def poll(self) -> None:
        """Take one reading, and keep it."""
        self.polls.append(await self.ask(self._read))

    async def listen(self, pause: float) -> None:
        """Estimate the noise, and the refresh time if the readings change by themselves."""

        async def poll() -> None:
            await asyncio.sleep(pause)
            await self.poll()

        await self.poll()
        self.refresh = await self.find_refresh(poll, _PATIENCE)
        for channel in CHANNELS:
            jumps = [abs(b.value - a.value) for a, b in pairwise(changes(self.polls, channel))]
            self._noise[channel] = 2 * median(jumps) if len(jumps) > 1 else 0.0

    async def find_refresh(
        self, poll: Callable[[], Awaitable[None]], patience: float
    ) -> TimeBounds | None:
        """Call `poll` until the readings show their refresh time, or it is clear that they won't.

        Voltage and current may refresh apart, so the slower one counts. Readings that stand still
        for `patience` seconds end the search.
        """
        first, began = len(self.polls) - 1, now()
        deadline = began + 5 * patience
        while True:
            look = now() + _LOOK_INTERVAL + (now() - began) / 50
            while now() < look:
                await poll()
            seen = [changes(self.polls[first:], channel) for channel in CHANNELS]
            changed = max([began] + [each[-1].latest for each in seen if each])
            final = now() > min(deadline, changed + patience)
            found = [bounds for each in seen if (bounds := refresh_time(each))]
            if final or len(found) == len(CHANNELS):
                found = found or [b for each in seen if (b := refresh_time(each, final=True))]
                return max(found, key=lambda bounds: bounds.upper, default=None)
            if found or max(map(len, seen)) > _ENOUGH_CHANGES:
                deadline = min(deadline, now() + patience)

    def count(self, name: str) -> float:
        """The step of "voltage", "current" or "command", in V or A.

        A meter's own decimal step counts where its register is finer.
        """
        values = {getattr(poll.reading, name) for poll in self.polls} if name in CHANNELS else ()
        for step in (0.1, 0.01, 0.001) if len(values) > 2 else ():
            if all(abs(math.remainder(value, step)) < step / 100 for value in values):
                return max(step, self._register_step(name))
        return self._register_step(name)

    def resolution(self, channel: Channel) -> float:
        """The least difference between two readings that means something, in V or A."""
        return max(self.count(channel), self._noise[channel])

    async def _read(self) -> Poll:
        began = now()
        reading = await self.device.read()
        if not math.isfinite(reading.voltage + reading.current):
            raise DeviceError(f"{self.name} reads {reading.voltage:g} V and {reading.current:g} A")
        return Poll(began, now(), reading)
