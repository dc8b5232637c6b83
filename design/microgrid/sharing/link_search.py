"""Chooses the links greedily.

It starts with all allowed pairs, and removes the one whose loss slows sharing least.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ....configs.errors import GridloopError, InputError
from ....configs.microgrid.grid import Grid, Topology
from ...norm import Array
from ..model.matrices import Pairs, laplacian, pairs_of
from ..model.sampled_plant import SampledPlant
from .link_weights import ConsensusLayer

# The θ layer may be this much slower in the same terms: it has no plant in its loop.
_CONSENSUS_HEAD_START = 1.5
_DISTANCE_PRICE = 0.25
_SWAPS = 12


class Graph(NamedTuple):
    """Links with the weights of both layers, each scaled to a ceiling of 1."""

    links: Pairs
    share: Array
    consensus: Array

    def keeping(self, kept: Array) -> "Graph":
        """The graph with only these links."""
        return Graph(self.links[kept], self.share[kept], self.consensus[kept])


class LinkSearch:
    """Finds and weights graphs within the grid file's `[links]` table."""

    def __init__(self, plant: SampledPlant, wanted: Topology) -> None:
        grid, rated = plant.grid, plant.model.circuit.rated_current
        self.count = len(rated)
        self.layers = (
            ConsensusLayer(plant.rest_gain()[1::2] / np.outer(rated, rated)),
            ConsensusLayer(np.eye(self.count)),
        )
        self._redundant = wanted.redundant
        self._price = _prices(grid)
        # A gain between two generators needs their link, whatever sharing would choose.
        needed = np.abs(plant.node_gain).reshape(self.count, -1, 2).any(axis=2)
        self._required = np.triu(_marked(grid, wanted.required) | needed | needed.T, 1)
        self._allowed = np.triu(~_marked(grid, wanted.forbidden), 1)
        if (self._required & ~self._allowed).any():
            raise InputError("links: a link is both required and forbidden. Choose one.")
        if not self.connects(np.argwhere(self._allowed)):
            raise GridloopError(
                "the allowed links can't keep the generators connected"
                + " after any one fails" * self._redundant
                + ". Forbid fewer links"
                + ", or drop links.redundant" * self._redundant
                + "."
            )
        self.most = int(self._allowed.sum())

    def weighted(self, links: Pairs) -> Graph:
        """The best weights for these very links."""
        start = Graph(links, *(layer.first_weights(links) for layer in self.layers))
        return self._optimised(start, 60)

    def family(self) -> list[Graph]:
        """Good graphs, from every allowed link down to the fewest."""
        family = list(self.thinned(self.weighted(np.argwhere(self._allowed))))
        # Thinning can end in joined loops, while a single ring has the fewest links of all.
        if self._redundant and len(family[-1].links) > self.count:
            ring = self._ring(family[-1])
            family += [self.weighted(ring)] if self.connects(ring) else []
        return family

    def thinned(self, graph: Graph, fewest: int = 0) -> Iterator[Graph]:
        """Ever sparser graphs, until none of the links can go or `fewest` are left."""
        while True:
            yield graph
            size = len(graph.links)
            part = 4 if size > 6 * self.count else 12
            batch = min(size - fewest, math.ceil((size - self.count + 2) / part))
            kept = self._without_weakest(graph, batch)
            if kept.all():
                return
            graph = self._optimised(graph.keeping(kept), 8)

    def improved(self, graph: Graph) -> Graph:
        """A graph with as many links, after swapping some for better ones."""
        best = self._optimised(graph, 40)
        rng, size = np.random.default_rng(0), len(graph.links)
        for _ in range(_SWAPS if size < self.most else 0):
            *_, trial = self.thinned(self._with_candidates(best, rng), size)
            if len(trial.links) == size:
                best = min(best, self._optimised(trial, 20), key=self.slowness)
        order = np.lexsort(best.links.T[::-1])
        return best.keeping(order)

    def slowness(self, graph: Graph) -> float:
        """A measure that is roughly proportional to the graph's settling time."""
        return float(np.linalg.norm(self._layer_slowness(graph)))

    def connects(self, links: Pairs) -> bool:
        """Whether these links connect everything, and still do after a failure if asked to."""
        graph = laplacian(self.count, links, np.ones(len(links)))
        if connected_components(graph, directed=False)[0] > 1:
            return False
        if not self._redundant:
            return True
        # Only a bridge has an effective resistance of 1; in a loop it is at most 1 − 1/N.
        inverse, (one, other) = np.linalg.inv(graph + 1), links.T
        resistance = inverse[one, one] + inverse[other, other] - 2 * inverse[one, other]
        return bool(resistance.max() < 1 - 0.5 / self.count)

    def _ring(self, graph: Graph) -> Pairs:
        """A tour that keeps to the required links, then this graph's; none if it can't."""
        cost = np.where(self._allowed, 2.0, 1e6)
        cost[tuple(graph.links.T)] = 1.0
        cost[self._required] = -1e3
        cost = np.triu(cost, 1) + np.triu(cost, 1).T
        tour = np.arange(self.count)
        while True:
            after = np.roll(tour, -1)
            present = np.add.outer(cost[tour, after], cost[tour, after])
            saving = np.triu(present - cost[np.ix_(tour, tour)] - cost[np.ix_(after, after)], 2)
            if saving.max() <= 0:
                break
            first, last = np.unravel_index(saving.argmax(), saving.shape)
            tour[first + 1 : last + 1] = tour[last:first:-1].copy()
        ring = np.sort(np.stack([tour, after], 1))
        ends = tuple(ring.T)
        fits = self._allowed[ends].all() and self._required[ends].sum() == self._required.sum()
        return ring if fits else ring[:0]

    def _optimised(self, graph: Graph, steps: int) -> Graph:
        # A spare link must be strong enough to take over from a failed one.
        floor = 0.4 if self._redundant else 1e-4
        both = zip(self.layers, graph[1:], strict=True)
        return Graph(
            graph.links, *(layer.optimised(graph.links, w, steps, floor) for layer, w in both)
        )

    def _layer_slowness(self, graph: Graph) -> Array:
        both = zip(self.layers, graph[1:], strict=True)
        slowness = np.exp([layer.modes(graph.links, weights).slowness for layer, weights in both])
        return slowness / [1, _CONSENSUS_HEAD_START]

    def _without_weakest(self, graph: Graph, batch: int) -> NDArray[np.bool_]:
        ends, loss = tuple(graph.links.T), np.zeros(len(graph.links))
        stakes = self._layer_slowness(graph) ** 2
        for layer, weights, stake in zip(self.layers, graph[1:], stakes, strict=True):
            modes = layer.modes(graph.links, weights)
            # By Sherman–Morrison, less the room under the ceiling that the link frees.
            leverage = np.minimum(weights * modes.resistance[ends], 1 - 1e-9)
            loss += stake * weights * modes.benefit[ends] * leverage / (1 - leverage)
        order = np.argsort(loss / self._price[ends])
        order = order[~self._required[ends][order]]
        kept = np.ones(len(loss), bool)
        kept[order[:batch]] = False
        if self.connects(graph.links[kept]):
            return kept
        kept[:] = True
        for link in order:
            if (~kept).sum() < batch:
                kept[link] = False
                kept[link] = not self.connects(graph.links[kept])
        return kept

    def _with_candidates(self, graph: Graph, rng: np.random.Generator) -> Graph:
        """With a few of the absent links that promise the most."""
        absent = self._allowed.copy()
        absent[tuple(graph.links.T)] = False
        both = zip(self.layers, graph[1:], strict=True)
        modes = [layer.modes(graph.links, weights) for layer, weights in both]
        promise = sum(
            stake * each.benefit / (each.cost + each.cost.mean())
            for stake, each in zip(self._layer_slowness(graph) ** 2, modes, strict=True)
        )
        promise = (promise / self._price)[absent] * rng.lognormal(0, 0.7, absent.sum())
        new = np.argwhere(absent)[np.argsort(-promise)[: 3 + self.count // 10]]
        weights = (
            np.append(old, 0.5 / each.resistance[tuple(new.T)])
            for old, each in zip(graph[1:], modes, strict=True)
        )
        return self._optimised(Graph(np.vstack([graph.links, new]), *weights), 8)


def _marked(grid: Grid, named: tuple[tuple[str, str], ...]) -> NDArray[np.bool_]:
    marks = np.zeros((len(grid.names),) * 2, bool)
    marks[tuple(pairs_of(grid.names, named).T)] = True
    return marks | marks.T


def _prices(grid: Grid) -> Array:
    """From 1 for the shortest link up; a generator with no position is at the centre."""
    known = [each.position for each in grid.generators if each.position]
    centre = np.mean(known or [(0.0, 0.0)], axis=0)
    places = np.array([each.position or centre for each in grid.generators])
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    return 1 + _DISTANCE_PRICE * distance / (distance.max() or 1.0)
