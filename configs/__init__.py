"""Schemas and readers of the files that users keep, and the shipped examples of each."""

from .designs.design_file import Design, load_design, save_design
from .errors import GridloopError, InputError
from .microgrid.grid import Grid, load_grid

__all__ = [
    "Design",
    "Grid",
    "GridloopError",
    "InputError",
    "load_design",
    "load_grid",
    "save_design",
]
