"""Reads a bench's generators together, and steps the live ones in turn."""

import asyncio
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager, suppress

from ...configs.errors import GridloopError
from ...configs.microgrid.grid import Grid
from ...drivers.device import open_device
from ...drivers.errors import DeviceError
from .dc_network import generators_by_bus
from .dc_response import DcComparison
from .set_point import AllStepsEndedError, SetPoint, StepError
from .step import StepResult, StepTest
from .summary import describe_dc_response, describe_refresh, describe_step
from .survey import Findings
from .watch import WatchedGenerator, now

# Suspending the probe would also leave a step in force.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP")
_COARSE = 1.0  # points of share; a set-point whose one count moves more gets a warning
_NODE_TIME = 0.5  # seconds, or three periods if more, in which a running node moves its set-point


class Measurement:
    """Passes each finding to `say` as it comes, and keeps what was measured."""

    def __init__(
        self, grid: Grid, bench: Sequence[WatchedGenerator], say: Callable[[str], None]
    ) -> None:
        self._grid, self._bench, self._say = grid, bench, say
        self._buses = generators_by_bus(grid, grid.names)
        self._results: dict[str, StepResult] = {}
        self._ending: AllStepsEndedError | None = None
        self.problems: list[str] = []
        self.signal: int | None = None
        """The signal that ended the steps."""

    async def listen(self) -> None:
        """Estimate the refresh times by reading alone."""

        async def listen(each: WatchedGenerator) -> str | None:
            try:
                await each.listen(each.pause * max(1, len(self._bench) / 4))
                return describe_refresh(each.name, each.refresh, each.declared)
            except DeviceError as error:
                self.problems.append(f"{each.name}, while all generators were read: {error}.")
                return None

        for finding in filter(None, await asyncio.gather(*map(listen, self._bench))):
            self._say(finding)

    async def step(self, volts: float) -> None:
        """Step each live converter by at most `volts`. Call `listen` first."""
        with self._catching_signals():
            try:
                for each, set_point in (await self._live_set_points()).items():
                    await self._step_one(each, set_point, volts)
            except (AllStepsEndedError, DeviceError) as error:
                self.problems.append(f"the steps ended: {str(error).removesuffix('.')}.")

    def times(self) -> dict[str, dict[str, float]]:
        """For each generator, the seconds to declare under `refresh` and `response_time`."""
        period, times = self._grid.control.period, {}
        for each in self._bench:
            if each.refresh:
                times[each.name] = {"refresh": each.refresh.to_declare(period)}
            if result := self._results.get(each.name):
                times[each.name]["response_time"] = result.response_time.to_declare(period)
        return times

    def slower_than_declared(self) -> Iterator[str]:
        """A sentence for each time that is certainly longer than the grid file allows."""
        period = self._grid.control.period
        for each in self._bench:
            result = self._results.get(each.name)
            # Without a step, a running node's ticks could pass for a refresh.
            slack = period / 2 if result else 1.2 * period
            found = {"refresh": each.refresh, "response_time": result and result.response_time}
            for key, bounds in found.items():
                declared = getattr(each.declared, key)
                if bounds and bounds.lower > max(1.05 * declared, slack):
                    yield (
                        f"{each.name} is slower than declared: its {key} is {bounds.upper:.2g} s, "
                        f"and the file allows {declared:g} s, so sharing may oscillate. Probe with "
                        "--step VOLTS --save FILE, and design from that file."
                    )

    async def _live_set_points(self) -> dict[WatchedGenerator, SetPoint]:
        """Raises if a node is at work. Nothing has been written by then."""
        first = {each: await each.ask(each.device.read_setting) for each in self._bench}
        await asyncio.sleep(max(_NODE_TIME, 3 * self._grid.control.period))
        live = {}
        for each, (enabled, command, _) in first.items():
            if (await each.ask(each.device.read_setting)).command != command:
                raise AllStepsEndedError(
                    f"the set-point of {each.name} is moving. Is its node running? End the nodes, "
                    "and switch the converters on by hand."
                )
            low, high = each.limits.command_min, each.limits.command_max
            if enabled is False or not each.is_live:
                self._say(f"Warning: {each.name} is not stepped, as its output is off.")
            elif command is None or not low <= command <= high:
                self.problems.append(
                    f"{each.name} was not stepped, as its set-point is not between command_min and "
                    f"command_max ({low:g} to {high:g} V). Set it by hand."
                )
            else:
                live[each] = SetPoint(self._grid, each, command)
        if not live:
            raise AllStepsEndedError(
                "no converter can be stepped. The probe switches none on, so do that by hand."
            )
        return live

    async def _step_one(self, own: WatchedGenerator, set_point: SetPoint, volts: float) -> None:
        self._check()
        self._say(f"Stepping {own.name} from {set_point.original:.5g} V.")
        for each in self._bench:
            await each.poll()
        done, result = asyncio.Event(), None
        others = asyncio.gather(*(self._follow(e, done) for e in self._bench if e is not own))
        try:
            result = await StepTest(self._grid, own, set_point, self._bench, self._check).run(volts)
        except (StepError, DeviceError) as error:
            self.problems.append(f"{own.name} was not measured: {str(error).removesuffix('.')}.")
        finally:
            done.set()
            if problem := await set_point.restore():
                self.problems.append(problem)
                self._end("a set-point was not put back")
            await others
        if set_point.prepared:
            self._say(f"Warning: {own.name} needed its profile's prepare writes, which stay.")
        if result:
            self._results[own.name] = result
            self._report(own, result, set_point.count)
        else:
            # The next generator's test must start from a bench at rest.
            deadline = now() + own.patience
            while now() < deadline and not self._ending:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
        self._check()

    def _report(self, own: WatchedGenerator, result: StepResult, count: float) -> None:
        """`count` is the least change of the set-point, in volts."""
        comparison = DcComparison(self._grid, result.dc)
        lines = [*describe_step(result, own.declared), *describe_dc_response(result.dc, comparison)]
        self._say("\n".join(lines))
        slope = result.dc.shifts[own.name].current / result.dc.volts
        if (points := 100 * count * slope / own.generator.rated_current) > _COARSE:
            self._say(
                f"Warning: one count of the set-point of {own.name} ({count:.2g} V) moves its "
                f"share by {points:.1f} points, so shares will hunt by about that much. For closer "
                "sharing, add resistance in its leads, and enter it in the grid file."
            )
        if misfit := comparison.network_misfit():
            self.problems.append(misfit)
        elif misfit := comparison.stiffness_misfit():
            # Between generators on one bus, the output resistances take the place of the lines.
            if any(own.name in names and len(names) > 1 for names in self._buses.values()):
                self.problems.append(misfit)
            else:
                self._say(f"Warning: {misfit}")

    async def _follow(self, each: WatchedGenerator, done: asyncio.Event) -> None:
        """Keep a generator in view while another is stepped."""
        pause = max(min(self._grid.control.period, 0.1), 0.002 * len(self._bench))
        try:
            while not done.is_set():
                await each.poll()
                await asyncio.sleep(pause)
        except GridloopError as error:
            self._end(f"{each.name} can no longer be read: {error}")

    def _end(self, reason: str) -> None:
        self._ending = self._ending or AllStepsEndedError(reason)

    def _check(self) -> None:
        if self._ending:
            raise self._ending

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """A signal only asks the steps to end, so that a second one cannot cut the way back."""

        def note(number: int, _frame: object) -> None:
            self.signal = self.signal or number
            self._end(f"the probe got {signal.Signals(number).name}")

        earlier = {}
        for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
            with suppress(ValueError):  # only the main thread gets signals
                if signal.getsignal(number) != signal.SIG_IGN:
                    earlier[number] = signal.signal(number, note)
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)


async def measure(
    grid: Grid, findings: Sequence[Findings], volts: float | None, say: Callable[[str], None]
) -> Measurement:
    """Listen to these generators, and then step them if `volts` is given and all could be read."""
    async with AsyncExitStack() as stack:
        bench = []
        for found in findings:
            device = open_device(grid, found.name, read_only=volts is None)
            stack.push_async_callback(device.close)
            bench.append(WatchedGenerator(grid, found, device))
        measurement = Measurement(grid, bench, say)
        await measurement.listen()
        if volts and not measurement.problems:
            await measurement.step(volts)
    return measurement
