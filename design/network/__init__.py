"""Hierarchical control and topology co-design for any linear networked system.

After Welikala, Song, Lin and Antsaklis; docs/method.md maps their results to these functions.
"""

from .analysis import Dissipativity, analyse, analysis_margin
from .codesign import GlobalDesign, closed_loop, design_global, global_margin
from .data import (
    BoundContradicted,
    EstimatedBound,
    PoorExcitation,
    QuadraticBound,
    SampleBound,
    from_data,
)
from .errors import NoDesign
from .interconnect import Interconnection, design_interconnection, interconnection_margin
from .local import LocalDesign, design_feedback, design_local, local_margin
from .supply import SupplyRate, if_ofp, l2_gain, passive, sector
from .systems import Subsystem, Uncertainty
from .theta import search_theta

__all__ = [
    "BoundContradicted",
    "Dissipativity",
    "EstimatedBound",
    "GlobalDesign",
    "Interconnection",
    "LocalDesign",
    "NoDesign",
    "PoorExcitation",
    "QuadraticBound",
    "SampleBound",
    "Subsystem",
    "SupplyRate",
    "Uncertainty",
    "analyse",
    "analysis_margin",
    "closed_loop",
    "design_feedback",
    "design_global",
    "design_interconnection",
    "design_local",
    "from_data",
    "global_margin",
    "if_ofp",
    "interconnection_margin",
    "l2_gain",
    "local_margin",
    "passive",
    "search_theta",
    "sector",
]
