"""What a design must respect that no norm would notice: its devices and its links."""

from collections.abc import Iterator

from ...configs.design_file import Design
from ...configs.devices import device_timing
from ...configs.grid import Grid, reachable
from ...configs.profile import Profile, load_profile
from ...configs.wiring import DeviceTiming


def device_profiles(grid: Grid) -> list[Profile]:
    """The profile of the device that takes each generator's commands."""
    names = [generator.device.profile for generator in grid.generators]
    profiles = {name: grid.profiles.get(name) or load_profile(name) for name in set(names)}
    return [profiles[name] for name in names]


def declared_timing(grid: Grid) -> dict[str, DeviceTiming] | None:
    """The generators whose devices are declared slow; None if there are none."""
    timing = {name: device_timing(grid, name) for name in grid.names}
    return {name: each for name, each in timing.items() if each != DeviceTiming()} or None


def unfit_devices(grid: Grid) -> Iterator[str]:
    """Why the grid's devices can't run the local gain where its file says."""
    if grid.control.local_loop != "converter":
        return
    for generator, profile in zip(grid.generators, device_profiles(grid), strict=True):
        if generator.supply:
            reason = "is a bench supply, which takes no gain"
        elif not profile.has_local_loop:
            reason = f"has the profile {generator.device.profile!r}, which has no gain registers"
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
    claim, fitted = design.certificate, design.identified
    if fitted and (claim.time, claim.time_unit, claim.hierarchy) != ("discrete", fitted.step, None):
        yield "a model fitted to records is certified as a whole, in discrete time at its own step"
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
