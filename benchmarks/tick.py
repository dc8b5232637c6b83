"""The tick: gridloop against a plain loop and against bare sockets, interleaved in one run.

`python benchmarks/tick.py [cost] [profile] [rate] [scale] [plant]`; all parts by default.
With `--quick` it runs `cost` and `rate` in about three minutes, with fewer and shorter trials.
Needs Linux, Mosquitto and an otherwise idle machine.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import psutil
from loops.bare_node import connect, modbus_frames
from loops.trial import (
    CONTENDERS,
    FLOOR,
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

from gridloop.configs.experiments.plant_effects import LoadStep
from gridloop.configs.experiments.scenario import Scenario
from gridloop.testbed.broker import free_port
from gridloop.testbed.scenario_run import ScenarioRun

RATES = (75, 100, 125, 150, 175, 200, 250, 300, 350, 400, 500, 600, 700, 800, 1000, 1250, 1500)
SIZES = ((6, 0.02), (12, 0.02), (24, 0.05), (60, 0.1))
TOLERATED = 0.01
MOST_CPU, MOST_MEMORY, LEAST_RATE = 0.33, 40e6, 0.7  # of plain, bytes, of the floor
QUIET_FLOOR = 4  # times the plain rate: below that, stalls have capped every contender alike


class Effort(NamedTuple):
    contenders: tuple[str, ...]
    rounds: int
    seconds: float
    """Of a trial of cost; one of rate takes half."""
    attempts: int
    """At each rate."""


FULL, QUICK = Effort(CONTENDERS, 5, 6, 2), Effort((PLAIN, GRIDLOOP, FLOOR), 3, 3, 1)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def of_plain(results: dict[str, list[Result]], name: str) -> float:
    pairs = zip(results[name], results[PLAIN], strict=True)
    return median(own.cpu / plain.cpu for own, plain in pairs)


def milliseconds(values: np.ndarray, *percentiles: float) -> str:
    return " ".join(f"{1e3 * each:6.2f}" for each in np.percentile(values, percentiles))


def table(results: dict[str, list[Result]]) -> None:
    print(
        f"{'':22} CPU µs  ratio | latency ms p50, p99, p99.9 | late ms p50, p99 | missed |"
        "   MB  start s | plant, broker cores"
    )
    for name, rounds in results.items():
        ratio = of_plain(results, name)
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


def cost(effort: Effort) -> None:
    print(f"Six nodes at 20 ms, {effort.rounds} rounds of {effort.seconds:g} s")
    results: dict[str, list[Result]] = {name: [] for name in effort.contenders}
    for name in effort.contenders * effort.rounds:
        results[name].append(trial(name, 6, 0.02, effort.seconds))
    table(results)
    ratio, memory = of_plain(results, GRIDLOOP), max(each.memory for each in results[GRIDLOOP])
    print(f"CPU {ratio:.3f} of plain, at most {MOST_CPU}: {verdict(ratio <= MOST_CPU)}")
    print(f"{memory / 1e6:.1f} MB, under {MOST_MEMORY / 1e6:g}: {verdict(memory < MOST_MEMORY)}")


def profile(effort: Effort) -> None:
    print("Where a tick's CPU time goes, six nodes at 20 ms")
    nodes = trial(TIMED, 6, 0.02, 2 * effort.seconds).phases
    total = sum(sum(node.values()) for node in nodes)
    for phase in nodes[0]:
        print(f"{phase:22} {sum(node[phase] for node in nodes) / total:4.0%}")


def rate(effort: Effort) -> None:
    """Bisects `RATES` for each contender in turn. A rate counts if any attempt holds it."""
    highest = dict.fromkeys(effort.contenders, 0)
    untried = dict.fromkeys(effort.contenders, RATES)
    while any(untried.values()):
        for name, rates in untried.items():
            if not rates:
                continue
            middle = len(rates) // 2
            period, seconds = 1 / rates[middle], effort.seconds / 2
            trials = (trial(name, 6, period, seconds) for _ in range(effort.attempts))
            if any(each.missed < TOLERATED for each in trials):
                highest[name], untried[name] = rates[middle], rates[middle + 1 :]
            else:
                untried[name] = rates[:middle]
    print(f"Six nodes: the highest rate with under {TOLERATED:.0%} of ticks missed")
    for name, hertz in highest.items():
        figure = f"{hertz} Hz" if hertz else f"under {RATES[0]} Hz"
        print(f"{name:22} {figure}{' or more' if hertz == RATES[-1] else ''}")
    print(judge_rate(highest[PLAIN], highest[GRIDLOOP], highest[FLOOR]))
    if effort is FULL and highest[GRIDLOOP]:
        for period in (0.02, 1 / highest[GRIDLOOP]):
            print(f"At {1e3 * period:.3g} ms, within 1 point {settling(period):.3f} s after +5 A")


def judge_rate(plain: int, gridloop: int, floor: int) -> str:
    if not plain:
        return "The machine was too noisy to tell: the plain loop held no rate."
    if floor < QUIET_FLOOR * plain:
        return (
            f"The machine was too noisy to tell: the floor reached {floor / plain:.1f} times the "
            f"plain rate, and it takes {QUIET_FLOOR}."
        )
    ratio = gridloop / floor
    return f"{ratio:.2f} of the floor's rate, at least {LEAST_RATE}: {verdict(ratio >= LEAST_RATE)}"


def settling(period: float) -> float:
    design = design_of(grid_text(6, period))
    scenario = Scenario(4.0, (LoadStep(1.0, "g0-4", 5.0),))
    with tempfile.TemporaryDirectory() as folder:
        run = ScenarioRun(design.grid, design, scenario, Path(folder), mode="realtime")
        run.play()
    return run.testbed.record.settling_time(after=1.0)


def scale(effort: Effort) -> None:
    for count, period in SIZES:
        print(f"{count} nodes at {1e3 * period:g} ms")
        results = {name: [trial(name, count, period, effort.seconds)] for name in effort.contenders}
        table(results)
        costs = results[GRIDLOOP][0].cpu_by_degree.items()
        print("gridloop's µs by neighbours:", ", ".join(f"{n}: {1e6 * c:.0f}" for n, c in costs))


def plant(_: Effort, count: int = 102, period: float = 0.02, ticks: int = 500) -> None:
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


def main() -> None:
    parts = {part.__name__: part for part in (cost, profile, rate, scale, plant)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    for word in options.parts or (("cost", "rate") if options.quick else parts):
        before, own = psutil.cpu_times(), sum(os.times()[:4])
        parts[word](QUICK if options.quick else FULL)
        spent = dict(zip(before._fields, np.subtract(psutil.cpu_times(), before), strict=True))
        busy = spent["user"] + spent["nice"] + spent["system"] + spent["softirq"]
        others, whole = max(busy - (sum(os.times()[:4]) - own), 0), sum(spent.values())
        print(
            f"Meanwhile other programs took {others / whole:.0%} of the CPU time, and the "
            f"hypervisor {spent['steal'] / whole:.0%}.\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
