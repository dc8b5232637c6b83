"""Finds the nodes beyond a silent neighbour, and the weights of the links to them. Pure."""

from collections.abc import Collection

from ....configs.designs.design_file import Design
from ....configs.designs.star_mesh import without
from ..values import Links, LinkWeights

MOST_BYPASSED = 8
"""One node links round no more silent nodes than this, whatever the size of the grid."""
_MOST_WATCHED = 128  # each takes an entry in this node's messages, which hold 246


class Relinker:
    """One node's links in use. They are the design's while no neighbour is bypassed."""

    def __init__(self, design: Design, name: str) -> None:
        self._design, self._name = design, name
        self.bypassed: tuple[str, ...] = ()
        """The nodes that it links round. A path of these leads from this node to each."""
        self.links: Links = {}
        self.exhausted = False
        """Whether there are more silent nodes than it may link round."""
        self._unusable: set[str] = set()
        self._search()

    def update(self, silent: Collection[str], usable: Collection[str]) -> bool:
        """Bypass each silent node until its outputs are usable again. True if that is news."""
        unusable = {*silent, *(name for name in self.bypassed if name not in usable)}
        if unusable == self._unusable:
            return False
        self._unusable = unusable
        self._search()
        return True

    def _search(self) -> None:
        """Walk outwards from this node, nearest first, through the unusable nodes."""
        design, own = self._design, self._name
        rows = {own: design.neighbours(own)}
        found, self.exhausted = list(rows[own]), False
        for name in found:
            if name not in self._unusable:
                continue
            row = design.neighbours(name)
            beyond = [other for other in row if other != own and other not in found]
            if len(rows) > MOST_BYPASSED or (beyond and len(found + beyond) > _MOST_WATCHED):
                self.exhausted = True
            else:
                rows[name] = row
                found += beyond
        self.bypassed = tuple(rows)[1:]
        share, consensus = (
            without(
                {name: {other: weights[at] for other, at in rows[name].items()} for name in rows},
                self.bypassed,
            )[own]
            for weights in (design.sharing.share_weights, design.sharing.consensus_weights)
        )
        self.links = {name: LinkWeights(share[name], consensus[name]) for name in share}
