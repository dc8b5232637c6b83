"""A user's law that never returns, in a real node."""

import pytest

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
