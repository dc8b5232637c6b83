"""A running grid to experiment on: start it, inject events, and read the plant's record."""

import contextlib
import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from msgspec.structs import replace

from ..configs.designs.design_file import Design, load_design, require_sealed
from ..configs.errors import GridloopError, InputError
from ..configs.experiments.plant_effects import PlantEffects, read_load_profiles
from ..configs.experiments.run_folder import NodeSummary, Note, SetPointChange
from ..configs.experiments.scenario import (
    Join,
    MessageFault,
    Scenario,
    ScenarioEvent,
    SetOrder,
    check_scenario_event,
)
from ..configs.microgrid.devices import lacks_gain_registers
from ..configs.microgrid.grid import Grid, load_grid
from ..configs.parsing.files import claim_folder
from ..configs.parsing.schema import convert
from ..reporting.record import Record
from ..runtime import Ability, ControlLaw, DesignedLaw
from ..runtime.core.laws.base import abilities_of
from ..runtime.core.safety.states import LATCHED, State
from .backend import BenchOptions, Setup
from .event_schedule import ROUNDING, EventSchedule
from .joining import before_joining, extensions
from .rigs import Mode, rig_for

if TYPE_CHECKING:
    from .bench.backend import BenchBackend

_NOT_YET_UP = (State.STANDBY, State.STARTING)


class Testbed:
    """A context manager. On entry all nodes are running, and the time is 0.

    `grid` is a grid, its file or a shipped name. Without `design`, one is made for it. `plant`
    holds the keys of a scenario's `[plant]` table. The run's files go to `folder` if given.
    In real time, `lossy=False` saves the time of the relay that loses and delays messages.
    The generators in `joining` are absent until their `join` events, which come in that order.
    `design` is then a modular one without them.
    `mode="bench"` energises the real devices that the design names, and ignores what `plant` says
    of simulated ones.
    """

    __test__ = False

    def __init__(
        self,
        grid: Grid | str | Path,
        design: Design | str | Path | None = None,
        *,
        mode: Mode = "inprocess",
        plant: PlantEffects | Mapping[str, Any] | None = None,
        seed: int = 0,
        law: type[ControlLaw] = DesignedLaw,
        folder: str | Path | None = None,
        time_scale: float = 1.0,
        lossy: bool = True,
        joining: Sequence[str] = (),
        bench: BenchOptions | None = None,
    ) -> None:
        self._rig = rig_for(mode, time_scale, bench, lossy=lossy, joins=bool(joining))
        if not isinstance(plant, PlantEffects):
            plant = read_load_profiles(convert(dict(plant or {}), PlantEffects, "plant"), Path())
        grid = grid if isinstance(grid, Grid) else load_grid(grid)
        first = design_for(grid, design, joining=joining)
        self.grid = replace(grid, control=first.grid.control)
        *earlier, self.design = extensions(self.grid, first, joining)
        self._unscheduled = set(joining)
        self._folder, self._lossy = folder, lossy
        self._setup = Setup(
            self.grid, self.design, plant, seed, law, Path(), time_scale, (*earlier,)
        )
        self.set_points: list[SetPointChange] = []
        """The change that each `set` event makes, past or still to come."""
        self._stack = contextlib.ExitStack()
        self._zero = 0.0
        self.started = False
        """Whether all nodes came to run, so that time 0 has been."""
        self.assembled = False
        """Whether the plant and the broker came up, so that there is a run to report on."""

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as self._stack:
            self._assemble()
            self._start_nodes()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def bench(self) -> "BenchBackend | None":
        """The backend, if it is a real bench."""
        return self._rig.bench

    @property
    def live_design(self) -> Design | None:
        """The design with the addresses of this run's broker and plant. None in-process."""
        return self._rig.live_design

    @property
    def time(self) -> float:
        """Seconds of the plant's time since all nodes were running."""
        return self._pace.time - self._zero

    @property
    def record(self) -> Record:
        """Everything so far. Times are negative during start-up."""
        return self._rig.record(self.time, self.set_points)

    @property
    def nodes(self) -> dict[str, NodeSummary]:
        """Each node's state and counts, as of the end of the last `run`."""
        return self._fleet.summaries()

    @property
    def events(self) -> list[Note]:
        """The time and description of each event that was added, past or still to come."""
        return list(self._schedule.notes)

    @property
    def trips(self) -> list[Note]:
        """Each trip so far, with its time and reason."""
        return self._fleet.trips

    @property
    def alarms(self) -> list[Note]:
        """The alarms that nodes have raised so far, such as for an oscillation."""
        return self._fleet.alarms

    @property
    def active_alarms(self) -> dict[str, tuple[str, ...]]:
        """The alarms that each live node still has, as of the end of the last `run`."""
        missed = self._fleet.missed_weights
        return {
            name: status.alarms + ((missed[name],) if name in missed else ())
            for name, status in self._fleet.statuses.items()
        }

    @property
    def surpluses(self) -> list[Note]:
        """Each time so far that PV which no generator could sink raised a bus above the band."""
        return self._rig.surpluses()

    def inject(self, kind: str, **keys: Any) -> None:
        """Add an event as a scenario file would write it. Without `at`, it happens now."""
        self._rig.resume()
        tree = {"duration": 1e99, "event": [{"kind": kind, "at": max(self.time, 0.0), **keys}]}
        self.schedule(convert(tree, Scenario, "inject").events[0])

    def run(self, duration: float) -> Record:
        """Let `duration` seconds of the plant's time pass."""
        if not 0 <= duration < math.inf:
            raise InputError(f"cannot run for {duration} s. Give a finite time, 0 or more.")
        self._rig.resume()
        self.run_until(self.time + duration)
        return self.record

    def schedule(self, *events: ScenarioEvent) -> None:
        """Add events that have been read already, as from a scenario file."""
        self._rig.check(events)
        known = len(self._schedule.notes)
        for event in events:
            self._add(event)
        self._rig.note(self._schedule.notes[known:])

    def _add(self, event: ScenarioEvent) -> None:
        check_scenario_event(self.grid, event)
        if isinstance(event, Join):
            if event.dg not in self._unscheduled:
                raise InputError(f"{event.dg!r} is there already. Name it in `joining`, and once.")
            self._unscheduled.remove(event.dg)
        elif isinstance(event, SetOrder):
            event.check(self.design, Ability.SET_VOLTAGE in abilities_of(self._setup.law))
            self.set_points.append(SetPointChange(event.at, event.voltage, event.dg, event.weight))
        elif isinstance(event, MessageFault) and not self._lossy:
            raise InputError("this testbed cannot lose or delay messages. Leave out lossy=False.")
        self._schedule.add(event)

    def run_until(self, end: float, on_step: Callable[[], None] | None = None) -> None:
        """Run until `time` is `end`, and call `on_step` after each period or poll."""
        while self.time < end - ROUNDING:
            self._schedule.carry_out(self.time)
            self._pace.run_towards(self._zero + min(end, self._schedule.next_time))
            if on_step:
                on_step()
        self._schedule.carry_out(self.time)
        self._rig.catch_up()
        self._fleet.refresh()

    def _assemble(self) -> None:
        stack = self._stack
        folder = Path(self._folder or stack.enter_context(tempfile.TemporaryDirectory()))
        claim_folder(folder)
        setup = self._setup._replace(folder=folder.resolve())
        self._rig.open(setup, stack)
        self._pace, self._fleet = self._rig.pace, self._rig.fleet
        self._schedule = EventSchedule(self._pace, self._fleet, setup)
        self.assembled = True

    def _start_nodes(self) -> None:
        fleet, pace, grid = self._fleet, self._pace, self.grid
        for name in grid.names:
            if name not in self._setup.joining:
                fleet.start(name, armed=False)
        # Armed only once all are up, so that none ticks while the others still load.
        fleet.refresh(online=True)
        fleet.order("arm", *grid.names)
        deadline = pace.ask_plant().time + _start_allowance(grid)
        while waiting := [n for n, s in fleet.statuses.items() if s.state in _NOT_YET_UP]:
            if pace.time > deadline:
                reason = fleet.statuses[waiting[0]].reason or "see its log"
                raise GridloopError(f"node {waiting[0]} did not finish starting: {reason}.")
            pace.run_towards(pace.time + 2 * grid.control.period)
        for name, status in fleet.statuses.items():
            if status.state in LATCHED:
                raise GridloopError(
                    f"node {name} {status.state} while starting ({status.reason}). Check its "
                    "limits against the grid's loads."
                )
        report = pace.ask_plant(begin=True)
        self._zero = report.time
        self._rig.begin(report.time)
        fleet.begin(report.clock)
        self.started = True


def _start_allowance(grid: Grid) -> float:
    """Well beyond the longest start: ten soft starts from a dead bus, at the slowest slew."""
    slew = min(grid.limits_of(generator).slew for generator in grid.generators)
    return 30 * max(grid.soft_start, 5 * grid.control.period) + grid.rating.voltage / slew


def design_for(
    grid: Grid,
    design: Design | str | Path | None,
    progress: Callable[[str], None] | None = None,
    joining: Sequence[str] = (),
) -> Design:
    """The given design, checked against the plant's grid, or else a new one.

    It is for the start of the run, so it lacks the generators in `joining`.
    """
    grid = before_joining(grid, joining)
    if design is None:
        from ..design import design_grid

        return design_grid(grid, method="modular" if joining else "codesign", progress=progress)
    source = "the design" if isinstance(design, Design) else str(design)
    design = design if isinstance(design, Design) else load_design(design)
    require_sealed(design, source)
    if (design.grid.names, design.grid.rating.voltage) != (grid.names, grid.rating.voltage):
        raise InputError(
            f"{source}: made for other generators or another rated voltage than those of "
            f"{grid.name!r}. Design for this grid{' without those that join' * bool(joining)}."
        )
    for name in grid.names if design.grid.control.local_loop == "converter" else ():
        if lack := lacks_gain_registers(grid, name):
            raise InputError(
                f"{source}: runs a gain in the converter, but {lack}. Design for this grid."
            )
    return design
