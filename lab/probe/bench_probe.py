"""The stages of `gridloop probe`, in the order in which the command runs them."""

import asyncio
import signal
from collections.abc import Callable, Sequence
from pathlib import Path

from ...configs.errors import GridloopError
from ...configs.hardware.credentials import Credentials
from ...configs.microgrid.grid import Grid
from ...configs.microgrid.tick_budget import shortest_period
from .cross_checks import check_bench
from .measurement import Measurement, measure
from .save import save_times
from .summary import describe, describe_load, describe_timing, recommend
from .survey import Findings, Timing, probe_broker, probe_generator, probe_load


class BenchProbe:
    """Passes each finding to `say` as it comes, and keeps the problems for the end."""

    def __init__(self, grid: Grid, samples: int, say: Callable[[str], None]) -> None:
        self._grid, self._samples, self._say = grid, samples, say
        self._findings: list[Findings] = []
        self._broker = Timing([])
        self._problems: list[str] = []
        self._shown = 0
        """How many further problems were shown beside their device."""

    def survey(self, targets: Sequence[str]) -> None:
        """Read the devices and loads of those generators, or of all, and compare the readings."""
        grid = self._grid
        for name in dict.fromkeys([grid.generator(name).name for name in targets] or grid.names):
            self._findings.append(found := asyncio.run(probe_generator(grid, name, self._samples)))
            self._say("\n".join([*describe(found), ""]))
            self._shown += len(found.problems)
        for name in grid.load_devices:
            if name in targets or not targets:
                load = asyncio.run(probe_load(grid, name))
                self._say("\n".join([*describe_load(name, load), ""]))
                self._shown += len(load.problems)
        readings = {found.name: found.reading for found in self._sound() if found.reading}
        self._problems += check_bench(grid, readings)

    def allows_steps(self) -> bool:
        """A wrong scale or address would make a step unsafe. Refusing counts as a problem."""
        if not self._problems and len(self._sound()) == len(self._findings):
            return True
        self._problems.append(
            "nothing was stepped, because of the other problems. Correct those first."
        )
        return False

    def time_broker(self, credentials: Credentials) -> None:
        self._broker = broker = asyncio.run(probe_broker(self._grid, credentials, self._samples))
        if broker.seconds:
            self._say(f"A message through the broker takes {describe_timing(broker)}.")
        self._problems += filter(None, [broker.problem])

    def recommend(self) -> None:
        """Advise on `period` and `max_age`, if every generator could be timed."""
        grid = self._grid
        if all(found.timing.seconds for found in self._findings):
            advice = recommend(self._findings, self._broker, shortest_period(grid))
            self._say(
                f"Recommended, or longer: period = {advice.period:g}, max_age = {advice.max_age:g} "
                f"(the file has {grid.control.period:g} and {grid.max_age:g})."
                + ("" if self._broker.seconds else " The broker was not timed.")
            )

    def measure(self, step: float | None) -> Measurement:
        """Measure the sound generators' times, with steps of up to `step` volts if it is given."""
        measured = asyncio.run(measure(self._grid, self._sound(), step, self._say))
        self._problems += measured.problems
        return measured

    def conclude(self, measured: Measurement, grid_file: Path, copy: Path | None) -> None:
        """Save the times in `copy`, or hold the grid file to them. Raises if there is a problem."""
        if copy and measured.times() and not measured.signal:
            save_times(grid_file, copy, measured.times())
            for name, times in measured.times().items():
                values = ", ".join(f"{key} = {seconds:g}" for key, seconds in times.items())
                self._say(f"Saved in {copy} for {name}: {values}.")
        else:
            self._problems += measured.slower_than_declared()
            if copy:
                self._problems.append(f"{copy} was not written, for lack of measured times.")
        for problem in self._problems:
            self._say(f"PROBLEM: {problem}")
        if measured.signal == signal.SIGINT:
            raise KeyboardInterrupt
        if count := len(self._problems) + self._shown:
            raise GridloopError(f"the probe found {count} problem{'s' * (count > 1)}; see above.")

    def _sound(self) -> list[Findings]:
        return [found for found in self._findings if found.reading and not found.problems]
