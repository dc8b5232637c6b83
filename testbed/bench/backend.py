"""The testbed's backend for real devices. The bench itself is held by the guardian's process."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from typing import NoReturn

from ...configs.designs.design_file import Design
from ...configs.designs.verified_wiring import require_verified_wiring
from ...configs.errors import GridloopError, InputError
from ...configs.experiments.plant_effects import LoadStep, PlantEffects
from ...configs.experiments.run_folder import Note, load_summary
from ...configs.experiments.scenario import SetOrder
from ...configs.hardware.credentials import load_credentials
from ...configs.microgrid.devices import load_connections
from ...configs.microgrid.grid import Grid
from ...drivers.device import open_load
from ...lab.clock import now
from ...lab.conversation import Outcomes
from ...lab.preflight import Preflight, lacks_broker, preflight
from ...lab.switch_off import switch_off
from ...protocol.messages import Status
from ...reporting.record import Record
from ...runtime import DesignedLaw
from ...runtime.host.plugin import law_reference
from ...runtime.host.supervisor import Request
from ..backend import BenchOptions, BrokerSetup, NetworkFaults, PlantReport, PlantRequest, Setup
from ..children import Child
from .ending import Ending, load_ending
from .events import BenchEvents, profile_steps
from .measured import measured_record
from .messages import BenchReport, BenchRequest, BenchSetup
from .plan import describe_plan

_BROKER = "gridloop.testbed.broker_process"
_SWITCH_OFF_TIME = 40.0  # seconds, after which a guardian that is ending counts as stuck


class BenchBackend:
    """The `Backend` of a bench. Making it checks the bench, and energises nothing."""

    def __init__(self, setup: Setup, options: BenchOptions, *, lossy: bool) -> None:
        design, folder, given = setup.design, setup.folder, options.given or now()
        grid, self._say = design.grid, options.say
        _require_same_wiring(setup.grid, design)
        self.events = _vet(design, setup.effects, options)
        self._profiles = self.events.accept(profile_steps(setup.effects))
        self.statuses: dict[str, Status] = {}
        """Each node's latest."""
        self.ending: Ending | None = None
        """After `close`, what became of each converter and load."""
        self._folder, self._armed, self._cause_raised = folder, False, False
        self._secrets = load_credentials(options.credentials)
        self._broker: Child | None = None
        self._origin: float | None = None
        with contextlib.ExitStack() as stack, contextlib.ExitStack() as refused:
            if self.events.own_broker:
                # After a refusal the folder is empty, and can be used again.
                refused.callback((folder / "broker.log").unlink, missing_ok=True)
                self._broker = Child("the broker", _BROKER, [], folder / "broker.log")
                stack.callback(self._broker.close)
                self._broker.ask(BrokerSetup(lossy, setup.seed, grid, grid.broker), int)
            found = _look(design, options, self.events, has_broker=True)
            if found.running and setup.law is not DesignedLaw:
                raise InputError(
                    f"node {next(iter(found.running))} runs already, with a law of its own. End "
                    "it, or give the law to each `gridloop node` instead of to the run."
                )
            self._setup = BenchSetup(
                design,
                str(folder),
                options.title or grid.name,
                tuple(name for name in grid.names if name not in found.running),
                found.within_reach(grid),
                _node_options(setup, options),
                options.credentials and str(options.credentials),
                options.reset,
                options.unbroken,
                given,
            )
            self._guardian = Child(
                "the guardian", f"{__package__}.guardian", [], folder / "run.log", self._broker
            )
            with contextlib.ExitStack() as unstarted:
                unstarted.callback(self._guardian.close)
                self._guardian.send(self._setup)
                self._guardian.receive(BenchReport)
                unstarted.pop_all()
            refused.pop_all()
            self._stack = stack.pop_all()

    def ask_plant(self, request: PlantRequest) -> PlantReport:
        steps = [event for event in request.events if isinstance(event, LoadStep)]
        clock = self._ask(BenchRequest(loads=self.events.accept(steps), begin=request.begin))
        if request.begin:
            self._ask(BenchRequest(loads=self._profiles, catch_up=True))
        self._origin = self._origin or clock
        return PlantReport(clock - self._origin, clock, [], [], [])

    def set_network_faults(self, faults: NetworkFaults) -> None:
        assert self._broker
        self._broker.ask(faults, object)

    def start_node(self, name: str, *, armed: bool) -> None:
        """The guardian starts all that are missing, when it is asked to have them online."""

    def kill_node(self, name: str) -> NoReturn:
        raise NotImplementedError("BenchEvents refuses a node's crash")

    def tick_nodes(self, requests: Mapping[str, Request]) -> NoReturn:
        raise NotImplementedError("a bench runs in real time")

    def wired(self, design: Design) -> Design:
        return design

    def ask_nodes(self, requests: Mapping[str, Request]) -> dict[str, Status]:
        if not self._armed and any(each.order for each in requests.values()):
            self._armed = True
            self._say("Arming")
        self._ask(BenchRequest(dict(requests)))
        return {name: self.statuses[name] for name in requests}

    def poll_nodes(self) -> dict[str, Status]:
        """The statuses that came with the last answer."""
        return self.statuses

    def note(self, notes: Iterable[Note]) -> None:
        """Have these in the record once their times have come, even if we are killed."""
        self._ask(BenchRequest(notes=tuple(notes)))

    def record(self, until: float) -> Record:
        """What the nodes have measured, up to that time of the scenario."""
        return measured_record(self._folder, until)

    def catch_up(self) -> None:
        """Wait until the run folder holds every node's ticks up to now."""
        self._ask(BenchRequest(catch_up=True))

    def close(self) -> None:
        """Switch the bench off, and raise unless that is proved. Ctrl-C waits until it is done."""
        interrupted = False
        with self._stack:
            while self.ending is None:
                try:
                    self._guardian.dismiss(BenchRequest(last=True))
                    self._guardian.close(_SWITCH_OFF_TIME)
                    self.ending = load_ending(self._folder) or self._end_without_guardian()
                except KeyboardInterrupt:
                    interrupted = True
        if self.ending.danger or (self.ending.cause and not self._cause_raised):
            raise GridloopError(self.ending.failure)
        if interrupted:
            raise KeyboardInterrupt

    def _ask(self, request: BenchRequest) -> float:
        """Returns the guardian's clock."""
        try:
            report = self._guardian.ask(request, BenchReport)
        except GridloopError as error:
            ending, self._cause_raised = load_ending(self._folder), True
            raise GridloopError(ending.cause if ending and ending.cause else error) from None
        self.statuses = report.statuses
        for warning in report.warnings:
            self._say(f"warning: {warning}")
        return report.clock

    def _end_without_guardian(self) -> Ending:
        """The nodes that it started have stopped their converters, but nobody has seen that."""
        outcomes = asyncio.run(self._switch_off()) if self._armed else {}
        ending = Ending(f"the run's guardian died. See {self._folder / 'run.log'}.", outcomes)
        with contextlib.suppress(InputError):
            summary = load_summary(self._folder)
            ending.save(self._folder, summary, summary.duration)
        return ending

    async def _switch_off(self) -> Outcomes:
        setup, grid = self._setup, self._setup.design.grid
        loads = {name: open_load(grid, name) for name in load_connections(grid)}
        with_node = [name for name in grid.names if name not in setup.missing]
        try:
            return await switch_off(
                grid, self._secrets, loads, with_node=with_node, within_reach=setup.within_reach
            )
        finally:
            for load in loads.values():
                await load.close()


def preview(design: Design, effects: PlantEffects, options: BenchOptions) -> None:
    """Make the checks of a run and say what it would do, but start and switch nothing."""
    events = _vet(design, effects, options)
    _look(design, options, events, has_broker=not events.own_broker)


def _vet(design: Design, effects: PlantEffects, options: BenchOptions) -> BenchEvents:
    """Refuse a design or a scenario that this bench cannot run."""
    grid = design.grid
    require_verified_wiring(design, grid, grid.names, "the design")
    events = BenchEvents(grid, lacks_broker(grid.broker), options.allow_crash)
    events.check([*options.events, *profile_steps(effects)])
    return events


def _look(
    design: Design, options: BenchOptions, events: BenchEvents, *, has_broker: bool
) -> Preflight:
    """Check the bench by reading alone, say what a run does on it, and raise for any problem."""
    options.say("Checking the bench")
    secrets = load_credentials(options.credentials)
    found = asyncio.run(preflight(design, secrets, reset=options.reset, has_broker=has_broker))
    for line in describe_plan(design.grid, found, events.own_broker):
        options.say(line)
    if found.problems:
        lines = "".join(f"\nPROBLEM: {problem}" for problem in found.problems)
        raise GridloopError(f"the bench is not fit to run, and nothing was energised.{lines}")
    events.old_nodes = found.old
    events.check(event for event in options.events if isinstance(event, SetOrder))
    return found


def _require_same_wiring(grid: Grid, design: Design) -> None:
    """Refuse a grid that names other devices than its design, whose wiring is the one in use."""

    def wiring(grid: Grid) -> object:
        devices = [(dg.device, dg.meter, dg.broker) for dg in grid.generators]
        return grid.broker, devices, {n: at.endpoint for n, at in load_connections(grid).items()}

    if wiring(grid) != wiring(design.grid):
        raise InputError(
            f"the grid {grid.name!r} and its design name different devices or brokers. Design "
            "again, or pass the design's own grid."
        )


def _node_options(setup: Setup, options: BenchOptions) -> tuple[str, ...]:
    files = {"credentials": options.credentials, "state-dir": options.state_dir}
    return (
        *(f"--{key}={path}" for key, path in files.items() if path),
        f"--law={law_reference(setup.law)}",
        "--forget-applied",
        "--supervised=realtime",
    )
