"""The tick: gridloop against a plain loop and against bare sockets, interleaved in one run.

`python benchmarks/tick.py [cost] [profile] [rate] [scale] [plant]`; all parts by default.
Needs Linux, Mosquitto and an otherwise idle machine.
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from loops.bare_node import connect, modbus_frames
from loops.trial import (
    CONTENDERS,
    GRIDLOOP,
    PLAIN,
    TIMED,
    Result,
    cpu_seconds,
    design_of,
    grid_text,
    process,
    trial,
    wait_for_port,
)

from gridloop.configs.plant_effects import LoadStep
from gridloop.configs.scenario import Scenario
from gridloop.testbed.broker import free_port
from gridloop.testbed.scenario_run import ScenarioRun

ROUNDS = 5
RATES = (75, 100, 125, 150, 175, 200, 250, 300, 350, 400, 500, 600, 700, 800, 1000, 1250, 1500)
SIZES = ((6, 0.02), (12, 0.02), (24, 0.05), (60, 0.1))
TOLERATED = 0.01


def milliseconds(values: np.ndarray, *percentiles: float) -> str:
    return " ".join(f"{1e3 * each:6.2f}" for each in np.percentile(values, percentiles))


def table(results: dict[str, list[Result]]) -> None:
    print(
        f"{'':22} CPU µs  ratio | latency ms p50, p99, p99.9 | late ms p50, p99 | missed |"
        "   MB  start s | plant, broker cores"
    )
    for name, rounds in results.items():
        ratio = median(
            own.cpu / plain.cpu for own, plain in zip(rounds, results[PLAIN], strict=True)
        )
        cpu, missed, memory, start, plant, broker = (
            median(getattr(each, field) for each in rounds)
            for field in ("cpu", "missed", "memory", "start", "plant_load", "broker_load")
        )
        latency = milliseconds(np.concatenate([each.latency for each in rounds]), 50, 99, 99.9)
        lateness = milliseconds(np.concatenate([each.lateness for each in rounds]), 50, 99)
        print(
            f"{name:22} {1e6 * cpu:6.0f} {ratio:6.2f} | {latency:>26} | {lateness:>16} |"
            f" {missed:6.1%} | {memory / 1e6:4.1f} {start:8.2f} | {plant:5.2f} {broker:6.2f}"
        )


def cost() -> None:
    print(f"Six nodes at 20 ms, {ROUNDS} rounds of 6 s")
    rounds = [[trial(name, 6, 0.02, 6) for name in CONTENDERS] for _ in range(ROUNDS)]
    table({name: [each[index] for each in rounds] for index, name in enumerate(CONTENDERS)})


def profile() -> None:
    print("Where a tick's CPU time goes, six nodes at 20 ms")
    nodes = trial(TIMED, 6, 0.02, 10).phases
    total = sum(sum(node.values()) for node in nodes)
    for phase in nodes[0]:
        print(f"{phase:22} {sum(node[phase] for node in nodes) / total:4.0%}")


def rate() -> None:
    """A rate counts if one of two trials holds it; the ladder ends at the first that doesn't."""
    highest, climbing = dict.fromkeys(CONTENDERS, 0), list(CONTENDERS)
    for hertz in RATES:
        for name in list(climbing):
            if any(trial(name, 6, 1 / hertz, 3).missed < TOLERATED for _ in range(2)):
                highest[name] = hertz
            else:
                climbing.remove(name)
    print(f"Six nodes: the highest rate with under {TOLERATED:.0%} of ticks missed")
    for name, hertz in highest.items():
        more = " or more" if name in climbing else ""
        print(f"{name:22} {hertz:5} Hz {hertz / max(highest[PLAIN], 1):5.1f} × plain{more}")
    for period in (0.02, 1 / highest[GRIDLOOP]):
        print(f"At {1e3 * period:.3g} ms, within 1 point {settling(period):.3f} s after +5 A")


def settling(period: float) -> float:
    design = design_of(grid_text(6, period))
    scenario = Scenario(4.0, (LoadStep(1.0, "g0-4", 5.0),))
    with tempfile.TemporaryDirectory() as folder:
        run = ScenarioRun(design.grid, design, scenario, Path(folder), mode="realtime")
        run.play()
    return run.testbed.record.settling_time(after=1.0)


def scale() -> None:
    for count, period in SIZES:
        print(f"{count} nodes at {1e3 * period:g} ms")
        results = {name: [trial(name, count, period, 6)] for name in CONTENDERS}
        table(results)
        costs = results[GRIDLOOP][0].cpu_by_degree.items()
        print("gridloop's µs by neighbours:", ", ".join(f"{n}: {1e6 * c:.0f}" for n, c in costs))


def plant(count: int = 102, period: float = 0.02, ticks: int = 500) -> None:
    """One process plays all the nodes, staggered as they would be, each on its own connection."""
    with tempfile.TemporaryDirectory() as folder:
        path, port = Path(folder) / "grid.toml", free_port()
        path.write_text(grid_text(count, period))
        with process(sys.executable, "-m", "gridloop", "plant", path, "--port", port) as server:
            wait_for_port(port)
            nodes = [(connect(port), *modbus_frames(unit + 1)) for unit in range(count)]
            began, before = time.monotonic(), cpu_seconds(server.pid)
            for turn in range(ticks * count):
                if (early := began + turn * period / count - time.monotonic()) > 0:
                    time.sleep(early)
                # One node reads while the one before it writes.
                (reader, read, _), (writer, _, write) = nodes[turn % count], nodes[turn % count - 1]
                reader.send(read)
                writer.send(write[:-1] + bytes([turn % 251]))
                assert (reader.recv(256)[7], writer.recv(256)[7]) == (read[7], write[7])
            elapsed, used = time.monotonic() - began, cpu_seconds(server.pid) - before
    print(
        f"The plant with {count} generators at {1e3 * period:g} ms: {used / (ticks * period):.2f} "
        f"of a core; {ticks * period:g} s took {elapsed:.1f} s"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, profile, rate, scale, plant)}
    for word in sys.argv[1:] or parts:
        before = psutil.cpu_times()
        parts[word]()
        spent = np.subtract(psutil.cpu_times(), before)
        stolen = spent[before._fields.index("steal")] / spent.sum()
        print(f"The hypervisor took {stolen:.0%} of the CPU time meanwhile.\n", flush=True)
