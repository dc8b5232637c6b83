"""Records a bench's telemetry into a run folder, from which a report can be made at any time."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec

from ..configs.designs.design_file import Design, save_design
from ..configs.designs.set_points import SetPoints
from ..configs.errors import GridloopError, InputError
from ..configs.experiments import run_folder
from ..configs.experiments.run_folder import NodeSummary, Note, SetPointChange, Summary
from ..configs.hardware.credentials import Credentials
from ..configs.microgrid.grid import Grid
from ..configs.parsing.files import claim_folder, write_atomically
from ..configs.parsing.schema import format_json
from ..protocol.messages import Status
from ..runtime.host.recorder import Recorder
from .bench_state import OTHER_DESIGN, SILENT, BenchState
from .telemetry import listener

_SAVE_INTERVAL = 0.5
_MAX_NOTES = 2000
_MAX_SET_POINTS = 20_000
_WEIGHT_STEP = 0.005  # a weight is noted again when it has moved by this part of itself
_MAX_CLOCK_DRIFT = 2e-4
_CUT_OFF = "the recording was killed, or is still going on."

_Timed = TypeVar("_Timed", Note, SetPointChange)


@dataclass
class _Track:
    """One node's record, with its counters summed over restarts."""

    recorder: Recorder
    clock_offset: float = math.inf
    ticks: int = 0
    missed: int = 0
    cpu_seconds: float = 0.0
    restarts: int = 0
    silent: bool = False
    alarms: tuple[str, ...] = ()
    weight: float = 1.0


class Recording:
    """Writes the run folder. The caller gives all times, in seconds on a clock of its own."""

    def __init__(self, grid: Grid, design: Design | None, folder: Path) -> None:
        if design:
            save_design(design, folder / run_folder.DESIGN)
        else:
            write_atomically(folder / run_folder.GRID, format_json(grid))
        self._folder, self._bench = folder, BenchState(grid, design)
        self._tracks: dict[str, _Track] = {}
        self._notes: list[Note] = []
        self._set_points: list[SetPointChange] = []
        self._zero = 0.0
        self._saving = asyncio.Lock()

    def begin(self, now: float) -> None:
        """Make this the summary's time 0, and its counts and notes start here. The ticks stay."""
        self._zero, self._notes = now, []
        for track in self._tracks.values():
            track.ticks, track.missed, track.cpu_seconds, track.alarms = 0, 0, 0.0, ()

    def hear(self, name: str, status: Status, now: float) -> None:
        """Append a status's ticks to its node's record, and note restarts, states and alarms."""
        before, then = self._bench.latest.get(name, (None, now))
        followed = self._bench.hear(name, status, now)
        if before is None:
            path = run_folder.node_record(self._folder, name)
            self._tracks[name] = _Track(Recorder(path, keep=None))
        track, alarms = self._tracks[name], self._bench.alarms(name, now)
        for alarm in alarms:
            if alarm not in track.alarms:
                self._note(now, f"{name} {run_folder.ALARM}: {alarm}")
        track.alarms = alarms
        if not followed:
            return
        if before and before.session != status.session:
            self._note(now, f"{name} restarted")
            track.clock_offset, track.restarts = math.inf, track.restarts + 1
            before = msgspec.structs.replace(before, ticks=0, missed=0, cpu_seconds=0.0)
        if before:
            track.ticks += status.ticks - before.ticks
            track.missed += status.missed - before.missed
            track.cpu_seconds += status.cpu_seconds - before.cpu_seconds
        if track.silent or status.state != (before.state if before else "running"):
            self._note(now, ": ".join(filter(None, [f"{name} is {status.state}", status.reason])))
        if self._bench.runs_another_design(status) and status.design != (before and before.design):
            self._note(now, f"{name} {OTHER_DESIGN} ({status.design}) than this report's")
        track.silent = False
        self._note_set_points(name, status, before, now)
        # The quickest message so far bounds the offset best; the bound ages as clocks drift.
        aged = track.clock_offset + _MAX_CLOCK_DRIFT * (now - then)
        offset = track.clock_offset = min(aged, now - status.time)
        track.recorder.write([s._replace(time=round(s.time + offset, 6)) for s in status.samples])

    def summary(self, now: float, failure: str | None) -> Summary:
        """The summary as of `now`. Nodes that have fallen silent since the last get a note."""
        nodes, zero = {}, self._zero
        for view in self._bench.nodes(now):
            counts, restarts = (0, 0, 0.0), 0
            if track := self._tracks.get(view.name):
                counts, restarts = (track.ticks, track.missed, track.cpu_seconds), track.restarts
                last, heard = self._bench.latest[view.name]
                if view.state == SILENT and last.state == "stopped":
                    view = view._replace(state=last.state, reason=last.reason)
                elif view.state == SILENT and not track.silent:
                    track.silent = True
                    self._note(heard, f"{view.name} fell silent")
            nodes[view.name] = NodeSummary(*counts, view.state, view.reason, restarts, 0 - zero)
        notes, changes = _since(zero, self._notes), _since(zero, self._set_points)
        summary = Summary(run_folder.FORMAT, "recorded", now - zero, nodes, notes, (), failure)
        return msgspec.structs.replace(summary, set_points=changes or msgspec.UNSET)

    async def save_so_far(self, now: float, more: Iterable[Note] = ()) -> None:
        """Save the summary that is to stand if we are killed, with `more` among its events."""
        async with self._saving:
            # A full disk may have room again by the end, when the last attempt reports it.
            with contextlib.suppress(InputError):
                summary = self.summary(now, _CUT_OFF).with_events(more)
                await asyncio.to_thread(run_folder.save_summary, summary, self._folder)

    def close(self) -> None:
        """Close the nodes' records."""
        for track in self._tracks.values():
            track.recorder.close()

    @property
    def is_empty(self) -> bool:
        """Whether no node has been heard."""
        return not self._tracks

    def _note_set_points(
        self, name: str, status: Status, before: Status | None, now: float
    ) -> None:
        track, ordered = self._tracks[name], status.set_points
        if ordered != (before.set_points if before else SetPoints()):
            self._note(now, f"{name} is set to: {str(ordered) or 'the design'}")
            if ordered.voltage:
                self._set_points.append(SetPointChange(round(now, 3), ordered.voltage))
        if abs(status.weight - track.weight) > _WEIGHT_STEP * track.weight:
            track.weight = status.weight
            self._set_points.append(SetPointChange(round(now, 3), None, name, status.weight))
        if len(self._set_points) > _MAX_SET_POINTS:
            half = _MAX_SET_POINTS // 2
            # The older half is thinned out, except for its voltages.
            older = enumerate(self._set_points[:half])
            self._set_points[:half] = [each for k, each in older if k % 2 or each.voltage]

    def _note(self, now: float, text: str) -> None:
        if len(self._notes) == _MAX_NOTES:
            text = "later changes of state are only in the nodes' records"
        if len(self._notes) <= _MAX_NOTES:
            self._notes.append(Note(round(now, 3), text))


def _since(zero: float, timed: list[_Timed]) -> tuple[_Timed, ...]:
    return tuple(msgspec.structs.replace(each, time=round(each.time - zero, 3)) for each in timed)


async def record(
    grid: Grid,
    design: Design | None,
    credentials: Credentials,
    folder: Path,
    stop: asyncio.Event,
    duration: float | None,
    say: Callable[[str], None],
) -> None:
    """Record until `stop` is set or `duration` is over. Without a broker no folder is made."""
    recording: Recording | None = None
    troubles: list[InputError] = []

    def hear(name: str, status: Status) -> None:
        try:
            if recording and not troubles:
                recording.hear(name, status, time.monotonic() - started)
        except InputError as error:
            troubles.append(error)
            stop.set()

    async with listener(grid, credentials, hear).kept(required=True):
        claim_folder(folder)
        recording, started = Recording(grid, design, folder), time.monotonic()
        say(f"Recording {grid.name} into {folder}. Ctrl-C ends it.")
        if duration:
            asyncio.get_running_loop().call_later(duration, stop.set)
        while not stop.is_set():
            await recording.save_so_far(time.monotonic() - started)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), _SAVE_INTERVAL)
    recording.close()
    failure = str(troubles[0]) if troubles else None
    if recording.is_empty and not failure:
        failure = f"no node of {grid.name!r} was heard. Check that they run, and use this broker."
    run_folder.save_summary(recording.summary(time.monotonic() - started, failure), folder)
    if failure:
        raise GridloopError(failure)
