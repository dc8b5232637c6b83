"""Checks a design against the grid file's device and link constraints."""

from collections.abc import Iterator

from ....configs.design_file import Design
from ....configs.grid import reachable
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
    if fitted and (claim.time, claim.time_unit, claim.hierarchy) != ("discrete", fitted.step, None):
        yield "a model fitted to records is certified as a whole, in discrete time at its own step"
    if design.method not in ("codesign", "paper"):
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
    for failed in (None, *(design.links if wanted.redundant else ())):
        left = (link for link in design.links if link != failed)
        if len(reachable(grid.names[0], left)) < len(grid.names):
            yield "the links don't connect all generators" + (
                f" without {failed}" if failed else ""
            )
            return
