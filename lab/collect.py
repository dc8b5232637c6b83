"""Has the nodes excite their grid, and writes the records that a design from data reads."""

import asyncio
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ..configs.credentials import Credentials
from ..configs.devices import connections
from ..configs.errors import GridloopError
from ..configs.files import slug, write_atomically
from ..configs.grid import Grid
from ..configs.records import MAX_GAP
from ..configs.run_folder import Sample
from ..drivers.messages import Excitation, Status
from ..runtime.recorder import encode_rows
from ..runtime.states import State
from .operator import Operator, require_all

_LEAD = 1.0  # seconds for the order to reach every node before the first tick
_SILENCE = 3.0
_JITTER = 0.1  # of a period; a tick further off its usual timing is left out
_HEADER = b"time,voltage,current,line_current,command\n"


class Experiment(NamedTuple):
    amplitude: float
    duration: float
    seed: int


class _Row(NamedTuple):
    voltage: float
    current: float
    command: float


class Collector:
    def __init__(self, grid: Grid, experiment: Experiment) -> None:
        self._grid, self._experiment = grid, experiment
        self._start: dict[str, float] = {}
        self._samples: dict[str, dict[int, Sample]] = {name: {} for name in grid.names}
        self._latest: dict[str, tuple[Status, float]] = {}
        self.ticks = round(experiment.duration / grid.control.period)

    async def run(self, credentials: Credentials, progress: Callable[[float], None]) -> None:
        """However this ends, the nodes are told to end the excitation."""
        async with Operator(self._grid, credentials, self._hear) as operator:
            offsets = await operator.clock_offsets()
            start = time.monotonic() + _LEAD + self._grid.control.period
            self._start = {name: start + offset for name, offset in offsets.items()}
            try:
                excitation = Excitation(*self._experiment, self._start)
                require_all(await operator.order("excite", excitation=excitation), self._grid.names)
                await asyncio.sleep(start - time.monotonic())
                while self._under_way(start):
                    progress(time.monotonic() - start)
                    await asyncio.sleep(0.2)
            finally:
                await operator.order("excite", timeout=1.0)

    def write(self, folder: Path) -> int:
        """Write the ticks that every node made on time, and return how many there are."""
        grid = self._grid
        rows = {name: self._usable(name) for name in grid.names}
        ticks = _longest_stretch(sorted(set.intersection(*map(set, rows.values()))))
        for name in grid.names if ticks else ():
            lines = [
                (one if other == name else other, line.resistance)
                for line in grid.lines
                for one, other in [line.between]
                if name in line.between
            ]
            table = []
            for tick in ticks:
                voltage, current, command = rows[name][tick]
                exported = sum((voltage - rows[far][tick].voltage) / ohms for far, ohms in lines)
                table.append(
                    (round(tick * grid.control.period, 9), voltage, current, exported, command)
                )
            write_atomically(folder / f"{slug(name)}.csv", _HEADER + encode_rows(table))
        return len(ticks)

    def _hear(self, name: str, status: Status) -> None:
        self._latest[name] = status, time.monotonic()
        for sample in status.samples if name in self._start else ():
            deadline = sample.time - sample.lateness - self._start[name]
            if 0 <= (tick := round(deadline / self._grid.control.period)) < self.ticks:
                self._samples[name][tick] = sample

    def _under_way(self, start: float) -> bool:
        finished, patience = [], _SILENCE + 2 * self._grid.control.period
        for name in self._grid.names:
            status, heard = self._latest.get(name, (None, start))
            if time.monotonic() - heard > patience:
                raise GridloopError(f"{name} fell silent. Check its node and the network.")
            if status and status.state != State.RUNNING:
                raise GridloopError(
                    f"{name} is {status.state} ({status.reason}). Remove the cause, or lower "
                    "--amplitude."
                )
            finished.append(status and status.time > self._start[name] + self._experiment.duration)
        return not all(finished)

    def _usable(self, name: str) -> dict[int, _Row]:
        samples = self._samples[name]
        if not samples:
            return {}
        usual = statistics.median(sample.lateness + sample.latency for sample in samples.values())
        latest = usual + _JITTER * self._grid.control.period
        lag = connections(self._grid, name)[0].profile.command_lag
        rows = {}
        for tick, sample in samples.items():
            command = samples[tick - lag].command if tick - lag in samples else None
            if sample.voltage is None or sample.current is None or command is None:
                continue
            if sample.lateness + sample.latency <= latest:
                rows[tick] = _Row(sample.voltage, sample.current, command)
        return rows


def _longest_stretch(ticks: list[int]) -> list[int]:
    stretches: list[list[int]] = []
    for tick in ticks:
        if not stretches or tick - stretches[-1][-1] > MAX_GAP:
            stretches.append([])
        stretches[-1].append(tick)
    return max(stretches, key=len, default=[])
