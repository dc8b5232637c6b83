"""Designs of the shipped grids and of variations on them, each made once per test process."""

from functools import cache

from msgspec.structs import replace

from gridloop.configs.grid import load_grid
from gridloop.design import design_grid


def varied(name, **control):
    grid = load_grid(name)
    return replace(grid, control=replace(grid.control, **control))


def each_generator(grid, change):
    """With the fields that `change(generator)` returns replaced in every generator."""
    return replace(grid, generators=tuple(replace(dg, **change(dg)) for dg in grid.generators))


@cache
def designed(name, method="codesign", **control):
    return design_grid(varied(name, **control), method=method)
