"""Each neighbour's latest output, and a bound on its age that needs no common clock.

Arrival time says nothing about age, since a busy broker holds messages back. But arrival minus
the sender's stamp bounds how far our clock is ahead of the sender's. Each node echoes that bound,
and its neighbour learns from it the earliest time, on its own clock, that a stamp can stand for.
"""

import math
from collections.abc import Iterable
from typing import Literal

from ....configs.microgrid.grid import Grid
from ....protocol.messages import NO_CUES, Broadcast, Cues, Output, Role

_DRIFT = 1e-3  # clocks may differ in rate by this much; NTP slews by at most half of it
_AGE_ROUNDING = 0.01  # of a period: a message exactly `max_age` old is still used
_SHARING = int(Role.SHARING)
_MAX_SHARE = 100.0
_MAX_PER_UNIT = 100.0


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
        self.lead = math.inf  # our clock was ahead of theirs by at most this, at `heard`
        self.takes_part = False  # in its last message, whether or not that was of use
        self.measured = -math.inf  # their output is no older than this, on our clock
        self.usable_at = self.foreign_at = -math.inf
        self.heard_since = -math.inf  # without a gap of over `max_age`
        self.role: int = Role.ABSENT
        self.output = Output(0.0, 0.0, 0.0, 0.0)
        self.cues = NO_CUES

    def follow_clock(self, message: Broadcast, arrival: float, max_age: float) -> bool:
        """Learn from the message's times. False if it is outdated, or from an onlooker."""
        silence, lead = arrival - self.heard, arrival - message.stamp
        if message.session == self.session:
            if message.stamp > self.stamp:
                if (known := self.lead + _DRIFT * silence) < lead:
                    lead = known
            elif silence <= max_age:
                return False
            # Otherwise start afresh, so that one wrong stamp can't shut a neighbour out for good.
        elif silence <= max_age and self.takes_part and not message.role:
            return False  # a second node for that generator, which only looks on
        if silence > max_age:
            self.heard_since = arrival
        self.session, self.stamp = message.session, message.stamp
        self.heard, self.lead, self.takes_part = arrival, lead, message.role != 0
        return True


class Neighbours:
    """The latest usable message of each neighbour. Times are on this node's clock."""

    def __init__(
        self, names: Iterable[str], design: bytes, session: int, max_age: float, voltage: float
    ) -> None:
        self._table = {name: _Neighbour() for name in names}
        self._design = design
        self._session = session
        self._max_age = max_age
        self._max_volts = _MAX_PER_UNIT * voltage

    def receive(self, name: str, message: Broadcast, arrival: float) -> None:
        """Take in a message, unless it is implausible, outdated or of another design."""
        neighbour = self._table.get(name)
        if neighbour is None:
            return
        neighbour.seen, neighbour.exists = arrival, True
        output = message.output
        volts = abs(output.voltage) + abs(output.consensus)
        plausible = abs(output.share) <= _MAX_SHARE and volts <= self._max_volts
        measured = message.stamp - message.echoes.get(self._session, math.inf)
        if message.design != self._design:
            neighbour.foreign_at = arrival
            return
        if not plausible or measured > arrival + self._max_age:
            return
        if (
            neighbour.follow_clock(message, arrival, self._max_age)
            and measured > neighbour.measured
        ):
            neighbour.measured = measured if measured < arrival else arrival
            neighbour.role, neighbour.output, neighbour.cues = message.role, output, message.cues

    def watch(self, names: Iterable[str]) -> None:
        """Listen to these nodes from now on, and forget any other."""
        self._table = {name: self._table.get(name) or _Neighbour() for name in names}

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
        return self._table[name].cues.goodbye

    def fresh(self, now: float) -> tuple[dict[str, Output], dict[str, Cues], dict[str, int]]:
        """What is within `max_age`, as the outputs, cues and roles of a `View`."""
        oldest, outputs, cues, roles = now - self._max_age, {}, {}, {}
        for name, neighbour in self._table.items():
            if neighbour.measured >= oldest:
                neighbour.usable_at = now
                if neighbour.role:
                    outputs[name] = neighbour.output
                if neighbour.role != _SHARING:
                    roles[name] = neighbour.role
                if neighbour.cues is not NO_CUES:
                    cues[name] = neighbour.cues
        return outputs, cues, roles

    def why_unusable(
        self, name: str, now: float, seconds: float
    ) -> Literal["silent", "late", "other design"] | None:
        """None unless that node has had no fresh message for this long."""
        neighbour = self._table[name]
        if now - neighbour.usable_at <= seconds:
            return None
        # After a silence, both ends need a few messages to learn each other's clocks.
        if now - neighbour.heard <= seconds / 2 <= now - neighbour.heard_since:
            return "late"
        return "other design" if now - neighbour.foreign_at <= seconds / 2 else "silent"

    def carry_over(self, earlier: "Neighbours") -> None:
        """Go on from what was heard under the design before, until that is too old."""
        for name in self._table.keys() & earlier._table.keys():
            self._table[name] = earlier._table[name]
            self._table[name].cues = NO_CUES

    def echoes(self, now: float) -> dict[int, float]:
        """For each neighbour's session, the most seconds by which our clock is ahead of it."""
        echoes = {}
        for neighbour in self._table.values():
            if neighbour.session is not None:
                echoes[neighbour.session] = neighbour.lead + _DRIFT * abs(now - neighbour.heard)
        return echoes

    def ages(self, now: float) -> dict[str, float | None]:
        """The seconds since each neighbour's latest usable measurement; None if it has none."""
        return {
            name: now - neighbour.measured if math.isfinite(neighbour.measured) else None
            for name, neighbour in self._table.items()
        }
