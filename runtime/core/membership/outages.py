"""Tells every node which generators of the grid are out. Pure.

A node sends each outage that it sees itself with a hop count that is enough to cross the grid. The
others pass on the highest count that they hear for it, less one, so the report reaches all and
ends when its cause does.
"""

from collections.abc import Iterable, Mapping

from ....protocol.messages import MOST_REPORTS, Outage, OutageKind

SOME_OUTAGE, TOO_MANY = Outage(OutageKind.UNNAMED), Outage(OutageKind.TOO_MANY)


def gather(
    own: Mapping[Outage, int], heard: Iterable[tuple[Outage, int]], count: int
) -> dict[Outage, int]:
    """The outages to pass on, with their hop counts, in a grid of `count` generators.

    `own` are those that this node sees, and `heard` its neighbours' reports.
    """
    known = dict(own)
    for outage, hops in heard:
        left = min(hops, count) - 1
        if outage.place < count and left > known.get(outage, 0):
            known[outage] = left
    if len(known) <= MOST_REPORTS:
        return known
    ranked = sorted(known.keys() - {TOO_MANY})
    # It lasts no longer than the reports that it stands for.
    hops = max(known.get(each, 0) for each in (TOO_MANY, *ranked[MOST_REPORTS - 1 :]))
    return {TOO_MANY: hops} | {each: known[each] for each in ranked[: MOST_REPORTS - 1]}
