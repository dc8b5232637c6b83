"""Checks a design against the grid file's device and link constraints."""

from collections.abc import Iterator

from ....configs.designs.design_file import BASELINES, Design
from ....configs.microgrid.grid import reachable
from ..model.devices import unfit_devices


def broken_rules(design: Design) -> Iterator[str]:
    """Each constraint that the design breaks, in words."""
    grid, links = design.grid, {frozenset(link) for link in design.links}
    yield from unfit_devices(grid)
    for name, row in design.gain.items():
        if design.local_gain(name)[0] >= 1:
            yield f"k_V of {name!r} is not below 1"
        for other in row:
            if other != name and frozenset((name, other)) not in links:
                yield f"{name!r} has a gain on {other!r} but no link to it"
    claim, fitted = design.certificate, design.identified
    stated = claim and (claim.time, claim.time_unit, claim.hierarchy)
    if fitted and stated != ("discrete", fitted.step, None):
        yield "a model fitted to records is certified as a whole, in discrete time at its own step"
    if design.method in BASELINES:
        return
    wanted = grid.topology
    if len(links) > (wanted.max_links or len(links)):
        yield f"there are {len(links)} links, and links.max_links is {wanted.max_links}"
    yield from (
        f"the required link {pair} is missing"
        for pair in wanted.required
        if frozenset(pair) not in links
    )
    yield from (
        f"the link {pair} is forbidden" for pair in wanted.forbidden if frozenset(pair) in links
    )
    if len(reachable(grid.names[0], design.links)) < len(grid.names):
        yield "the links don't connect all generators"
    elif wanted.redundant and (failed := _bridge(design)):
        yield f"the links don't connect all generators without {failed}"


def _bridge(design: Design) -> tuple[str, str] | None:
    """The first link whose failure would split the connected links."""
    # Each link outside a spanning tree closes a loop, and is marked at both of its ends. A link of
    # the tree lies on a loop unless the marks beyond it all come in pairs.
    order = [design.grid.names[0]]
    parents: dict[str, tuple[str, int]] = {order[0]: ("", -1)}
    marks: dict[str, set[int]] = {}
    for name in order:
        marks[name] = set()
        for other, link in design.neighbours(name).items():
            if other not in parents:
                parents[other] = name, link
                order.append(other)
            elif link != parents[name][1]:
                marks[name].add(link)
    bridges = []
    for name in reversed(order[1:]):
        parent, link = parents[name]
        if not marks[name]:
            bridges.append(link)
        marks[parent] ^= marks.pop(name)
    return design.links[min(bridges)] if bridges else None
