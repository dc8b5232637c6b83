"""The state of a bench, from its nodes' latest status messages. No I/O and no clock."""

import math
from typing import NamedTuple

from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.experiments.metrics import share_spread
from ..configs.microgrid.grid import Generator, Grid
from ..protocol.messages import Status

SILENT = "silent"
"""The state of a node that was never heard, or not lately."""
OTHER_DESIGN = "runs another design"

_UNEQUAL_VOLTAGES = (
    "the nodes are set to different mean voltages, so the grid rests between them. Give "
    "`gridloop set --voltage` again"
)
_MAX_SESSIONS = 8
_LEAST_WEIGHT = 0.1
_MOST_LISTED = 8
# Of several nodes for one generator, the one whose state comes first here is shown.
_ATTENTION = "tripped", "holding", "limited", "running", "starting", "stopped", "standby"


class NodeView(NamedTuple):
    """One node at a glance. For a silent node the values are the last that it sent."""

    name: str
    state: str
    reason: str = ""
    voltage: float | None = None
    current: float | None = None
    share: float | None = None
    """In percent of the rated current times the weight."""
    command: float | None = None
    link_age: float | None = None
    """Of the oldest message on a link in use."""
    lateness: float | None = None
    latency: float | None = None
    """These two are the worst in the node's last status."""
    missed: int | None = None
    alarms: tuple[str, ...] = ()
    """What an operator must attend to, each with its remedy."""
    healing: str = ""
    """Which nodes it takes for lost, and what it does about the mean voltage."""

    @property
    def needs_attention(self) -> bool:
        """Whether the node is silent or tripped, or has an alarm."""
        return self.state in (SILENT, "tripped") or bool(self.alarms)


class LinkView(NamedTuple):
    """One communication link. It is fresh while its age is within `max_age`."""

    ends: tuple[str, str]
    age: float | None
    """The older of the two directions; None unless both ends report one."""
    fresh: bool
    detour: bool = False
    """Whether it leads round a lost node, and is not one of the design's."""


class BenchState:
    """The latest status of each of a grid's nodes. Times are on the caller's clock."""

    def __init__(self, grid: Grid, design: Design | None) -> None:
        self.grid, self.design = grid, design
        self.stale_after = max(1.5, 3 * grid.control.period)
        self.latest: dict[str, tuple[Status, float]] = {}
        """Each node's last status, and when it came."""
        self._sessions: dict[str, dict[int, tuple[Status, float]]] = {}
        self._overlapped: dict[str, float] = {}

    def hear(self, name: str, status: Status, now: float) -> bool:
        """Take in a status. False if it is from a second node for `name`, which isn't shown."""
        sessions = self._sessions[name] = self._recent_sessions(name, now)
        # A node that restarts never speaks again under its old session.
        if status.session in list(sessions)[:-1]:
            self._overlapped[name] = now
        sessions.pop(status.session, None)
        sessions[status.session] = status, now
        if name in self.latest:
            before = self.latest[name][0]
            if before.session == status.session:
                status = replace(status, samples=status.samples or before.samples[-1:])
            elif before.session in sessions and self._has_twins(name, now):
                shown = min(before, status, key=_rank)
                if shown is before:
                    return False
        self.latest[name] = status, now
        return True

    def nodes(self, now: float) -> list[NodeView]:
        """A view of each generator's node, in the order of the grid file."""
        views = [self._node(generator, now) for generator in self.grid.generators]
        heard = [self.latest[view.name][0] for view in views if view.state != SILENT]
        if len({status.set_points.voltage for status in heard}) < 2:
            return views
        return [view._replace(alarms=(*view.alarms, _UNEQUAL_VOLTAGES)) for view in views]

    def links(self, now: float) -> list[LinkView]:
        """The design's links, and any other that a node reports."""
        order = {name: index for index, name in enumerate(self.grid.names)}
        pairs = list(self.design.links) if self.design else []
        designed = set(map(frozenset, pairs))
        for name, (status, heard) in self.latest.items():
            # A silent node's links round others have ended with it.
            if now - heard <= self.stale_after or not status.bypassed:
                pairs += [(name, other) for other in status.links]
        known = {frozenset(pair): pair for pair in reversed(pairs) if pair[1] in order}
        views = []
        for one, other in sorted(known.values(), key=lambda pair: [order[end] for end in pair]):
            there, back = self._age(one, other, now), self._age(other, one, now)
            age = None if there is None or back is None else max(there, back)
            fresh = age is not None and age <= self.grid.max_age
            new = designed and frozenset((one, other)) not in designed
            detour = bool(new and one in self.latest and self.latest[one][0].bypassed)
            views.append(LinkView((one, other), age, fresh, detour))
        return views

    def runs_another_design(self, status: Status) -> bool:
        """Whether the node has a design, and it is not the one that was given."""
        return self.design is not None and status.design not in ("", self.design.seal)

    def alarms(self, name: str, now: float) -> tuple[str, ...]:
        """The alarms of a node that has been heard, and one for a second node or another bench."""
        status = self.latest[name][0]
        alarms, identity = list(status.alarms), status.identity
        if self._has_twins(name, now):
            sessions = sorted(self._recent_sessions(name, now).items())
            nodes = "; ".join(_describe(each) for _, (each, _) in sessions)
            alarms.append(
                f"two or more nodes speak for this generator ({nodes}). End all but one, or give "
                "each bench's grid file its own name"
            )
        if identity and identity.voltage != self.grid.rating.voltage:
            alarms.append(
                f"this node belongs to another bench of the same name ({identity}). Give each "
                "grid file its own name, or its own broker"
            )
        return tuple(alarms)

    def _recent_sessions(self, name: str, now: float) -> dict[int, tuple[Status, float]]:
        """Each session's last status and when it came, the latest last."""
        heard = list(self._sessions.get(name, {}).items())[-_MAX_SESSIONS:]
        return {session: last for session, last in heard if now - last[1] <= self.stale_after}

    def _has_twins(self, name: str, now: float) -> bool:
        overlapped = now - self._overlapped.get(name, -math.inf) <= self.stale_after
        return overlapped and len(self._recent_sessions(name, now)) > 1

    def _age(self, name: str, neighbour: str, now: float) -> float | None:
        status, heard = self.latest.get(name, (None, now))
        return status.links.get(neighbour) if status and now - heard <= self.stale_after else None

    def _node(self, generator: Generator, now: float) -> NodeView:
        name = generator.name
        if name not in self.latest:
            return NodeView(name, SILENT, "never heard")
        status, heard = self.latest[name]
        state, reasons = status.state, [status.reason]
        if now - heard > self.stale_after:
            state = SILENT
            reasons.insert(0, f"last heard {now - heard:.0f} s ago, {status.state}")
        elif status.progress is not None:
            reasons.append(f"{100 * status.progress:.0f}% of its ramp")
        reasons.append(_dispatch(status))
        in_use = {other: age for other, age in status.links.items() if other not in status.bypassed}
        if status.bypassed and in_use:
            reasons.append(f"links to {', '.join(in_use)}, round {', '.join(status.bypassed)}")
        elif status.bypassed:
            in_use = status.links
        if unheard := [other for other, age in in_use.items() if age is None]:
            reasons.append(f"nothing from {', '.join(unheard)}")
        if self.runs_another_design(status):
            reasons.append(f"{OTHER_DESIGN} ({status.design})")
        view = NodeView(
            name,
            state,
            "; ".join(filter(None, reasons)),
            link_age=max((age for age in in_use.values() if age is not None), default=None),
            missed=status.missed,
            alarms=self.alarms(name, now),
            healing="" if state == SILENT else _healing(status),
        )
        if not status.samples:
            return view
        last = status.samples[-1]
        return view._replace(
            voltage=last.voltage,
            current=last.current,
            share=share_of(last.current, generator, status.weight),
            command=last.command,
            lateness=max(sample.lateness for sample in status.samples),
            latency=max(sample.latency for sample in status.samples),
        )


def _rank(status: Status) -> int:
    return _ATTENTION.index(status.state) if status.state in _ATTENTION else len(_ATTENTION)


def _describe(status: Status) -> str:
    return f"one is {status.state}: {status.identity or 'an older version'}"


def _healing(status: Status) -> str:
    if status.lost and status.healing:
        return f"without {', '.join(status.lost)}: {status.healing}"
    return status.healing


def healing_lines(nodes: list[NodeView]) -> list[str]:
    """A sentence for each conclusion that nodes have drawn about lost ones."""
    names: dict[str, list[str]] = {}
    for node in nodes:
        if node.healing:
            names.setdefault(node.healing, []).append(node.name)
    return [f"At {_listed(each)}, {text}." for text, each in names.items()]


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _dispatch(status: Status) -> str:
    """A node's set-points and its battery, where it has any."""
    voltage, charge = status.set_points.voltage, status.charge
    parts = (
        voltage is not None and f"mean voltage set to {voltage:g} V",
        abs(status.weight - 1) >= 0.005 and f"weight {status.weight:.2f}",
        charge is not None and f"charge {100 * charge:.1f}%",
    )
    return ", ".join(part for part in parts if part)


def share_of(current: float | None, generator: Generator, weight: float) -> float | None:
    """The current in percent of the rating times the weight. A pack that has left has none."""
    if current is None or not weight >= _LEAST_WEIGHT:
        return None
    return 100 * current / generator.rated_current / weight


def running_spread(nodes: list[NodeView]) -> float | None:
    """The share spread among the running nodes, in percentage points; None with fewer than two."""
    shares = [node.share for node in nodes if node.state == "running" and node.share is not None]
    return share_spread(share / 100 for share in shares) if len(shares) > 1 else None
