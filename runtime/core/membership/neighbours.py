"""Each neighbour's latest output, and a bound on its age that needs no common clock.

Arrival time says nothing about age, since a busy broker holds messages back. But arrival minus
the sender's stamp bounds how far our clock is ahead of the sender's. Each node echoes that bound,
and its neighbour learns from it the earliest time, on its own clock, that a stamp can stand for.
"""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

from ....configs.microgrid.grid import Grid
from ....protocol.messages import Role, unpack_broadcast
from ..laws.base import MAX_VECTOR, Output, OutputWithVector
from .outages import MOST_REPORTS

_DRIFT = 1e-3  # clocks may differ in rate by this much; NTP slews by at most half of it
_AGE_ROUNDING = 0.01  # of a period: a message exactly `max_age` old is still used
_MAX_SHARE = 100.0
_MAX_PER_UNIT = 100.0

FIRST_SESSION = 16
"""Lower numbers in a message's echoes are cues. Nodes that know no cues pass over them."""


class Cue(IntEnum):
    """What nodes tell each other only while they do something together."""

    RAMPING = 1
    TRIAL_LEFT = 2
    TRIAL_SIZE = 3
    TRIAL_GAIN = 4
    TRIAL_HALF_PERIOD = 5
    CONVERTER = 6
    COMMANDING = 7
    OUTAGE = 8
    GOODBYE = 9
    VECTOR = 15


Cues = dict[int, float]


def usable_age(grid: Grid) -> float:
    """The seconds for which a neighbour's measurement is used."""
    return grid.max_age + _AGE_ROUNDING * grid.control.period


class _Neighbour:
    def __init__(self) -> None:
        self.session: int | None = None
        self.stamp = -math.inf
        self.heard = -math.inf
        self.seen: float | None = None  # its last message of any design, or when we began to wait
        self.exists = False  # whether there was any such message
        self.outages: list[float] = []
        self.lead = math.inf  # our clock was ahead of theirs by at most this, at `heard`
        self.measured = -math.inf  # their output is no older than this, on our clock
        self.role: int = Role.ABSENT
        self.takes_part = False  # in its last message, whether or not that was of use
        self.output = Output(0.0, 0.0, 0.0, 0.0)


class Neighbours:
    """The latest usable message of each neighbour. Times are on this node's clock."""

    def __init__(
        self, names: Iterable[str], design: bytes, session: int, max_age: float, voltage: float
    ) -> None:
        self._table = {name: _Neighbour() for name in names}
        self._cues: dict[str, Cues] = {}
        self._design = design
        self._session = session
        self._max_age = max_age
        self._max_volts = _MAX_PER_UNIT * voltage

    def receive(self, name: str, payload: bytes, arrival: float) -> None:
        """Take in a message, unless it is malformed, implausible, outdated or of another design."""
        neighbour = self._table.get(name)
        fields = unpack_broadcast(payload)
        if neighbour is None or fields is None:
            return
        neighbour.seen, neighbour.exists = arrival, True
        _, role, design, session, stamp, voltage, current, share, consensus = fields[:9]
        if design != self._design:
            return
        if abs(share) > _MAX_SHARE or abs(voltage) + abs(consensus) > self._max_volts:
            return
        measured, cues, session_here = -math.inf, [], self._session
        for at in range(9, len(fields), 2):
            key = fields[at]
            if key == session_here and measured == -math.inf and math.isfinite(fields[at + 1]):
                measured = stamp - fields[at + 1]
            elif key < FIRST_SESSION:
                cues.append(fields[at : at + 2])
        if measured > arrival + self._max_age:
            return
        silence = arrival - neighbour.heard
        lead = arrival - stamp
        if session == neighbour.session:
            if stamp > neighbour.stamp:
                if (known := neighbour.lead + _DRIFT * silence) < lead:
                    lead = known
            elif silence <= self._max_age:
                return
            # Otherwise start afresh, so that one wrong stamp can't shut a neighbour out for good.
        elif silence <= self._max_age and neighbour.takes_part and not role:
            return  # a second node for that generator, which only looks on
        neighbour.session, neighbour.stamp = session, stamp
        neighbour.heard, neighbour.lead, neighbour.takes_part = arrival, lead, role != 0
        if measured > neighbour.measured:
            neighbour.measured = measured if measured < arrival else arrival
            neighbour.role, neighbour.output = role, Output(voltage, current, share, consensus)
            if cues or name in self._cues:
                self._take_cues(name, neighbour, cues)

    def watch(self, names: Iterable[str]) -> None:
        """Listen to these nodes from now on, and forget any other."""
        self._table = {name: self._table.get(name) or _Neighbour() for name in names}
        self._cues = {name: cues for name, cues in self._cues.items() if name in self._table}

    @property
    def names(self) -> tuple[str, ...]:
        """The nodes that are listened to."""
        return tuple(self._table)

    def silent(self, now: float, seconds: float) -> list[str]:
        """Those from which nothing at all has come for this long, not even of another design."""
        names = []
        for name, neighbour in self._table.items():
            if neighbour.seen is None:
                neighbour.seen = now
            elif now - neighbour.seen > seconds:
                names.append(name)
        return names

    def wait_afresh(self) -> None:
        """Count each node's silence from now on."""
        for neighbour in self._table.values():
            neighbour.seen = None

    def was_heard(self, name: str) -> bool:
        """Whether any message has ever come from that node."""
        return self._table[name].exists

    def said_goodbye(self, name: str) -> bool:
        """Whether that node's last message said that it ends with its converter off."""
        return Cue.GOODBYE in self._cues.get(name, ())

    def outages(self, now: float) -> dict[str, list[float]]:
        """The values of each neighbour's outage cues, in messages within `max_age`."""
        cues = self.cues(now)
        return {name: self._table[name].outages for name in cues if Cue.OUTAGE in cues[name]}

    def cues(self, now: float) -> dict[str, Cues]:
        """The cues of the neighbours that give any, in messages within `max_age`."""
        if not self._cues:
            return {}
        oldest = now - self._max_age
        return {
            name: cues for name, cues in self._cues.items() if self._table[name].measured >= oldest
        }

    def fresh(self, now: float) -> dict[str, Output]:
        """The neighbours that share or relay, and whose output is within `max_age`."""
        oldest = now - self._max_age
        return {
            name: neighbour.output
            for name, neighbour in self._table.items()
            if neighbour.measured >= oldest and neighbour.role
        }

    def carry_over(self, earlier: "Neighbours") -> None:
        """Go on from what was heard under the design before, until that is too old."""
        for name in self._table.keys() & earlier._table.keys():
            self._table[name] = earlier._table[name]

    def worth_relaying(self, fresh: dict[str, Output]) -> bool:
        """Whether their mean says anything, rather than echoing another relay."""
        return len(fresh) > 1 or any(self._table[name].role == Role.SHARING for name in fresh)

    def echoes(self, now: float) -> list[tuple[int, float]]:
        """For each neighbour's session, the most seconds by which our clock is ahead of it."""
        return [
            (neighbour.session, neighbour.lead + _DRIFT * abs(now - neighbour.heard))
            for neighbour in self._table.values()
            if neighbour.session is not None
        ]

    def ages(self, now: float) -> dict[str, float | None]:
        """The seconds since each neighbour's latest usable measurement; None if it has none."""
        return {
            name: now - neighbour.measured if math.isfinite(neighbour.measured) else None
            for name, neighbour in self._table.items()
        }

    def _take_cues(self, name: str, neighbour: _Neighbour, cues: list[tuple[Any, ...]]) -> None:
        self._cues.pop(name, None)
        neighbour.outages, vector = [], []
        for key, value in cues:
            if key == Cue.VECTOR:
                vector.append(value)
            elif math.isfinite(value):
                self._cues.setdefault(name, {})[key] = value
                if key == Cue.OUTAGE and len(neighbour.outages) < MOST_REPORTS:
                    neighbour.outages.append(value)
        if 0 < len(vector) <= MAX_VECTOR and all(map(math.isfinite, vector)):
            neighbour.output = output = OutputWithVector(*neighbour.output)
            output.numbers = tuple(vector)
