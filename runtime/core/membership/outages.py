"""Tells every node which generators of the grid are out. Pure.

A node sends each outage that it sees itself with a hop count that is enough to cross the grid. The
others pass on the highest count that they hear for it, less one, so the report reaches all and
ends when its cause does.
"""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

MOST_REPORTS = 16
"""A message carries no more, whatever the size of the grid."""
_HOPS = 1 << 20


class Kind(IntEnum):
    """What is known of an outage. Where there are too many, the earlier kinds are passed on."""

    UNNAMED = 0
    """Some converter is off, or some node has no use of a neighbour."""
    TOO_MANY = 1
    """More nodes are silent than can be linked round or reported."""
    SILENT = 2
    SHUT_DOWN = 3
    """The node said that its converter was off before it fell silent."""


class Outage(NamedTuple):
    """One report. `place` is the generator's among the grid's, for the kinds that name one."""

    kind: int
    place: int = 0


SOME_OUTAGE, TOO_MANY = Outage(Kind.UNNAMED), Outage(Kind.TOO_MANY)


def gather(own: Mapping[Outage, int], heard: Iterable[float], count: int) -> dict[Outage, int]:
    """The outages to pass on, with their hop counts, in a grid of `count` generators.

    `own` are those that this node sees, and `heard` the values of its neighbours' cues.
    """
    known = dict(own)
    for value in heard:
        code, hops = divmod(int(value), _HOPS)
        place, kind = divmod(code, len(Kind))
        outage, hops = Outage(kind, place if kind >= Kind.SILENT else 0), min(hops, count) - 1
        if 0 <= place < count and hops > known.get(outage, 0):
            known[outage] = hops
    if len(known) <= MOST_REPORTS:
        return known
    ranked = sorted(known.keys() - {TOO_MANY})
    # It lasts no longer than the reports that it stands for.
    hops = max(known.get(each, 0) for each in (TOO_MANY, *ranked[MOST_REPORTS - 1 :]))
    return {TOO_MANY: hops} | {each: known[each] for each in ranked[: MOST_REPORTS - 1]}


def cue_value(outage: Outage, hops: int) -> float:
    """A report as the value of a cue."""
    return float((outage.place * len(Kind) + outage.kind) * _HOPS + hops)


def names_a_loss(values: Iterable[float]) -> bool:
    """Whether these cues report more than an unnamed outage."""
    return any(value >= _HOPS for value in values)
