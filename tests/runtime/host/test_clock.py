import asyncio
import time

import pytest

from gridloop.runtime.host.clock import Clock, TickTimer


def test_deadlines_keep_their_grid_through_late_and_skipped_ticks(monkeypatch):
    async def run():
        now = [10_000_000_000]
        monkeypatch.setattr(time, "monotonic_ns", lambda: now[0])
        clock = Clock()
        monkeypatch.setattr(clock, "monotonic_ns", lambda instant: round(instant * 1e9))
        tick_timer = TickTimer(clock, 0.02, phase=0.005, precise=False)
        seen = []
        for milliseconds in (6, 32, 45, 111, 125, 1_000_005):
            now[0] = 10_000_000_000 + milliseconds * 1_000_000
            lateness, skipped = await tick_timer.wait()
            seen.append((round(1e3 * lateness), skipped))
        return seen

    assert asyncio.run(run()) == [(1, 0), (7, 0), (0, 0), (6, 2), (0, 0), (0, 49_993)]


@pytest.mark.parametrize("precise", [True, False])
def test_no_tick_comes_early_on_either_timer(precise):
    async def run():
        clock = Clock(scale=0.5)
        first = clock.now() + 0.0005
        tick_timer, count = TickTimer(clock, 0.001, first, precise=precise), 0
        for _ in range(30):
            lateness, skipped = await tick_timer.wait()
            count += skipped
            assert 0 <= lateness < 0.001
            assert clock.now() >= first + 0.001 * count - 1e-6
            count += 1
        tick_timer.close()

    asyncio.run(run())


def test_the_loop_gets_a_turn_before_a_tick_that_is_already_due():
    async def run():
        tick_timer, turns = TickTimer(Clock(), 1e-9, 0.0, precise=False), []
        asyncio.get_running_loop().call_soon(turns.append, True)
        await tick_timer.wait()
        return list(turns)

    assert asyncio.run(run())
