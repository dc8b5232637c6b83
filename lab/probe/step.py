"""Steps one live converter, and measures its refresh time, response time and DC response."""

import asyncio
import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ...configs.hardware.signals import Reading
from ...configs.microgrid.grid import Grid
from .dc_network import amps_per_volt
from .dc_response import MeasuredShift, MeasuredStep
from .set_point import SetPoint, StepError
from .step_limits import excess, largest_step
from .timing import (
    CHANNELS,
    Change,
    Channel,
    TimeBounds,
    changes,
    longest_possible_refresh,
    next_delay,
    response_time,
)
from .watch import WatchedGenerator, now

_TRIAL = 1 / 8  # of the step; it finds lines that are stiffer than the file says
_LEAST_MOVEMENT = 6  # times a reading's resolution
# Likewise. A voltage that moves less is timed only if the current is no better.
_CLEAR_MOVEMENT = 20
_MAX_CYCLES = 4  # steps there and back, each timed anew against the device's refresh
_FLAT = 0.04  # a reading has settled once the last 40% of the time brought this part of its move
_USUAL_REFRESH = 1.0  # seconds allowed for a neighbour whose refresh time is not known


class StepResult(NamedTuple):
    """What one generator's steps showed."""

    dc: MeasuredStep
    limited_by: str
    """Why the step was smaller than asked for; empty if it wasn't."""
    refresh: TimeBounds
    response_time: TimeBounds
    """The slower of rise and fall."""


class StepTest:
    """`bench` is every generator that is read, and `check` raises if the test must end at once.

    The caller keeps the other generators' readings coming, and puts the set-point back.
    """

    def __init__(
        self,
        grid: Grid,
        own: WatchedGenerator,
        set_point: SetPoint,
        bench: Sequence[WatchedGenerator],
        check: Callable[[], None],
    ) -> None:
        self._grid, self._own, self._set_point, self._bench = grid, own, set_point, bench
        self._check = check
        self._rest = self._readings()
        self._refresh = TimeBounds(0.0, 0.0)
        self._live = [each for each in bench if each.is_live]
        self._unread = tuple(name for name in grid.names if name not in self._rest)
        self._channel: Channel = "voltage"
        """The reading by which the response is timed."""
        self._resolution = 0.0

    async def run(self, asked: float) -> StepResult:
        """Measure with a step of at most `asked` volts: up if the limits allow it, else down."""
        own, grid = self._own, self._grid
        if own.reading.limited:
            raise StepError("it is at its current limit, where it follows no set-point. Unload it.")
        filed = amps_per_volt(grid, own.name, [*(each.name for each in self._live), *self._unread])
        up, down = (self._allowed(asked, direction, filed) for direction in (1, -1))
        direction, allowed = (1, up) if up[0] >= 0.75 * down[0] else (-1, down)
        self._require_room(*allowed, filed[own.name])
        found = await self._try(direction * max(_TRIAL * allowed[0], 2 * self._set_point.count))
        size, limited_by = min(allowed, self._allowed(asked, direction, found))
        self._require_room(size, limited_by, filed[own.name])
        volts = direction * math.floor(size / self._set_point.count + 1e-6) * self._set_point.count

        first = len(own.polls)
        own.refresh = self._refresh = await self._find_refresh(volts)
        self._choose_channel([poll.reading for poll in own.polls[first:]])
        await self._settle(0.0)
        response, stepped = await self._find_response_time(volts)
        shifts = self._shifts(stepped, await self._fresh_readings())
        dc = MeasuredStep(own.name, volts, shifts, self._unread)
        return StepResult(dc, limited_by, self._refresh, response)

    def _allowed(
        self, asked: float, direction: int, slopes: Mapping[str, float]
    ) -> tuple[float, str]:
        name, original = self._own.name, self._set_point.original
        largest = largest_step(self._grid, name, original, direction, self._rest, slopes)
        return min((asked, ""), largest)

    def _require_room(self, size: float, limited_by: str, slope: float) -> None:
        """The step must show in the voltage, or in the current at `slope` amperes per volt."""
        by_current = self._own.resolution("current") / abs(slope) if slope else math.inf
        visible = min(self._own.resolution("voltage"), by_current)
        least = _LEAST_MOVEMENT * max(visible, self._set_point.count)
        needed = f"its readings' steps and noise need at least {least:.2g} V"
        if size < least and limited_by:
            raise StepError(
                f"only {size:.2g} V is safe, as {limited_by}, and {needed}. Change the loads, the "
                "set-points or the limits."
            )
        if size < least:
            raise StepError(f"{needed}. Give a larger --step.")

    async def _try(self, volts: float) -> dict[str, float]:
        """Make a small step. Returns the amperes per volt of each generator that it moved."""
        await self._set_point.move(volts)
        await self._wait(self._own.patience)
        await self._set_point.check(0.0)
        slopes = {self._own.name: 0.0}
        for each in self._bench:
            moved = each.reading.current - self._rest[each.name].current
            if abs(moved) > each.resolution("current"):
                slopes[each.name] = moved / volts
        return slopes

    async def _find_refresh(self, volts: float) -> TimeBounds:
        """Keep the set-point moving, so that every fresh reading is a different one.

        An uneven triangle wave moves an output that lags, and noise on it one that doesn't.
        """
        own, began, noise = self._own, now(), random.Random(0)

        async def move_and_poll() -> None:
            time = now() - began
            triangle = abs(math.remainder(time + 0.25 * math.sin(2.3 * time), 2))
            await self._set_point.move(volts * (0.7 * triangle + 0.3 * noise.random()))
            await self._poll()

        first = len(own.polls)
        if found := await own.find_refresh(move_and_poll, own.patience):
            return found
        seen = (changes(own.polls[first:], channel) for channel in CHANNELS)
        if math.isinf(longest := min(map(longest_possible_refresh, seen))):
            raise self._no_response(volts)
        return TimeBounds(0.0, longest)

    def _choose_channel(self, swept: Sequence[Reading]) -> None:
        """Time the voltage, unless other generators hold the bus so that it hardly moves."""
        spans, resolutions = {}, {}
        for channel in CHANNELS:
            values = [getattr(reading, channel) for reading in swept]
            spans[channel] = max(values) - min(values)
            resolutions[channel] = max(self._own.resolution(channel), 0.005 * spans[channel], 1e-9)
        by_voltage, by_current = (spans[channel] / resolutions[channel] for channel in CHANNELS)
        self._channel = "voltage" if by_voltage >= min(_CLEAR_MOVEMENT, by_current) else "current"
        self._resolution = resolutions[self._channel]

    def _level(self, reading: Reading) -> float:
        return getattr(reading, self._channel)

    async def _find_response_time(self, volts: float) -> tuple[TimeBounds, dict[str, Reading]]:
        """Step there and back until the bounds are narrow. Also returns the stepped readings.

        A device that holds its readings shows few points of each step. So each step is timed for
        a refresh to fall near the response time as known so far.
        """
        refresh, stepped, bounds = self._refresh, {}, []
        negligible = max(self._grid.control.period / 2, 0.05 * refresh.upper)
        points: tuple[list[Change], list[Change]] = [], []
        delays: list[float | None] = [refresh.upper / 4] * 2
        for _ in range(_MAX_CYCLES if refresh.lower else 2):
            for offset, delay, seen in zip((volts, 0.0), delays, points, strict=True):
                seen += await self._timed_step(offset, volts, delay)
                stepped = stepped or await self._fresh_readings()
            moved = self._level(stepped[self._own.name]) - self._level(self._own.reading)
            error = self._resolution / max(abs(moved), _LEAST_MOVEMENT * self._resolution) / 2
            bounds = [response_time(seen, error) for seen in points]
            # Only the slower direction matters.
            enough = max(negligible, *(1.1 * each.lower for each in bounds))
            delays = [
                next_delay(seen, each) if each.upper > enough else None
                for seen, each in zip(points, bounds, strict=True)
            ]
            if delays == [None, None]:
                break
        return TimeBounds(*map(max, *bounds)), stepped

    async def _timed_step(self, offset: float, volts: float, delay: float | None) -> list[Change]:
        """Step `delay` seconds before a refresh. Returns the points that `response_time` takes."""
        own = self._own
        if delay is not None and (interval := self._refresh.interval):
            last = changes(own.polls, self._channel)[-1]
            refreshed = (last.earliest + last.latest) / 2
            await self._wait((refreshed - delay - now()) % interval)
        first, start = len(own.polls) - 1, self._level(own.reading)
        began, ended = await self._settle(offset)
        moved = self._level(own.reading) - start
        if abs(moved) < _LEAST_MOVEMENT * self._resolution / 2:
            raise self._no_response(volts if offset else -volts)
        return [
            Change(seen.earliest - ended, seen.latest - began, (seen.value - start) / moved, 0)
            for seen in changes(own.polls[first:], self._channel)
        ]

    async def _settle(self, offset: float) -> tuple[float, float]:
        """Move the set-point, and let the output settle. Returns when the write began and ended."""
        own, start = self._own, self._level(self._own.reading)
        first, written = len(own.polls), await self._set_point.move(offset)
        while True:
            await self._poll()
            polls, time = own.polls[first:], now() - written[1]
            window = max(0.4 * time, 1.25 * self._refresh.upper + time / len(polls), 0.1)
            earlier = next((poll for poll in reversed(polls) if poll.ended < now() - window), None)
            moved = abs(self._level(own.reading) - start)
            # A small movement may be only the beginning of a slow one.
            if earlier and (moved >= _LEAST_MOVEMENT * self._resolution or time > own.patience):
                drift = abs(self._level(own.reading) - self._level(earlier.reading))
                if drift <= max(_FLAT * moved, 1.01 * self._resolution):
                    return written
            if time > 10 * own.patience:
                raise StepError(
                    f"its {self._channel} did not settle in {time:.0f} s. Keep the loads steady."
                )

    async def _fresh_readings(self) -> dict[str, Reading]:
        """Every generator's reading, as sampled after this call."""
        times = (
            each.refresh.upper if each.refresh else max(each.declared.refresh, _USUAL_REFRESH)
            for each in self._bench
        )
        fresh = now() + max(times)
        while any(each.polls[-1].began < fresh for each in self._bench):
            await self._poll()
        return self._readings()

    def _shifts(
        self, stepped: Mapping[str, Reading], after: Mapping[str, Reading]
    ) -> dict[str, MeasuredShift]:
        """From the readings before, during and after the steps. A drift adds to the error."""
        shifts = {}
        for each in self._live:
            readings = [at[each.name] for at in (self._rest, stepped, after)]
            moved, errors = [], []
            for channel in CHANNELS:
                first, middle, last = (getattr(reading, channel) for reading in readings)
                moved.append(middle - last)
                errors.append(each.resolution(channel) + abs(last - first))
            regulating = all(map(each.is_regulating, readings))
            shifts[each.name] = MeasuredShift(moved[0], moved[1], errors[0], errors[1], regulating)
        return shifts

    def _readings(self) -> dict[str, Reading]:
        return {each.name: each.reading for each in self._bench}

    async def _wait(self, seconds: float) -> None:
        """Go on polling, but end on time."""
        end, spacing = now() + seconds, 0.0
        while (began := now()) + 2 * spacing < end:
            await self._poll()
            spacing = now() - began
        await asyncio.sleep(max(end - now(), 0.0))

    async def _poll(self) -> None:
        await asyncio.sleep(self._own.pause)
        self._check()
        await self._own.poll()
        for each in self._bench:
            if problem := excess(self._grid, each.generator, self._rest[each.name], each.reading):
                raise StepError(f"{problem}. Keep the loads steady, or give a smaller --step.")
        await self._set_point.check()

    def _no_response(self, volts: float) -> StepError:
        return StepError(
            f"its output hardly follows a step of {volts:+.3g} V. Check that it gives current and "
            "is not at a limit, and that the reading is its own; or give a larger --step. If it "
            f"refreshes less often than every {self._own.patience:g} s, declare that first."
        )
