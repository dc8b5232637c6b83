"""Carries out a scenario's events at their times."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable

from ..configs.errors import GridloopError
from ..configs.experiments.plant_effects import Plug, Unplug
from ..configs.experiments.run_folder import Note
from ..configs.experiments.scenario import (
    BrokerOutage,
    Join,
    MessageDelay,
    MessageFault,
    MessageLoss,
    NodeCrash,
    OperatorOrder,
    Partition,
    ScenarioEvent,
    SetOrder,
)
from ..configs.parsing.schema import listed
from .backend import NetworkFaults, Setup
from .fleet import Fleet
from .pace import Pace

ROUNDING = 1e-9

_NetworkEvent = MessageFault | BrokerOutage


class EventSchedule:
    """Overlapping events add up: losses compound, delays sum, and outages last to the last end."""

    def __init__(self, pace: Pace, fleet: Fleet, setup: Setup) -> None:
        self.notes: list[Note] = []
        self._pace, self._fleet, self._grid = pace, fleet, setup.grid
        self._first_design = setup.first_design
        self._due: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._active: list[_NetworkEvent] = []
        self._crashes: Counter[str] = Counter()

    @property
    def next_time(self) -> float:
        """When the next action is due, in the scenario's seconds; infinity if none is."""
        return self._due[0][0] if self._due else math.inf

    def add(self, event: ScenarioEvent) -> None:
        """Schedule an event, and its end if it has one."""
        self.notes.append(Note(event.at, event.describe()))
        match event:
            case MessageLoss() | MessageDelay() | Partition() | BrokerOutage():
                self._at(event.at, lambda: self._change_faults(self._active.append, event))
                end = event.at + event.duration
                self._at(end, lambda: self._change_faults(self._active.remove, event))
            case NodeCrash():
                self._at(event.at, lambda: self._crash(event.dg))
                if event.restart_after is not None:
                    restart = event.at + event.restart_after
                    self.notes.append(Note(restart, f"node {event.dg} is restarted"))
                    self._at(restart, lambda: self._restart(event.dg))
            case OperatorOrder():
                self._at(event.at, lambda: self._fleet.order(event.action, event.dg))
            case SetOrder():
                self._at(event.at, lambda: self._fleet.set(event.changes(self._grid), event.at))
            case Plug() | Unplug():
                self._at(event.at, lambda: self._plug(event))
            case Join():
                self._at(event.at, lambda: self._join(event))
            case _:
                # The plant keeps these itself, exactly on time.
                self._pace.ask_plant(events=(event,))

    def carry_out(self, now: float) -> None:
        """Do everything that is due by `now`, in the order of time."""
        while self.next_time <= now + ROUNDING:
            heapq.heappop(self._due)[2]()

    def _at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._due, (time, next(self._order), action))

    def _change_faults(self, change: Callable[[_NetworkEvent], None], spell: _NetworkEvent) -> None:
        change(spell)
        events = tuple(each for each in self._active if not isinstance(each, BrokerOutage))
        online = not any(isinstance(each, BrokerOutage) for each in self._active)
        self._pace.set_network_faults(NetworkFaults(online, events))

    def _crash(self, name: str) -> None:
        if not self._crashes[name] and name not in self._fleet.alive:
            raise GridloopError(f"node {name} cannot crash before it has joined. Move the event.")
        self._crashes[name] += 1
        if self._crashes[name] == 1:
            self._pace.kill_node(name)

    def _restart(self, name: str) -> None:
        self._crashes[name] -= 1
        if self._crashes[name] == 0:
            self._pace.start_node(name)

    def _plug(self, event: Plug | Unplug) -> None:
        """As an operator would: stop the node before unplugging, and arm it after plugging in."""
        if isinstance(event, Unplug):
            self._fleet.order("stop", event.dg)
        self._pace.ask_plant(events=(event,))
        if isinstance(event, Plug):
            self._fleet.order("arm", event.dg)

    def _join(self, event: Join) -> None:
        """As an operator would: start the node, apply its design to all, and arm it."""
        fleet, name, design = self._fleet, event.dg, self._first_design(event.dg)
        down = [each for each in design.grid.names if each != name and each not in fleet.alive]
        if down or not self._pace.faults.online:
            raise GridloopError(
                f"{name} cannot join at {event.at:g} s: `apply` changes all nodes or none, and "
                f"would not reach {listed(down) or 'the broker'}. Move the event."
            )
        fleet.start(name, armed=False)
        fleet.refresh(online=True)
        fleet.apply(design)
        fleet.order("arm", name)
