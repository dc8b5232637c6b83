"""What a design must respect that no norm would notice: its devices and its links."""

from collections.abc import Iterator

from ...configs.design_file import Design
from ...configs.grid import Grid, reachable


def unfit_devices(grid: Grid) -> Iterator[str]:
    """Why the grid's devices can't run the local gain where its file says."""
    if grid.control.local_loop != "converter":
        return
    for generator in grid.generators:
        profile = grid.profiles.get(generator.device.profile)
        if generator.supply:
            reason = "is a bench supply, which takes no gain"
        elif profile and not profile.has_local_loop:
            reason = f"has the profile {profile.name!r}, which has no gain registers"
        else:
            continue
        yield (
            f'control.local_loop is "converter", but {generator.name!r} {reason}. '
            'Use local_loop = "node"'
        )


def broken_rules(design: Design) -> Iterator[str]:
    grid, links = design.grid, {frozenset(link) for link in design.links}
    yield from unfit_devices(grid)
    for name, row in design.gain.items():
        if design.local_gain(name)[0] >= 1:
            yield f"k_V of {name!r} is not below 1"
        for other in row:
            if other != name and frozenset((name, other)) not in links:
                yield f"{name!r} has a gain on {other!r} but no link to it"
    claim = design.certificate
    step = design.identified.step if design.identified else grid.control.period
    if claim.time == "discrete" and claim.time_unit not in (step, grid.control.period):
        yield "a discrete certificate's time_unit is not the sampling period"
    if design.identified and (claim.time != "discrete" or claim.hierarchy):
        yield "a model fitted to records has only a discrete certificate, on the whole grid"
    if design.method != "codesign":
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
