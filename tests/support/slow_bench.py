"""Emulated slow supplies with a real broker and real nodes, driven only through the commands."""

import contextlib
import time

from gridloop.testbed.broker import LocalBroker
from support.bench import GRIDLOOP, gridloop, running, until
from support.slow_supplies import OUTPUT, SlowSupplies, grid_text

DECLARED = ", refresh = 0.6, response_time = 0.2"


class SlowBench(contextlib.ExitStack):
    """`device` holds more keys for the grid file's devices, and `truth` those of the emulator."""

    def __init__(self, folder, device="", **truth):
        super().__init__()
        self.folder, self.supplies = folder, SlowSupplies(**truth)
        self.grid_file, self.design_file = folder / "grid.toml", folder / "design.json"
        broker = LocalBroker("mosquitto", self._log("broker"))
        self.callback(broker.stop)
        broker.start()
        port = self.enter_context(self.supplies.served())
        self.grid_file.write_text(grid_text(port, broker.port, device, layout=self.supplies.layout))

    def design(self, grid_file=None):
        result = gridloop("design", grid_file or self.grid_file, "-o", self.design_file)
        assert result.returncode == 0, result.stdout + result.stderr

    def start(self):
        """Start the nodes, and arm them. Returns the seconds from switching on to running."""
        names = ("psu1", "psu2", "psu3")
        for name in names:
            node = [*GRIDLOOP, "node", self.design_file, "--dg", name, "--state-dir", self.folder]
            self.enter_context(running(node, stderr=self._log(name)))

        def all_logged(word):
            return all(word in (self.folder / f"{name}.log").read_text() for name in names)

        until(lambda: all_logged("connected to"), "the nodes")
        with running(
            [*GRIDLOOP, "start", self.design_file, "--arm"], stdout=self._log("start")
        ) as start:
            until(lambda: all_logged("running"), "the nodes to run")
            ended = time.monotonic()
            assert start.wait(60) == 0
        writes = [write for supply in self.supplies.supplies for write in supply.writes]
        return ended - min(at for at, address, raw in writes if address == OUTPUT and raw)

    def follow(self, seconds):
        """The time and the true spread of the shares, 20 times a second."""
        began, spreads = time.monotonic(), []
        while (elapsed := time.monotonic() - began) < seconds:
            spreads.append((elapsed, self.supplies.spread()))
            time.sleep(0.05)
        return spreads

    def _log(self, name):
        return self.enter_context((self.folder / f"{name}.log").open("ab"))
