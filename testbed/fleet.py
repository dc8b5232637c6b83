"""Keeps track of a testbed's nodes through trips, crashes and restarts."""

from collections import Counter
from collections.abc import Mapping
from typing import Literal

import msgspec

from ..configs.designs.design_file import Design
from ..configs.designs.set_points import SetPoints
from ..configs.errors import GridloopError
from ..configs.experiments.run_folder import ALARM, NodeSummary, Note
from ..configs.parsing.schema import listed
from ..protocol.messages import Status
from ..runtime.core.safety.states import State
from ..runtime.host.supervisor import Request
from .backend import Backend

CRASHED = "crashed"


class Fleet:
    """The latest status of each node, and the trips, alarms and counts over all its restarts."""

    def __init__(self, backend: Backend, names: tuple[str, ...]) -> None:
        self.alive: list[str] = []
        self.statuses: dict[str, Status] = {}
        self._backend, self._names = backend, names
        self._zero = 0.0
        self._restarts: Counter[str] = Counter()
        self._trips: list[Note] = []
        self._tripped: set[str] = set()
        self._alarms: list[Note] = []
        self.missed_weights: dict[str, str] = {}
        """An alarm for each node that was down when its weight was last set."""
        # Added to a node's own counts: plus its earlier lives, minus the start-up.
        self._carried: dict[str, tuple[int, int, float]] = dict.fromkeys(names, (0, 0, 0.0))

    @property
    def trips(self) -> list[Note]:
        """Each trip, at its time in the scenario."""
        return [Note(trip.time - self._zero, trip.text) for trip in self._trips]

    @property
    def alarms(self) -> list[Note]:
        """Each alarm that a node raised, at the time when it was first seen."""
        return [Note(alarm.time - self._zero, alarm.text) for alarm in self._alarms]

    def start(self, name: str, *, armed: bool) -> None:
        """Start a node. An armed start counts as a restart."""
        self._backend.start_node(name, armed=armed)
        self._restarts[name] += armed
        self.alive = [each for each in self._names if each == name or each in self.alive]

    def kill(self, name: str) -> None:
        """End a node as a crash would, and keep its counts."""
        self.update(self._backend.ask_nodes({name: Request()}))
        self._backend.kill_node(name)
        self.alive = [each for each in self.alive if each != name]
        self._carried[name] = self._counts(name)
        del self.statuses[name]

    def order(self, action: Literal["arm", "stop", "reset"], *names: str) -> None:
        """Give an order to those of these nodes that are alive."""
        self.refresh()
        self.update(
            self._backend.ask_nodes({n: Request(order=action) for n in names if n in self.alive})
        )

    def set(self, changes: Mapping[str, SetPoints], time: float) -> None:
        """Order those of these nodes that are alive to change their set-points, at this time."""
        requests = {
            name: Request(order="set", set_points=change)
            for name, change in changes.items()
            if name in self.alive
        }
        self.update(self._backend.ask_nodes(requests))
        for name, change in changes.items():
            if change.weight is not None and name in self.alive:
                self.missed_weights.pop(name, None)
            elif change.weight is not None:
                text = (
                    f"its node was down, and missed the weight of {change.weight:g}. Set it again"
                )
                self.missed_weights[name] = text
                self._alarms.append(Note(self._zero + time, f"{name} raised an alarm: {text}"))

    def apply(self, design: Design) -> None:
        """Change every node to this design, by the two orders of `gridloop apply`."""
        text = msgspec.json.encode(self._backend.wired(design)).decode()
        for request in Request(order="prepare", design=text), Request(order="commit"):
            self.update(self._backend.ask_nodes(dict.fromkeys(self.alive, request)))
        if kept := [name for name in self.alive if self.statuses[name].design != design.seal]:
            raise GridloopError(f"{listed(kept)} refused the extended design. See the log.")

    def refresh(self, *, online: bool = False) -> None:
        """Fetch every status. With `online`, each node first waits for its broker."""
        self.update(self._backend.ask_nodes(dict.fromkeys(self.alive, Request(online=online))))

    def update(self, statuses: Mapping[str, Status]) -> None:
        """Take in statuses, and note new trips and alarms."""
        for name, status in statuses.items():
            known = self.statuses[name].alarms if name in self.statuses else ()
            self.statuses[name] = status
            new = (alarm for alarm in status.alarms if alarm not in known)
            self._alarms += [_alarm_note(name, status, alarm) for alarm in new]
            if status.state != State.TRIPPED:
                self._tripped.discard(name)
            elif name not in self._tripped:
                self._tripped.add(name)
                self._trips.append(Note(status.since, f"{name} tripped: {status.reason}"))

    def begin(self, clock: float) -> None:
        """Count from here. `clock` is the scenario's zero on the nodes' clocks."""
        self.update(self._backend.ask_nodes(dict.fromkeys(self.alive, Request(begin=True))))
        self._zero, self._trips = clock, []
        # The plant is live before its nodes are armed, and they rightly say so.
        self._alarms = [
            _alarm_note(name, status, alarm)
            for name, status in self.statuses.items()
            for alarm in status.alarms
        ]
        for name, status in self.statuses.items():
            self._carried[name] = -status.ticks, -status.missed, -status.cpu_seconds

    def summaries(self) -> dict[str, NodeSummary]:
        """Each node's state, and its counts since the scenario's zero."""
        summaries = {}
        for name in self._names:
            status = self.statuses.get(name)
            state, reason = (status.state, status.reason) if status else (CRASHED, "")
            summaries[name] = NodeSummary(
                *self._counts(name), str(state), reason, self._restarts[name], -self._zero
            )
        return summaries

    def _counts(self, name: str) -> tuple[int, int, float]:
        ticks, missed, cpu_seconds = self._carried[name]
        if status := self.statuses.get(name):
            return ticks + status.ticks, missed + status.missed, cpu_seconds + status.cpu_seconds
        return ticks, missed, cpu_seconds


def _alarm_note(name: str, status: Status, alarm: str) -> Note:
    return Note(status.time, f"{name} {ALARM}: {alarm}")
