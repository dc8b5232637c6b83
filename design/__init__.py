"""Offline synthesis and verification. `gridloop.design.network` is for any networked system."""

from .microgrid.checks.verification import Check
from .microgrid.from_data.pipeline import design_from_data
from .microgrid.methods import design_grid, extend_design, verify_design
from .microgrid.summary import Section, describe, summarize

__all__ = [
    "Check",
    "Section",
    "describe",
    "design_from_data",
    "design_grid",
    "extend_design",
    "summarize",
    "verify_design",
]
