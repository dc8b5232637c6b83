"""Chooses a modular design's links and their weights, in time proportional to their number."""

import hashlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ....configs.errors import GridloopError, InputError
from ....configs.microgrid.grid import Grid
from ...norm import Array
from ..model.matrices import Pairs, pairs_of

NEIGHBOURS = 8
"""Of each generator, on average. With four, the slowest modes take almost twice as long."""
_RINGS = 12
_FILLING_ROUNDS = 8

Pair = tuple[int, int]


def choose_links(grid: Grid, capacity: Array, exactly: int | None) -> Pairs:
    """Links within the grid's rules: rings through all generators, in unrelated orders.

    Sharing is slowest between the far ends of a grid, and such rings join them in few hops. The
    first ring goes by `capacity`, the total weight that each generator can take, so that the
    large ones have neighbours to use it with.
    """
    rules, count = grid.topology, len(capacity)
    forbidden, links = (
        set(_pairs(grid, rules.forbidden)),
        dict.fromkeys(_pairs(grid, rules.required)),
    )
    most = count * (count - 1) // 2 - len(forbidden)
    budget = exactly or min(rules.max_links or most, NEIGHBOURS * count // 2)
    if exactly and exactly > min(rules.max_links or most, most):
        raise InputError(
            f"{exactly} links are asked for, but the grid allows at most "
            f"{min(rules.max_links or most, most)}. Ask for fewer, or change its [links]."
        )

    def candidates() -> Iterator[Pair]:
        return (pair for pair in _candidates(grid.names, capacity) if pair not in forbidden)

    parts = DisjointSet(range(count))
    for pair in links:
        parts.merge(*pair)
    for pair in itertools.takewhile(lambda _: parts.n_subsets > 1, candidates()):
        if parts.merge(*pair):
            links[pair] = None
    if parts.n_subsets > 1:
        raise GridloopError("the allowed links can't connect all generators. Forbid fewer.")
    if len(links) > (exactly or rules.max_links or most):
        raise GridloopError(
            f"connecting all generators takes {len(links)} links, the required ones included. "
            "Allow that many, with links.max_links or --links."
        )
    for pair in itertools.takewhile(lambda _: len(links) < budget, candidates()):
        links[pair] = None
    return np.array(list(links), np.intp)


def added_links(grid: Grid, old: Pairs, newcomers: Sequence[int], spare: Array) -> Pairs:
    """Links for these generators, each to those that have the most `spare` weight to give."""
    rules, count = grid.topology, len(spare)
    forbidden, taken = set(_pairs(grid, rules.forbidden)), set(map(_ordered, old.tolist()))
    links = [pair for pair in dict.fromkeys(_pairs(grid, rules.required)) if pair not in taken]
    taken.update(links)
    each = NEIGHBOURS
    if rules.max_links:
        each = min(each, (rules.max_links - len(taken)) // len(newcomers))
        if each < 1 and set(newcomers) - {end for pair in links for end in pair}:
            raise GridloopError(
                f"links.max_links is {rules.max_links}, and {len(taken)} links are taken, which "
                "leaves less than one for each newcomer. Raise it."
            )
    offers, joined = spare.copy(), np.ones(count, bool)
    joined[list(newcomers)] = False
    for newcomer in newcomers:
        partners = (int(k) for k in np.argsort(-offers, kind="stable") if joined[k])
        pairs = (_ordered((k, newcomer)) for k in partners)
        chosen = (pair for pair in pairs if pair not in forbidden and pair not in taken)
        for pair in list(itertools.islice(chosen, max(each, 0))):
            links.append(pair)
            offers[sum(pair) - newcomer] -= spare[newcomer] / each
        # What a newcomer has left over is about what the others had.
        joined[newcomer], offers[newcomer] = True, spare[newcomer] / NEIGHBOURS
    return np.array(links, np.intp).reshape(-1, 2)


def filled(links: Pairs, capacity: Array) -> Array:
    """Weights whose sum at each generator is within its `capacity`, and near it where they can be.

    In each round a generator offers what it has left to its open links in equal parts, and a link
    takes the smaller of its two offers.
    """
    weights, count = np.zeros(len(links)), len(capacity)
    for _ in range(_FILLING_ROUNDS):
        left = capacity - totals(links, weights, count)
        is_open = (left > 1e-3 * capacity)[links].all(axis=1)
        offer = left / np.maximum(totals(links, is_open * 1.0, count), 1)
        weights += is_open * offer[links].min(axis=1)
    return weights


def lowered_to(links: Pairs, weights: Array, capacity: Array) -> Array:
    """The weights, with those of each generator that is beyond its `capacity` scaled down to it."""
    part = capacity / np.maximum(totals(links, weights, len(capacity)), capacity)
    return weights * part[links].min(axis=1)


def totals(links: Pairs, weights: Array, count: int) -> Array:
    """The sum of the weights at each of `count` generators."""
    return np.bincount(links.ravel(), np.repeat(weights, 2), count).astype(float)


def _candidates(names: Sequence[str], capacity: Array) -> Iterator[Pair]:
    """The rings' pairs, and then, for a small or much restricted grid, all pairs."""
    places = range(len(names))
    for ring in range(_RINGS):
        keys = [hashlib.sha256(f"{ring} {name}".encode()).digest() for name in names]
        order = sorted(places, key=lambda k, keys=keys: keys[k])
        if not ring:
            # Up by every second one and down by the others, so that no link joins the extremes.
            order.sort(key=capacity.__getitem__)
            order = order[::2] + order[1::2][::-1]
        yield from map(_ordered, zip(order, order[1:] + order[:1], strict=True))
    yield from itertools.combinations(places, 2)


def _pairs(grid: Grid, named: Sequence[tuple[str, str]]) -> Iterator[Pair]:
    return map(_ordered, pairs_of(grid.names, named).tolist())


def _ordered(pair: Sequence[int]) -> Pair:
    return min(pair), max(pair)
