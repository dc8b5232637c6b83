"""What a testbed runs on in each mode: a simulation, or a real bench."""

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, get_args

from ..configs.designs.design_file import Design, save_design
from ..configs.errors import InputError
from ..configs.experiments import run_folder
from ..configs.experiments.run_folder import Note, SetPointChange, plant_columns
from ..configs.experiments.scenario import ScenarioEvent
from ..configs.parsing.files import write_atomically
from ..configs.parsing.schema import format_json, suggest
from ..reporting.record import Record
from ..reporting.weights import with_set_points
from .backend import BenchOptions, Setup
from .fleet import Fleet
from .memory_backend import MemoryBackend
from .pace import Pace, RealTime, Stepped
from .plant_recorder import PlantRecorder
from .process_backend import ProcessBackend

if TYPE_CHECKING:
    from .bench.backend import BenchBackend

Mode = Literal["inprocess", "lockstep", "realtime", "bench"]


class Rig:
    """A plant, a broker and the means to start nodes. Nothing runs before `open`."""

    fleet: Fleet
    pace: Pace
    live_design: Design | None = None
    bench: "BenchBackend | None" = None

    def open(self, setup: Setup, stack: contextlib.ExitStack) -> None:
        """Bring up the plant and the broker, until `stack` closes."""
        raise NotImplementedError

    def record(self, until: float, set_points: Sequence[SetPointChange]) -> Record:
        """The run up to that time of the scenario."""
        raise NotImplementedError

    def surpluses(self) -> list[Note]:
        """The over-voltages from PV that the plant has explained."""
        return []

    def begin(self, zero: float) -> None:
        """Be told the plant's time at which the scenario's is 0."""

    def check(self, events: Sequence[ScenarioEvent]) -> None:
        """Refuse these events unless all can be performed."""

    def note(self, notes: Sequence[Note]) -> None:
        """Be told the events that were scheduled."""

    def resume(self) -> None:
        """Take in the time that has passed while the caller did other things."""

    def catch_up(self) -> None:
        """Wait until the record reaches the present."""


class Simulation(Rig):
    """A simulated plant, whose true state is recorded."""

    def __init__(self, mode: Mode, lossy: bool) -> None:
        self._mode, self._lossy = mode, lossy

    def open(self, setup: Setup, stack: contextlib.ExitStack) -> None:
        grid, folder, self._design = setup.grid, setup.folder, setup.design
        save_design(setup.design, folder / run_folder.DESIGN)
        if plant_columns(grid) != plant_columns(setup.design.grid):
            write_atomically(folder / run_folder.GRID, format_json(grid))
        self._recorder = recorder = PlantRecorder(grid, folder / run_folder.PLANT_RECORD)
        stack.callback(recorder.close)
        if self._mode == "inprocess":
            backend = MemoryBackend(setup)
        else:
            backend = ProcessBackend(setup, lockstep=self._mode == "lockstep", lossy=self._lossy)
            self.live_design = backend.design
        self.backend = stack.enter_context(contextlib.closing(backend))
        self.fleet = Fleet(backend, grid.names)
        if isinstance(backend, ProcessBackend) and self._mode == "realtime":
            self.pace = RealTime(backend, self.fleet, recorder.keep, setup)
        else:
            self.pace = Stepped(backend, self.fleet, recorder.keep, setup)

    def record(self, until: float, set_points: Sequence[SetPointChange]) -> Record:
        return with_set_points(self._recorder.record(), self._design, set_points)

    def surpluses(self) -> list[Note]:
        return self._recorder.notes

    def begin(self, zero: float) -> None:
        self._recorder.begin(zero)


class Bench(Rig):
    """Real devices, of which only the nodes' measurements are known."""

    def __init__(self, options: BenchOptions, lossy: bool) -> None:
        self._options, self._lossy = options, lossy

    def open(self, setup: Setup, stack: contextlib.ExitStack) -> None:
        from .bench.backend import BenchBackend

        self.bench = self.backend = bench = BenchBackend(setup, self._options, lossy=self._lossy)
        stack.callback(bench.close)
        self.live_design, self.fleet = setup.design, Fleet(bench, setup.grid.names)
        self.pace = RealTime(bench, self.fleet, lambda _report: None, setup)

    def record(self, until: float, set_points: Sequence[SetPointChange]) -> Record:
        return self.backend.record(until)

    def check(self, events: Sequence[ScenarioEvent]) -> None:
        self.backend.events.check(events)

    def note(self, notes: Sequence[Note]) -> None:
        self.backend.note(notes)

    def resume(self) -> None:
        self.pace.ask_plant()

    def catch_up(self) -> None:
        self.backend.catch_up()


def rig_for(
    mode: Mode, time_scale: float, bench: BenchOptions | None, *, lossy: bool, joins: bool
) -> Rig:
    """The rig of this mode. Refuses what does not go with it."""
    if mode not in get_args(Mode):
        raise InputError(f"mode: {mode!r} is not known. {suggest(mode, get_args(Mode))}")
    if not 0 < time_scale < math.inf or (time_scale != 1 and mode != "realtime"):
        raise InputError("the time scale must be positive, and applies to real time only.")
    if bench and mode != "bench":
        raise InputError('`bench` has no effect in a simulation. Give mode="bench" with it.')
    if joins and mode == "bench":
        raise InputError("no generator can join a run on a bench. Use `gridloop apply` there.")
    return Bench(bench or BenchOptions(), lossy) if mode == "bench" else Simulation(mode, lossy)
