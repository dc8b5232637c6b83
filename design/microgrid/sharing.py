"""The sharing layer's design: the fewest links with which tuned gains settle soon enough."""

from collections.abc import Callable

from ...configs.errors import GridloopError
from .plant import LARGE, Plant
from .topology import Graph, Search
from .tuning import Tuned, Tuner

# A node's work grows with its neighbours, so by default they average at most eight.
_MAX_LINKS_PER_NODE = 4
# Graphs up to this slow usually meet the target.
_PROMISING = 16.0
_NOT_WORTH_LINKS = 1.1


class SharingDesigner:
    def __init__(self, plant: Plant, progress: Callable[[str], None]) -> None:
        progress("choosing links")
        self.tuner, self.search = Tuner(plant), Search(plant, plant.grid.topology)
        self._progress = progress
        self._family = self.search.family()
        self.fewest = len(self._family[-1].links)
        self._budget = plant.grid.topology.max_links

    def with_links(self, count: int) -> Tuned:
        """The fastest layer found with exactly this many links."""
        if not self.fewest <= count <= min(self.search.most, self._budget or count):
            raise GridloopError(
                f"no design with {count} links. The fewest found that meet the grid's [links] "
                f"table are {self.fewest}, and it allows {self._budget or self.search.most}. "
                "Ask for a number between them, or change that table."
            )
        self._progress(f"tuning {count} links")
        graph = self.graph(count)
        return self.tuner.best(graph, self.search.slowness(graph))

    def graph(self, count: int) -> Graph:
        denser = [graph for graph in self._family if len(graph.links) >= count][-1]
        *_, graph = self.search.thinned(denser, count)
        return self.search.improved(graph)

    def sparsest(self) -> Tuned:
        """With the fewest links that meet the target, or beyond which more hardly help."""
        most = self._budget or max(_MAX_LINKS_PER_NODE * self.search.count, self.fewest)
        slowness = {len(each.links): self.search.slowness(each) for each in self._family}
        slowness = {count: slow for count, slow in slowness.items() if count <= most}
        if not slowness:
            return self.with_links(most)
        knee = _NOT_WORTH_LINKS * min(slowness.values())
        tried: dict[int, Tuned] = {}
        wanted = max(_PROMISING, knee)
        for _ in range(1 if self.search.count > LARGE else 5):
            enough = [count for count, each in tried.items() if each.lateness <= 1]
            ceiling = min(enough, default=most + 1)
            floor = max((count for count in tried if count < ceiling), default=0)
            between = [count for count in slowness if floor < count < ceiling]
            fit = [count for count in between if slowness[count] <= wanted]
            if not between or (enough and not fit):
                break
            count = min(fit) if fit else min(between, key=slowness.__getitem__)
            last = tried[count] = self.with_links(count)
            wanted = slowness[count] / last.lateness**1.5
            wanted = wanted * 1.1 if last.lateness <= 1 else max(wanted, knee / 1.05)
        best = max(1.0, _NOT_WORTH_LINKS * min(each.lateness for each in tried.values()))
        enough = [count for count, each in tried.items() if each.lateness <= 1]
        return tried[min(enough or (count for count in tried if tried[count].lateness <= best))]
