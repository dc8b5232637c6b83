"""Designs, run folders and telemetry with values that a test knows in advance."""

import contextlib
import csv
import subprocess
import sys
import threading
from itertools import pairwise
from time import monotonic

import numpy as np
from msgspec.json import encode
from msgspec.structs import replace

from gridloop.configs.designs.design_file import (
    Certificate,
    Design,
    Equilibrium,
    Sharing,
    Verification,
    save_design,
    sealed,
)
from gridloop.configs.experiments import run_folder
from gridloop.configs.experiments.run_folder import NodeSummary, Note, Sample, Summary
from gridloop.configs.microgrid.components import Battery, Bus, Pv, Supply
from gridloop.configs.microgrid.grid import Generator, Grid, Line, Rating
from gridloop.protocol.messages import Status
from gridloop.protocol.topics import topic

HTML_NAME = "</script><img src=x onerror=alert(1)>"
NAMES = ("a", HTML_NAME, "=c/+#")


def chain(names=NAMES):
    generators = tuple(Generator(name, 10.0) for name in names)
    lines = tuple(Line(pair, 1.0) for pair in pairwise(names))
    return Grid(Rating(48.0), generators, lines, name="<b>lab</b>")


def with_buses():
    """Two supplies on a common bus, one with a battery, and a load bus with PV."""
    supply = Supply(0.05, 0.005, 0.002, 12.0)
    generators = (
        Generator("a", 10.0, supply=supply, bus="main", battery=Battery(5.0)),
        Generator("b", 10.0, supply=supply, bus="main"),
    )
    buses = Bus("main"), Bus(HTML_NAME, pv=Pv(300.0))
    return Grid(Rating(48.0), generators, (Line(("a", HTML_NAME), 1.0),), buses=buses)


def design_for(grid):
    """Not a real design: only its figures matter."""
    links, volts = tuple(pairwise(grid.names)), dict.fromkeys(grid.names, 48.0)
    buses = {bus.name: 45.0 for bus in grid.buses} or None
    design = Design(
        format=1,
        grid=grid,
        equilibrium=Equilibrium(0.5, volts, volts, buses),
        gain={},
        links=links,
        sharing=Sharing((0.1,) * len(links), (0.1,) * len(links), 0.01),
        certificate=Certificate(3.217, "continuous", (1.0,) * 2 * len(volts), 1e-3),
        verification=Verification(1.953, 9.4, 1e-5, 2e-5, 0.971234, 0.02, 0.12, 1.6, 3.0, 2.0),
    )
    return sealed(design)


def write_run(folder, grid=None, duration=8.0, **summary):
    """The first generator's share jumps by 20 points at 1 s, and returns as exp(−2t)."""
    grid = grid or chain()
    save_design(design_for(grid), folder / run_folder.DESIGN)
    time = np.arange(-25, round(duration / 0.02) + 1) * 0.02
    table = np.tile([48.0, 5.0, 48.5], (len(time), len(grid.names)))
    table[:, 1] += 2 * (time >= 1) * np.exp(-2 * (time - 1))
    buses = np.full((len(time), len(grid.buses)), 45.0)
    charges = [0.8 - 0.01 * time for dg in grid.generators if dg.battery]
    rows = np.column_stack([time, table, buses, *charges]).tolist()
    _write(folder / run_folder.PLANT_RECORD, run_folder.plant_columns(grid), rows)
    for k, name in enumerate(grid.names):
        ticks = [[row[0] + 100, *row[1 + 3 * k :][:3], 2e-4, 1e-3, "running"] for row in rows]
        _write(run_folder.node_record(folder, name), Sample._fields, ticks)
    node = NodeSummary(len(time), 1, 0.2, "running", clock_offset=-100.0)
    whole = Summary(1, "realtime", duration, dict.fromkeys(grid.names, node), (Note(1.0, "step"),))
    run_folder.save_summary(replace(whole, **summary), folder)
    return folder


def status(time, *, state="running", current=5.0, ticks=None, **changes):
    """What a node sends at `time` on its own clock: its last ten ticks of 20 ms."""
    samples = [Sample(time - 0.02 * k, 48.0, current, 48.5, 2e-4, 1e-3, state) for k in range(10)]
    ticks = round(time / 0.02) if ticks is None else ticks
    return replace(Status(state, "", "", 1, time, ticks, 0, 0.0, {}, samples[::-1]), **changes)


def cut_off_on_a_phone(page):
    """The parts of a page that are wider than they can show, at 360 pixels."""
    page.set_viewport_size({"width": 360, "height": 740})
    return page.evaluate(
        """() => [...document.querySelectorAll("html, .card, .tile, .scroll, .banner, td")]
            .filter((part) => part.scrollWidth > part.clientWidth + 1)
            .map((part) => `${part.tagName} ${part.textContent.trim().slice(0, 30)}`)"""
    )


def _write(path, header, rows):
    path.parent.mkdir(exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


class Nodes:
    """Publishes a status for each generator five times a second, from a thread."""

    def __init__(self, grid, client, folder):
        self.grid, self.client, self.design_file = grid, client, folder / "bench.json"
        save_design(design_for(grid), self.design_file)
        self.changes = {name: {} for name in grid.names}
        """What each node's status has otherwise than usual; None keeps it silent."""
        self._ended, self._thread = threading.Event(), threading.Thread(target=self._talk)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended.set()
        self._thread.join()

    def _talk(self):
        neighbours = design_for(self.grid).neighbours
        while not self._ended.wait(0.2):
            for number, (name, changes) in enumerate(self.changes.items()):
                if changes is not None:
                    usual = {"links": dict.fromkeys(neighbours(name), 0.021)}
                    message = status(monotonic() + 1e5 * number, **usual | changes)
                    self.client.publish(topic(self.grid.name, "status", name), encode(message))


@contextlib.contextmanager
def started(*arguments):
    """A gridloop command that runs meanwhile."""
    command = [sys.executable, "-m", "gridloop", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()
