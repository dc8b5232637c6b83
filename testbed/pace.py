"""Advances a testbed's time, either by the wall clock or one period at a time."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..configs.experiments.plant_effects import PlantEvent
from ..runtime.host.clock import Clock
from ..runtime.host.supervisor import Request
from .backend import Backend, NetworkFaults, PlantReport, PlantRequest, Setup
from .fleet import Fleet
from .network import Network

if TYPE_CHECKING:
    from .bench.backend import BenchBackend
    from .process_backend import ProcessBackend

_POLL_INTERVAL = 0.25
_POLL_STEPS = 25  # an alarm comes without a change of state


class Pace(ABC):
    """Advances the plant and the nodes. Its `time` is the plant's own, in seconds from 0."""

    def __init__(self, backend: Backend, fleet: Fleet, keep: Callable[[PlantReport], None]) -> None:
        self.time = 0.0
        self.faults = NetworkFaults()
        self._backend, self._fleet, self._keep = backend, fleet, keep

    @abstractmethod
    def run_towards(self, until: float) -> None:
        """Advance by one step or poll, and not past `until` by more than a period."""

    def ask_plant(
        self, until: float | None = None, begin: bool = False, events: tuple[PlantEvent, ...] = ()
    ) -> PlantReport:
        """Send the plant a `PlantRequest`, and record the rows of its answer."""
        report = self._backend.ask_plant(PlantRequest(until, begin, events))
        self.time = report.time
        self._keep(report)
        return report

    def set_network_faults(self, faults: NetworkFaults) -> None:
        """Apply these faults from now on."""
        self.faults = faults
        self._backend.set_network_faults(faults)

    def kill_node(self, name: str) -> None:
        """End a node as a crash would."""
        self._fleet.kill(name)

    def start_node(self, name: str) -> None:
        """Restart a node with `--arm`."""
        self._fleet.start(name, armed=True)


class RealTime(Pace):
    """The plant and the nodes follow their own clocks, and are only polled."""

    def __init__(
        self,
        backend: "ProcessBackend | BenchBackend",
        fleet: Fleet,
        keep: Callable[[PlantReport], None],
        setup: Setup,
    ) -> None:
        super().__init__(backend, fleet, keep)
        self._poll = backend.poll_nodes
        self._clock = Clock(setup.time_scale)
        report = self.ask_plant()
        self._origin = report.clock - report.time

    def run_towards(self, until: float) -> None:
        remaining = (self._origin + until - self._clock.now()) / self._clock.scale
        time.sleep(max(min(remaining, _POLL_INTERVAL), 0.0))
        self.ask_plant()
        self._fleet.update(self._poll())


class Stepped(Pace):
    """All nodes act on the same frozen plant; only then does it advance, by one period."""

    def __init__(
        self, backend: Backend, fleet: Fleet, keep: Callable[[PlantReport], None], setup: Setup
    ) -> None:
        super().__init__(backend, fleet, keep)
        self._network = Network(setup.design, setup.seed)
        self._period = setup.design.grid.control.period
        self._steps = 0
        self._states: dict[str, str] = {}

    def run_towards(self, until: float) -> None:
        now, online, alive = self.time, self.faults.online, self._fleet.alive
        requests = {name: Request(now, self._network.due(name, now), online) for name in alive}
        answers = self._backend.tick_nodes(requests)
        states = {name: answer.state for name, answer in answers.items()}
        if states != self._states or self._steps % _POLL_STEPS == 0:
            self._states = states
            self._fleet.refresh()
        self._network.send(alive, now, self.faults)
        for name, answer in answers.items():
            self._network.listen(name, answer.listens_to)
        self._steps += 1
        self.ask_plant(self._steps * self._period)

    def set_network_faults(self, faults: NetworkFaults) -> None:
        returning = faults.online and not self.faults.online
        super().set_network_faults(faults)
        if not faults.online:
            self._network.lose_all()
        elif returning:
            self._fleet.refresh(online=True)

    def kill_node(self, name: str) -> None:
        super().kill_node(name)
        self._network.lose_all(name)

    def start_node(self, name: str) -> None:
        super().start_node(name)
        self._network.listen(name)
        # It must have subscribed before anyone publishes what it is to be given.
        self._fleet.refresh(online=self.faults.online)
