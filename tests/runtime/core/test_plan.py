"""What a node works out about the whole grid, and what that costs it."""

import json
import random
import tracemalloc

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace
from scipy.sparse.csgraph import shortest_path

from gridloop.configs.designs.design_file import Sharing
from gridloop.configs.errors import InputError
from gridloop.design import design_grid
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.orders.redesign import parse_offer
from support.designs import grid_from
from support.random_grids import large_grid


@pytest.fixture(scope="module")
def design():
    return design_grid(grid_from(large_grid(120)), method="modular")


@pytest.mark.parametrize("count", [130, 300, 480])
def test_the_diameter_is_the_longest_shortest_path_or_0_if_split(design, count):
    links, grid = tuple(random.Random(count).sample(design.links, count)), design.grid
    adjacent = np.zeros((120, 120))
    for one, other in links:
        adjacent[grid.place(one), grid.place(other)] = 1
    hops = shortest_path(adjacent, directed=False).max()
    thinned = replace(design, links=links, sharing=Sharing((1,) * count, (1,) * count, 0))
    assert Plan(grid, "dg1", thinned).diameter == (hops if np.isfinite(hops) else 0)


def test_taking_a_design_needs_little_more_memory_than_holding_it(design):
    text = msgspec.json.encode(design).decode()
    parse_offer(text)
    tracemalloc.start()
    try:
        taken = parse_offer(text)
        Plan(taken.grid, "dg1", taken).survey()
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 3000 * len(design.grid.names)
    assert peak < 2 * held


def test_an_absurd_number_is_refused_with_its_place(design):
    tree = json.loads(msgspec.json.encode(design))
    tree["equilibrium"]["share"] = 1e101
    with pytest.raises(InputError, match=r"equilibrium\.share: expected a finite number"):
        parse_offer(json.dumps(tree))
