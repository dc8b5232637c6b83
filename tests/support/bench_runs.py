"""Emulated SCPI supplies and a load, with a design for them, to try `gridloop run` on."""

import contextlib
import itertools
import json
import re
import subprocess

import psutil
from msgspec.structs import replace

from gridloop.configs import save_design
from gridloop.testbed.broker import LocalBroker, free_port
from support.bench import GRIDLOOP, running, until
from support.designs import design_from, grid_from
from support.scpi_bench import ScpiBench

STEP = """
duration = 600.0
[[event]]
at = 0.2
kind = "load"
dg = "psu1"
add_current = 1.5
"""


class RunBench(contextlib.ExitStack):
    """The broker is absent until `start_broker`, and every output is off."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.out, self.emulator = folder, folder / "out", ScpiBench()
        self.enter_context(self.emulator.served())
        self.broker = LocalBroker(log=self._log("broker"))
        self.broker.port = free_port()
        self.callback(self.broker.stop)
        text = self.emulator.grid_text(self.broker.port, limits="device_timeout = 3.0")
        text = text.replace("[control]", "[control]\nsoft_start = 0.5")
        # Designed once, at ports that nothing contacts, and then given this bench's own.
        ports, wired = itertools.count(1), grid_from(text)
        design = design_from(re.sub(r"\bport = \d+", lambda _: f"port = {next(ports)}", text))
        grid = replace(design.grid, generators=wired.generators, broker=wired.broker)
        self.design = replace(design, grid=grid)
        self.design_file = folder / "design.json"
        save_design(self.design, self.design_file)

    def start_broker(self):
        self.broker.start()

    def start_node(self, name, broker_is_up=True, **options):
        """A node that no run has started, as on another machine."""
        state = self.folder / "elsewhere"
        command = [*GRIDLOOP, "node", self.design_file, "--dg", name, "--state-dir", state]
        node = self.enter_context(running(command, stderr=self._log(name), **options))
        until(
            lambda: ("connected to" if broker_is_up else "no connection") in self.log(name),
            f"node {name}",
        )
        return node

    def start_run(self, scenario=STEP):
        """The command, in a process group of its own."""
        command = [*GRIDLOOP, "run", self.design_file, "--arm", "--out", self.out]
        if scenario:
            (self.folder / "scenario.toml").write_text(scenario)
            command += ["--scenario", self.folder / "scenario.toml"]
        options = {"stdout": self._log("run"), "stderr": subprocess.STDOUT}
        command += ["--state-dir", self.folder]
        return self.enter_context(running(command, start_new_session=True, **options))

    def until_loaded(self, run):
        """Wait for the step of `STEP`."""
        until(lambda: self.emulator.load.amps or run.poll() is not None, "the load step")
        assert self.switched_on == [True] * 4, self.log("run")

    @property
    def switched_on(self):
        return [instrument.on for instrument in self.emulator.instruments]

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def read(self, file):
        return json.loads((self.out / file).read_text())

    def _log(self, name):
        return self.enter_context((self.folder / f"{name}.log").open("ab"))


def descendants(pid, word=""):
    """The processes that `pid` has started, of those whose command line holds the word."""
    children = psutil.Process(pid).children(recursive=True)
    return [child for child in children if word in " ".join(child.cmdline())]


def have_ended(processes):
    def has_ended(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE or not process.is_running()
        return True

    return all(map(has_ended, processes))
