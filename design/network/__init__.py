"""Hierarchical control and topology co-design for any linear networked system.

After Welikala, Song, Lin and Antsaklis; docs/method.md maps their results to these functions.
"""

from .codesign import GlobalDesign, closed_loop, design_global, global_margin
from .errors import NoDesign
from .local import LocalDesign, design_feedback, design_local, local_margin, search_theta
from .supply import SupplyRate, if_ofp, l2_gain, passive, sector
from .systems import Subsystem, Uncertainty

__all__ = [
    "GlobalDesign",
    "LocalDesign",
    "NoDesign",
    "Subsystem",
    "SupplyRate",
    "Uncertainty",
    "closed_loop",
    "design_feedback",
    "design_global",
    "design_local",
    "global_margin",
    "if_ofp",
    "l2_gain",
    "local_margin",
    "passive",
    "search_theta",
    "sector",
]
