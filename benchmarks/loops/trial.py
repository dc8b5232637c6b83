"""One timed trial: a broker, a plant and one process per node, of one contender. Linux only."""

import contextlib
import functools
import json
import math
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from msgspec.structs import replace

from gridloop.configs import Design, Grid, load_grid, save_design
from gridloop.configs.hardware.wiring import Broker
from gridloop.configs.shipped import shipped
from gridloop.design import design_grid
from gridloop.testbed.broker import LocalBroker, free_port

PLAIN, GRIDLOOP, FUNCTION_23, FLOOR = "plain", "gridloop", "gridloop, function 23", "floor"
TIMED = "gridloop, timed by phase"
CONTENDERS = PLAIN, GRIDLOOP, FUNCTION_23, FLOOR

_HERE = Path(__file__).parent
_GRIDLOOP = sys.executable, "-m", "gridloop"
_WARM_UP = 1.0


class Result(NamedTuple):
    cpu: float
    """Seconds per tick, over all nodes."""
    cpu_by_degree: dict[int, float]
    cpu_by_node: np.ndarray
    missed: float
    """The share of ticks that were skipped, or that ran without sharing."""
    latency: np.ndarray
    lateness: np.ndarray
    memory: float
    """The largest node's resident bytes."""
    start: float
    """Seconds from starting a node until it has ticked or is about to."""
    plant_load: float
    broker_load: float
    phases: list[dict[str, float]]
    """Each timed node's µs per tick."""


def grid_text(count: int, period: float, profile: str = "gridloop-sim") -> str:
    """six-dg, or a chain of copies of it."""
    head, _, body = shipped("grids")["six-dg"].read_text().partition("[[dg]]")
    body = "[[dg]]" + body.replace("position", "# position")
    head = head.replace("period = 0.02\nmax_age = 0.1", f"period = {period}")
    parts = [head.replace('"six-dg"', '"bench"')]
    for copy in range(count // 6):
        parts.append(body.replace('"dg', f'"g{copy}-'))
        if copy:
            parts.append(f'[[line]]\nbetween = ["g{copy - 1}-6", "g{copy}-1"]\nresistance = 0.5')
    return "\n".join(parts).replace("[[dg]]", f'[[dg]]\ndevice = {{ profile = "{profile}" }}')


def grid_of(text: str) -> Grid:
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        print(text, file=file, flush=True)
        return load_grid(file.name)


@functools.cache
def design_of(text: str) -> Design:
    return design_grid(grid_of(text))


def cpu_seconds(pid: int) -> float:
    """From the process's CPU clock, which is far finer than the ticks in /proc."""
    return time.clock_gettime(~pid << 3 | 2)


def wait_for_port(port: int) -> None:
    for _ in range(3000):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.02)
    raise TimeoutError(f"nothing listens on port {port}")


@contextlib.contextmanager
def process(*command: object, package: Path | None = None) -> Iterator[subprocess.Popen]:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    if package:
        environment["PYTHONPATH"] = str(package.parent)
    quiet = subprocess.DEVNULL
    child = subprocess.Popen([*map(str, command)], env=environment, stdout=quiet, stderr=quiet)
    try:
        yield child
    finally:
        child.kill()
        child.wait()


def trial(
    contender: str, count: int, period: float, seconds: float, packages: Sequence[Path | None] = ()
) -> Result:
    """`packages`: for each node, a folder `gridloop` to run in place of the installed one."""
    text = grid_text(
        count, period, "gridloop-sim-23" if contender == FUNCTION_23 else "gridloop-sim"
    )
    design = design_of(text)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, port = LocalBroker("mosquitto", subprocess.DEVNULL), free_port()
        stack.callback(broker.stop)
        broker.start()
        design = _wire(design, port, broker.port)
        save_design(design, folder / "design.json")
        (folder / "grid.toml").write_text(text)
        serve = *_GRIDLOOP, "plant", folder / "grid.toml", "--port", port
        if contender == PLAIN:
            serve = sys.executable, _HERE / "plain_plant.py", folder / "design.json", port
        plant = stack.enter_context(process(*serve))
        wait_for_port(port)

        nodes, starts = {}, []
        for name, package in zip_longest(design.grid.names, packages):
            began, record = time.monotonic(), folder / f"{name}.csv"
            command = _node(contender, design, name, folder)
            nodes[name] = stack.enter_context(process(*command, package=package))
            while not (record.exists() and record.stat().st_size):
                if nodes[name].poll() is not None:
                    raise RuntimeError(f"a {contender} node ended at its start")
                time.sleep(0.005)
            starts.append(time.monotonic() - began)

        time.sleep(_WARM_UP + design.grid.soft_start)
        pids = [*(node.pid for node in nodes.values()), plant.pid, broker._process.pid]
        first, before = time.time(), np.array([cpu_seconds(pid) for pid in pids])
        time.sleep(seconds)
        last, used = time.time(), [cpu_seconds(pid) for pid in pids] - before
        memory = max(psutil.Process(node.pid).memory_info().rss for node in nodes.values())
        for node in nodes.values():
            node.terminate()
        for node in nodes.values():
            node.wait()
        records = [_ticks(folder / f"{name}.csv", first, last) for name in nodes]
        phases = [json.loads(path.read_text()) for path in folder.glob("*.profile")]

    ticks, rows = np.array([len(rows) for rows in records]), np.concatenate(records)
    degrees = np.array([len(design.neighbours(name)) for name in nodes])
    return Result(
        cpu=used[:-2].sum() / ticks.sum(),
        cpu_by_degree={
            int(degree): used[:-2][degrees == degree].sum() / ticks[degrees == degree].sum()
            for degree in np.unique(degrees)
        },
        cpu_by_node=used[:-2] / ticks,
        missed=max(1 - rows[:, 2].sum() / (count * math.floor((last - first) / period)), 0.0),
        latency=rows[:, 1],
        lateness=rows[:, 0],
        memory=memory,
        start=starts[0],
        plant_load=used[-2] / (last - first),
        broker_load=used[-1] / (last - first),
        phases=phases,
    )


def _wire(design: Design, port: int, broker_port: int) -> Design:
    generators = tuple(
        replace(g, device=replace(g.device, port=port)) for g in design.grid.generators
    )
    grid = replace(design.grid, generators=generators, broker=Broker(port=broker_port))
    return replace(design, grid=grid)


def _node(contender: str, design: Design, name: str, folder: Path) -> tuple[object, ...]:
    grid, design_file, record = design.grid, folder / "design.json", folder / f"{name}.csv"
    if contender == PLAIN:
        return sys.executable, _HERE / "plain_node.py", design_file, name, record
    if contender == FLOOR:
        index, period = grid.names.index(name), grid.control.period
        ports = grid.generator(name).device.port, grid.broker.port
        timing = period, period * index / len(grid.names)
        script = sys.executable, _HERE / "bare_node.py"
        return *script, *ports, index + 1, *timing, record, name, *design.neighbours(name)
    options = "--arm", "--record", record, "--state-dir", folder
    program = (sys.executable, _HERE / "timed_node.py") if contender == TIMED else _GRIDLOOP
    return *program, "node", design_file, "--dg", name, *options


def _ticks(path: Path, first: float, last: float) -> np.ndarray:
    """Lateness, latency and whether the node was sharing, for each tick in the window."""
    rows = (line.split(",") for line in path.read_text().splitlines()[1:])
    chosen = [
        (float(row[4]), float(row[5]), row[6] == "running")
        for row in rows
        if first <= float(row[0]) < last
    ]
    return np.array(chosen).reshape(-1, 3)
