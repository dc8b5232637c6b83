"""The two ways in which time passes on a testbed: by the wall clock, or step by step."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from ..configs.plant_effects import PlantEvent
from ..runtime.clock import Clock
from ..runtime.supervision import Request
from .fleet import Fleet
from .network import Network
from .process_rig import ProcessRig
from .rig import PlantReport, PlantRequest, Rig, Setup, Weather

_POLL_INTERVAL = 0.25
_POLL_STEPS = 25  # an alarm comes without a change of state


class Pace(ABC):
    """Moves the plant and the nodes on. Its `time` is the plant's own, from 0."""

    def __init__(self, rig: Rig, fleet: Fleet, keep: Callable[[PlantReport], None]) -> None:
        self.time = 0.0
        self.weather = Weather()
        self._rig, self._fleet, self._keep = rig, fleet, keep

    @abstractmethod
    def run_towards(self, until: float) -> None:
        """Move on a little, and not past `until` by more than a period."""

    def ask_plant(
        self, until: float | None = None, begin: bool = False, events: tuple[PlantEvent, ...] = ()
    ) -> PlantReport:
        report = self._rig.ask_plant(PlantRequest(until, begin, events))
        self.time = report.time
        self._keep(report)
        return report

    def set_weather(self, weather: Weather) -> None:
        self.weather = weather
        self._rig.set_weather(weather)

    def kill_node(self, name: str) -> None:
        self._fleet.kill(name)

    def start_node(self, name: str) -> None:
        self._fleet.start(name, armed=True)


class RealTime(Pace):
    def __init__(
        self, rig: ProcessRig, fleet: Fleet, keep: Callable[[PlantReport], None], setup: Setup
    ) -> None:
        super().__init__(rig, fleet, keep)
        self._poll = rig.poll_nodes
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
        self, rig: Rig, fleet: Fleet, keep: Callable[[PlantReport], None], setup: Setup
    ) -> None:
        super().__init__(rig, fleet, keep)
        self._network = Network(setup.design, setup.seed)
        self._period = setup.design.grid.control.period
        self._steps = 0
        self._states: dict[str, str] = {}

    def run_towards(self, until: float) -> None:
        now, online, alive = self.time, self.weather.online, self._fleet.alive
        requests = {name: Request(now, self._network.due(name, now), online) for name in alive}
        states = self._rig.tick_nodes(requests)
        if states != self._states or self._steps % _POLL_STEPS == 0:
            self._states = states
            self._fleet.refresh()
        self._network.send(alive, now, self.weather)
        self._steps += 1
        self.ask_plant(self._steps * self._period)

    def set_weather(self, weather: Weather) -> None:
        returning = weather.online and not self.weather.online
        super().set_weather(weather)
        if not weather.online:
            self._network.lose_all()
        elif returning:
            self._fleet.refresh(online=True)

    def kill_node(self, name: str) -> None:
        super().kill_node(name)
        self._network.lose_all(name)

    def start_node(self, name: str) -> None:
        super().start_node(name)
        # It must have subscribed before anyone publishes what it is to be given.
        self._fleet.refresh(online=self.weather.online)
