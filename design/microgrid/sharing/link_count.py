"""Chooses how many links to use: the fewest with which tuned gains settle soon enough."""

import math

from ....configs.errors import GridloopError
from ..model.sampled_plant import LARGE, SampledPlant
from ..progress import Progress
from ..workload import Workload
from .gain_tuning import GainTuner, TunedLayer
from .link_search import Graph, LinkSearch

# A node's work grows with its neighbours, so by default they average at most eight.
_MAX_LINKS_PER_NODE = 4
# Graphs up to this slow usually meet the target.
_USUAL_SLOWNESS = 16.0
# Where the target is out of reach, a sparser graph may be this many times slower than the best.
_TOLERATED_SLOWDOWN = 1.1
_ROUNDS = 5


class SharingDesigner:
    """Joins the search for links to the tuning of gains."""

    def __init__(self, plant: SampledPlant, progress: Progress) -> None:
        self._workload = Workload.of(plant.grid)
        progress(self._workload.stage("links", "choosing links"))
        self.tuner, self.search = GainTuner(plant), LinkSearch(plant, plant.grid.topology)
        self._progress = progress
        self._family = self.search.family()
        self.fewest = len(self._family[-1].links)
        self._budget = plant.grid.topology.max_links

    def with_links(self, count: int, more_tunings: float = 0) -> TunedLayer:
        """The fastest layer found with exactly this many links.

        `more_tunings` is how many other counts are expected to follow, for the progress report.
        """
        if not self.fewest <= count <= min(self.search.most, self._budget or count):
            raise GridloopError(
                f"no design with {count} links. The fewest found that meet the grid's [links] "
                f"table are {self.fewest}, and it allows {self._budget or self.search.most}. "
                "Ask for a number between them, or change that table."
            )
        self._progress(self._workload.stage("tuning", f"tuning {count} links", more_tunings))
        graph = self.graph(count)
        return self.tuner.best(graph, self.search.slowness(graph))

    def graph(self, count: int) -> Graph:
        """The best graph found with this many links."""
        denser = [graph for graph in self._family if len(graph.links) >= count][-1]
        *_, graph = self.search.thinned(denser, count)
        return self.search.improved(graph)

    def sparsest(self) -> TunedLayer:
        """The layer with the fewest links that meet the target, or that more hardly improve."""
        most = self._budget or max(_MAX_LINKS_PER_NODE * self.search.count, self.fewest)
        slowness = {len(each.links): self.search.slowness(each) for each in self._family}
        slowness = {count: slow for count, slow in slowness.items() if count <= most}
        if not slowness:
            return self.with_links(most)
        tried: dict[int, TunedLayer] = {}
        for _ in range(1 if self.search.count > LARGE else _ROUNDS):
            if (count := _next_count(slowness, tried)) is None:
                break
            tried[count] = self.with_links(count, self._workload.further_tunings / (1 + len(tried)))
        quickest = min(each.settling_ratio for each in tried.values())
        enough = 1.0 if quickest <= 1 else _TOLERATED_SLOWDOWN * quickest
        return tried[min(count for count, each in tried.items() if each.settling_ratio <= enough)]


def _next_count(slowness: dict[int, float], tried: dict[int, TunedLayer]) -> int | None:
    """The sparsest untried graph that should meet the target, judging by the last one tuned."""
    knee = _TOLERATED_SLOWDOWN * min(slowness.values())
    wanted = max(_USUAL_SLOWNESS, knee)
    if tried:
        last, tuned = [*tried.items()][-1]
        wanted = slowness[last] / tuned.settling_ratio**1.5
        wanted = wanted * 1.1 if tuned.settling_ratio <= 1 else max(wanted, knee / 1.05)
    enough = min(
        (count for count, each in tried.items() if each.settling_ratio <= 1), default=math.inf
    )
    too_few = max((count for count in tried if count < enough), default=0)
    between = [count for count in slowness if too_few < count < enough]
    if promising := [count for count in between if slowness[count] <= wanted]:
        return min(promising)
    return min(between, key=slowness.__getitem__, default=None) if enough == math.inf else None
