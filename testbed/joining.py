"""The designs of a run in which generators join: each extends the one before it."""

from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.errors import GridloopError, InputError
from ..configs.microgrid.grid import Grid
from ..configs.parsing.schema import convert, listed
from ..runtime.core.plan import Plan
from ..runtime.orders.redesign import adopt


def before_joining(grid: Grid, joining: Sequence[str]) -> Grid:
    """The grid without these generators, their own buses, and the lines to those."""
    if not joining:
        return grid
    gone = {name: grid.generator(name).bus for name in joining}
    if len(gone) < len(joining):
        raise InputError("a generator joins only once. Remove the repeat.")
    lines = []
    for line in grid.lines:
        # A line may name a generator in place of its [[bus]], which stays.
        ends = [gone.get(end, end) for end in line.between]
        if None not in ends:
            lines.append(msgspec.to_builtins(line) | {"between": ends})
    required, forbidden = (
        tuple(pair for pair in pairs if gone.keys().isdisjoint(pair))
        for pairs in (grid.topology.required, grid.topology.forbidden)
    )
    tree = msgspec.to_builtins(grid) | {
        "dg": msgspec.to_builtins([each for each in grid.generators if each.name not in gone]),
        "line": lines,
        "links": msgspec.to_builtins(
            replace(grid.topology, required=required, forbidden=forbidden)
        ),
    }
    return convert(tree, Grid, f"the grid before the joining of {listed(joining)}")


def extensions(grid: Grid, first: Design, joining: Sequence[str]) -> list[Design]:
    """`first`, and the design after each of these generators has joined. Nodes will take each."""
    designs = [first]
    for count, newcomer in enumerate(joining, 1):
        from ..design import extend_design

        old = designs[-1]
        designs.append(new := extend_design(before_joining(grid, joining[count:]), old))
        for name in old.grid.names:
            try:
                adopt(Plan(old.grid, name, old), new)
            except GridloopError as error:
                raise InputError(
                    f"{name} would refuse the joining of {newcomer}: {error}."
                ) from None
    return designs
