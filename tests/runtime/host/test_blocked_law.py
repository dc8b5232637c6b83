"""A user's law that never returns, in a real node."""

import asyncio
import signal
import socket

import pytest

from gridloop.runtime.host import blocked_law
from support.bench import Bench, until
from support.designs import TRIO

LAW = """
import pathlib, time
from gridloop.runtime import DesignedLaw

class Blocks(DesignedLaw):
    def decide(self, own, neighbours):
        if pathlib.Path(__file__).with_name("block").exists():
            pathlib.Path(__file__).with_name("blocked").touch()
            while True:
                try:
                    time.sleep(1e6)
                except {catches}:
                    pass
        return super().decide(own, neighbours)
"""
# Long enough that only the signal can end the wait.
PATIENT = TRIO.replace("device_timeout = 2.0", "device_timeout = 500.0")


@pytest.mark.parametrize(
    ("catches", "status", "words"),
    [("KeyError", 0, "it blocked for"), ("BaseException", 1, "its converter is off")],
)
def test_a_signal_stops_the_converter(tmp_path, catches, status, words):
    (tmp_path / "law.py").write_text(LAW.format(catches=catches))
    with Bench(tmp_path, PATIENT) as bench:
        node = bench.node("a", "--arm", "--law", f"{tmp_path}/law.py:Blocks")
        bench.reach("running", "a")
        (tmp_path / "block").touch()
        until((tmp_path / "blocked").exists, "the law to block")
        node.terminate()
        assert node.wait(30) == status
        assert not bench.is_on("a")
    assert words in (tmp_path / "a.log").read_text()
    assert b"tripped" in (tmp_path / "trio/a.state").read_bytes()


@pytest.mark.parametrize(
    ("ticks", "woken"), [([True] * 3, False), ([True, False, True], True)], ids=["all", "one not"]
)
def test_the_loop_is_woken_only_by_a_look_that_finds_no_tick(monkeypatch, ticks, woken):
    async def scenario():
        watch, looks = blocked_law.LoopWatch(print), iter(ticks)

        def wait(readable, *_):
            watch.ticked = next(looks, None)
            return [readable if watch.ticked is None else []]

        monkeypatch.setattr(blocked_law.select, "select", wait)
        ours, theirs = socket.socketpair()
        theirs.close()
        with ours:
            watch._watch(ours, [signal.SIGTERM])
        await asyncio.sleep(0)
        return watch.idle.is_set()

    assert asyncio.run(scenario()) == woken
