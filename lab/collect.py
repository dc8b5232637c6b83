"""Has the nodes excite their grid, and writes the records that a design from data reads."""

import asyncio
import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..configs.errors import GridloopError
from ..configs.experiments.run_folder import Sample
from ..configs.hardware.credentials import Credentials
from ..configs.microgrid.devices import connections, device_timing
from ..configs.microgrid.grid import Grid
from ..configs.parsing.files import slug, write_atomically
from ..configs.recordings.records import MAX_GAP, MAX_MISSING
from ..protocol.messages import Excitation, Status
from ..runtime.core.dispatch.excitation import MAX_DURATION
from ..runtime.core.safety.states import State
from ..runtime.host.recorder import encode_rows
from .clock import now
from .conversation import NO_ANSWER, Conversation, Outcomes
from .operator import TIMEOUT, Operator

_LEAD = 1.0  # seconds for the order to reach every node before the first tick
_CLOCK_PINGS = 1.0  # seconds of pings, of which the quickest round trip sets each clock
_LOOK_EVERY = 0.2
_SILENCE = 3.0
_JITTER = 0.1  # of a period, or of a hold; a tick further off its usual timing is left out
_USUAL_DURATION = 30.0
_LEVELS_PER_UNKNOWN = 20  # of the fit, which has two for each generator and one more
_NO_CURRENT = 0.002  # of the rated current
_COLUMNS = "time", "voltage", "current", "line_current", "command"

_REMEDIES: dict[str, str] = {
    State.LIMITED: "Lower --amplitude or the load, and collect again.",
    State.TRIPPED: "Remove the cause, reset and start it, and collect again.",
    State.STOPPED: "Start it, and collect again.",
}


class Experiment(NamedTuple):
    """The signal to add: `amplitude` in volts either way, for `duration` seconds."""

    amplitude: float
    duration: float
    seed: int
    hold: float = 0.0
    """Seconds for which each level is held; 0 for a new one at each tick."""


class Written(NamedTuple):
    """How many rows were written, and what the user must know about them."""

    rows: int
    """For each generator, in the folder itself."""
    warnings: list[str]


class _Row(NamedTuple):
    voltage: float
    current: float
    command: float


def hold_for(grid: Grid) -> float:
    """Whole periods in which the slowest device follows a level and shows it; 0 if one will do."""
    period = grid.control.period
    timings = (device_timing(grid, name) for name in grid.names)
    ticks = math.ceil(max(each.refresh + each.response_time for each in timings) / period - 1e-9)
    return ticks * period if ticks > 1 else 0.0


def usual_duration(grid: Grid) -> float:
    """Seconds that give a fit enough levels, since repeated readings tell it nothing."""
    levels = _LEVELS_PER_UNKNOWN * (2 * len(grid.names) + 1)
    return min(max(_USUAL_DURATION, levels * hold_for(grid), grid.control.period), MAX_DURATION)


class Collector:
    """Call `run`, and then `write` however that ended."""

    def __init__(self, grid: Grid, experiment: Experiment) -> None:
        self._grid, self._experiment = grid, experiment
        self._start: dict[str, float] = {}
        self._sessions: dict[str, int | None] = {}
        self._samples: dict[str, dict[int, Sample]] = {name: {} for name in grid.names}
        self._quiet_looks = dict.fromkeys(grid.names, 0)
        self._finished: set[str] = set()
        self._old_nodes: list[str] = []
        self.ticks = round(experiment.duration / grid.control.period)
        self._end = self.ticks
        """The first tick at which a node was no longer excited."""
        self.failure = ""
        """Why the records end early, with the remedy; empty if they don't."""

    async def run(self, credentials: Credentials, progress: Callable[[float], None]) -> None:
        """However this ends, the nodes are told to end the excitation."""
        conversation = Conversation(self._grid, (), TIMEOUT, now, now())
        async with Operator(credentials, conversation, self.hear) as operator:
            if refusal := operator.status_refusal:
                raise GridloopError(refusal)
            _require_all(await operator.play(conversation.roll_call(_CLOCK_PINGS)))
            start, peers = now() + _LEAD + self._grid.control.period, conversation.peers
            self._old_nodes = [name for name, peer in peers.items() if peer.is_old]
            self._sessions = {name: peer.reply.session for name, peer in peers.items()}
            amplitude, duration, seed, hold = self._experiment
            starts = {name: peer.about(start) for name, peer in peers.items()}
            excitation = Excitation(amplitude, duration, seed, starts, hold)
            order = conversation.new_order("excite", excitation=excitation)
            try:
                self.begin(starts)
                _require_all(await operator.play(conversation.ask(order, peers)))
                while self._under_way():
                    progress(max(now() - start, 0.0))
                    await asyncio.sleep(_LOOK_EVERY)
            finally:
                ending = conversation.new_order("excite", offer=order.id)
                await operator.play(conversation.ask(ending, peers, timeout=1.0))

    def begin(self, starts: dict[str, float]) -> None:
        """Count ticks from these times, each on its node's clock."""
        self._start = starts

    def hear(self, name: str, status: Status) -> None:
        """Take in a status. Each of its ticks is looked at, so that no brief limit is missed."""
        if name not in self._start or name in self._finished:
            return
        samples, period = self._samples[name], self._grid.control.period
        self._quiet_looks[name] = 0
        if self._sessions.get(name) not in (None, status.session):
            cause = "was restarted, or a second node has its name. See `gridloop status`."
            self._fail(name, max(samples, default=-1) + 1, cause)
            return
        unbroken = max(samples, default=-1) + 1
        for sample in status.samples:
            tick = round((sample.time - sample.lateness - self._start[name]) / period)
            if sample.state != State.RUNNING and -_LEAD / period < tick < self.ticks:
                reason = status.reason if status.state == sample.state else ""
                self._fail(name, tick, _left_running(sample.state, reason))
            elif 0 <= tick < self.ticks:
                samples[tick] = sample
        # Any change of state ends the excitation, also one whose status was lost.
        if self._start[name] < status.since < self._start[name] + self._experiment.duration:
            cause = "was not running for a moment, as at a limit. See its log, and collect again."
            if not self.failure:
                self._fail(name, unbroken, cause)
        if status.time > self._start[name] + self._experiment.duration:
            self._finished.add(name)

    def write(self, folder: Path) -> Written:
        """Write the ticks that every node made on time, and say what is amiss with them.

        A design reads one stretch without a long gap. The longest goes into the folder, and each
        other into a folder within it.
        """
        rows = {name: self._usable(name) for name in self._grid.names}
        stretches = _stretches(sorted(set.intersection(*map(set, rows.values()))))
        longest = max(stretches, key=len, default=[])
        warnings, period = [], self._grid.control.period
        self._write_stretch(folder, rows, longest)
        for number, ticks in enumerate(stretches, 1):
            if ticks is not longest:
                place = folder / f"stretch-{number}"
                self._write_stretch(place, rows, ticks)
                warnings.append(
                    f"a gap of over {MAX_GAP} ticks cuts off the {len(ticks)} rows from "
                    f"{ticks[0] * period:g} to {ticks[-1] * period:g} s. They are in {place}, as "
                    "a design reads one unbroken stretch."
                )
        return Written(len(longest), warnings + self._losses(rows) + self._doubts(rows, longest))

    def _fail(self, name: str, tick: int, cause: str) -> None:
        if tick < self._end:
            when = max(tick, 0) * self._grid.control.period
            self._end, self.failure = tick, f"at {when:g} s {name} {cause}"

    def _under_way(self) -> bool:
        """Silence is counted in looks, so that this command's own stall blames no node."""
        if self.failure:
            raise GridloopError(self.failure)
        patience = (_SILENCE + 2 * self._grid.control.period) / _LOOK_EVERY
        for name in self._quiet_looks.keys() - self._finished:
            self._quiet_looks[name] += 1
            if self._quiet_looks[name] > patience:
                raise GridloopError(
                    f"{name} fell silent. Check its node, the network, and that the broker's "
                    "access list lets this account read its status."
                )
        return len(self._finished) < len(self._grid.names)

    def _usable(self, name: str) -> dict[int, _Row]:
        samples = {tick: each for tick, each in self._samples[name].items() if tick < self._end}
        if not samples:
            return {}
        period = self._grid.control.period
        usual = statistics.median(sample.lateness + sample.latency for sample in samples.values())
        latest = usual + min(_JITTER * max(period, self._experiment.hold), period / 2)
        lag = connections(self._grid, name)[0].profile.command_lag
        rows = {}
        for tick, sample in samples.items():
            command = samples[tick - lag].command if tick - lag in samples else None
            if sample.voltage is None or sample.current is None or command is None:
                continue
            if sample.lateness + sample.latency <= latest:
                rows[tick] = _Row(sample.voltage, sample.current, command)
        return rows

    def _write_stretch(
        self, folder: Path, rows: dict[str, dict[int, _Row]], ticks: Sequence[int]
    ) -> None:
        """With a [[bus]] the lines' currents are not known, and a design does not need them."""
        grid = self._grid
        columns = [each for each in _COLUMNS if each != "line_current" or not grid.buses]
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
                row = [round(tick * grid.control.period, 9), voltage, current]
                if not grid.buses:
                    row.append(sum((voltage - rows[far][tick].voltage) / r for far, r in lines))
                table.append((*row, command))
            header = f"{','.join(columns)}\n".encode()
            write_atomically(folder / f"{slug(name)}.csv", header + encode_rows(table))

    def _losses(self, rows: dict[str, dict[int, _Row]]) -> list[str]:
        """For each node, how many of its ticks were left out, and why."""
        warnings = []
        for name, all_samples in self._samples.items():
            samples = {tick: each for tick, each in all_samples.items() if tick < self._end}
            expected = self._end if name in self._finished else max(samples, default=-1) + 1
            lag = connections(self._grid, name)[0].profile.command_lag
            unheard = expected - len(samples)
            left = [
                each for tick, each in samples.items() if tick >= lag and tick not in rows[name]
            ]
            failed = sum(None in (each.voltage, each.current, each.command) for each in left)
            causes = {
                "missed, or lost on the network": unheard,
                "without an answer from its device": failed,
                "late, which a longer control.period would cure": len(left) - failed,
            }
            if parts := [f"{count} {cause}" for cause, count in causes.items() if count > 0]:
                warnings.append(f"ticks of {name} are left out: {'; '.join(parts)}.")
        return warnings

    def _doubts(self, rows: dict[str, dict[int, _Row]], ticks: Sequence[int]) -> list[str]:
        """What would spoil a design from the rows that are kept."""
        warnings = []
        if ticks and (missing := 1 - len(ticks) / (ticks[-1] - ticks[0] + 1)) > MAX_MISSING:
            warnings.append(f"with {missing:.0%} of the rows missing, a design will refuse them.")
        for generator in self._grid.generators:
            least = _NO_CURRENT * generator.rated_current
            idle = sum(rows[generator.name][tick].current <= least for tick in ticks)
            if idle and not self._grid.converter_of(generator).can_sink:
                warnings.append(
                    f"{generator.name} gave no current in {idle} rows. A supply cannot sink, so it "
                    "was at that limit and did not follow its command. Add load or lower "
                    "--amplitude, and collect again."
                )
        if self._experiment.hold and self._old_nodes and ticks:
            warnings.append(
                f"{', '.join(self._old_nodes)}: an older node changes its level at every tick, "
                "which slow devices hardly follow. Upgrade it, and collect again."
            )
        return warnings


def _left_running(state: str, reason: str) -> str:
    if state == State.LIMITED:
        reason = reason or "at a current or command limit"
    remedy = _REMEDIES.get(state, "Collect again once `gridloop status` shows it running.")
    text = f"was {state}{reason and f' ({reason})'}, which ends the records. {remedy}"
    return "".join(filter(str.isprintable, text))


def _require_all(outcomes: Outcomes) -> None:
    for name, outcome in outcomes.items():
        if outcome.verdict == NO_ANSWER.verdict:
            raise GridloopError(f"{name} did not answer. Check that its node runs.")
        if not outcome.ok:
            raise GridloopError(f"{name}: {outcome}.")


def _stretches(ticks: list[int]) -> list[list[int]]:
    stretches: list[list[int]] = []
    for tick in ticks:
        if not stretches or tick - stretches[-1][-1] > MAX_GAP:
            stretches.append([])
        stretches[-1].append(tick)
    return stretches
