"""The one place where the design tells one sharing law from another."""

from collections.abc import Collection

from .....configs.designs.design_file import Sharing
from ..grid_model import GridModel
from ..matrices import Pairs
from .base import LawModel
from .consensus import ConsensusModel


def law_model(
    model: GridModel, links: Pairs, sharing: Sharing, lost: Collection[int] = ()
) -> LawModel:
    """The law of this grid's nodes. Those in `lost` do nothing, and have no links."""
    return ConsensusModel(model.circuit.rated_current, links, sharing, lost)
