import asyncio
from types import SimpleNamespace

import pytest

from gridloop.lab import ramps
from gridloop.protocol.messages import Status
from support.designs import TRIO, grid_from

ARMED = 10.0


def status(state, progress=None, time=ARMED + 1):
    return Status(state, "why", "", 1, time, 0, 0, 0.0, {}, [], progress=progress)


def follow(monkeypatch, statuses):
    """One status arrives before each look, until there are no more."""
    peer = SimpleNamespace(reply=SimpleNamespace(clock_rate=1.0))
    conversation = SimpleNamespace(peers={"a": peer}, answer_time=lambda _: ARMED)
    follower, shown, coming = ramps.Ramps(grid_from(TRIO), conversation), [], iter(statuses)

    async def look(_seconds):
        if heard := next(coming, None):
            follower.hear("a", heard)

    monkeypatch.setattr(ramps, "asyncio", SimpleNamespace(sleep=look))
    return asyncio.run(follower.follow(["a"], shown.append))["a"], shown


def test_the_ramp_is_shown_until_the_node_runs(monkeypatch):
    before = status("stopped", time=ARMED - 1)
    ramp = [status("starting", 0.25), status("starting", 0.9)]
    outcome, shown = follow(monkeypatch, [before, *ramp, status("running")])
    assert (outcome.ok, outcome.verdict) == (True, "running")
    assert shown == ["a starting", "a 25%", "a 90%"]


@pytest.mark.parametrize(
    ("statuses", "ok", "verdict"),
    [
        ([status("starting", 0.5), status("tripped")], False, "TRIPPED"),
        ([status("starting", 0.5)], False, "SILENT"),
        ([status("starting", 0.5)] * 1000, False, "STILL STARTING"),
        ([], True, "switched on"),
    ],
)
def test_a_ramp_that_is_not_seen_to_end_is_not_called_running(monkeypatch, statuses, ok, verdict):
    assert follow(monkeypatch, statuses)[0][:2] == (ok, verdict)
