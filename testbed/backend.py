"""The interface through which a testbed drives its plant, broker and nodes, and its messages."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

import msgspec

from ..configs.designs.design_file import Design
from ..configs.experiments.plant_effects import PlantEffects, PlantEvent
from ..configs.experiments.scenario import (
    MessageDelay,
    MessageFault,
    MessageLoss,
    Partition,
    ScenarioEvent,
)
from ..configs.hardware.wiring import Broker
from ..configs.microgrid.grid import Grid
from ..protocol.messages import Status
from ..runtime import ControlLaw
from ..runtime.host.supervisor import Request, Ticked


class Setup(NamedTuple):
    """What a backend is built from."""

    grid: Grid
    """The plant's grid, which may differ from the one that the design was made for."""
    design: Design
    effects: PlantEffects
    seed: int
    law: type[ControlLaw]
    folder: Path
    time_scale: float
    earlier: tuple[Design, ...] = ()
    """Where generators join, the designs that the nodes run before `design`, in that order."""

    @property
    def joining(self) -> tuple[str, ...]:
        """The generators whose converters are off at the start, and that have no node yet."""
        present = set((*self.earlier, self.design)[0].grid.names)
        return tuple(name for name in self.grid.names if name not in present)

    def first_design(self, name: str) -> Design:
        """The design that this generator's node is started with."""
        return next((each for each in self.earlier if name in each.grid.names), self.design)


class BenchOptions(NamedTuple):
    """What only a run on a bench takes."""

    credentials: Path | None = None
    state_dir: Path | None = None
    reset: bool = False
    say: Callable[[str], None] = lambda _line: None
    """Is told what the run is doing."""
    events: tuple[ScenarioEvent, ...] = ()
    """Those that are known to come, so that they can be refused before anything is energised."""
    title: str = ""
    given: float | None = None
    """When the user asked for the run, by `lab.clock`."""
    unbroken: bool = False
    """The caller never pauses, so the bench is switched off if it does."""
    allow_crash: bool = False
    """The consent to a `partition` of the live bench."""


class BrokerSetup(msgspec.Struct, frozen=True):
    """The first message to the broker's process."""

    lossy: bool
    seed: int
    grid: Grid
    address: Broker | None = None
    """Where on loopback clients are to find it. Without one, at any free port."""


class PlantSetup(msgspec.Struct, frozen=True):
    """The first message to the plant's process."""

    grid: Grid
    effects: PlantEffects
    seed: int
    time_scale: float | None
    """None in lock-step."""
    off: tuple[str, ...] = ()


class NetworkFaults(msgspec.Struct, frozen=True):
    """Whether the broker is up, and the events that act on messages now."""

    online: bool = True
    events: tuple[MessageFault, ...] = ()

    def on_link(self, sender: str, receiver: str) -> tuple[float, float]:
        """The probability that an output is lost on this way, and its delay in seconds."""
        events = [each for each in self.events if each.affects(sender, receiver)]
        if any(isinstance(each, Partition) for each in events):
            return 1.0, 0.0
        kept = math.prod(1 - each.probability for each in events if isinstance(each, MessageLoss))
        return 1.0 - kept, math.fsum(e.delay for e in events if isinstance(e, MessageDelay))


class PlantRequest(msgspec.Struct, frozen=True, omit_defaults=True):
    """Advance the plant to `until`, make this the scenario's zero with `begin`, or add events."""

    until: float | None = None
    """In real time the plant follows its own clock instead."""
    begin: bool = False
    events: tuple[PlantEvent, ...] = ()


class PlantReport(msgspec.Struct, frozen=True):
    """The plant's answer to each request."""

    time: float
    clock: float
    """The same instant on the nodes' clocks."""
    rows: list[list[float]]
    """Recorded since the last report, in the layout of `plant.csv`."""
    pv: list[tuple[float, str, float]]
    """The time, the bus and the watts of each PV power that was set since then."""
    notes: list[tuple[float, str]]
    """The time and the cause of each over-voltage that the plant has explained since then."""


class Backend(Protocol):
    """Runs the plant and the nodes: in this process, each in its own, or on a real bench."""

    def ask_plant(self, request: PlantRequest) -> PlantReport:
        """Have the plant carry out a request."""
        ...

    def set_network_faults(self, faults: NetworkFaults) -> None:
        """Apply these faults to the broker from now on."""

    def wired(self, design: Design) -> Design:
        """The design with the addresses of this run's plant and broker."""
        ...

    def start_node(self, name: str, *, armed: bool) -> None:
        """Start a node, with the state that an earlier one of this name saved."""

    def kill_node(self, name: str) -> None:
        """End a node without letting it stop its converter."""

    def ask_nodes(self, requests: Mapping[str, Request]) -> dict[str, Status]:
        """Pass on any order in each request, and return each node's status."""
        ...

    def tick_nodes(self, requests: Mapping[str, Request]) -> dict[str, Ticked]:
        """Run one tick of each node, and return their answers."""
        ...

    def close(self) -> None:
        """Shut down the nodes, and then all else."""
