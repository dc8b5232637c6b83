"""The choice between the design methods, and between their checks."""

from typing import get_args

from ...configs.designs.design_file import Design, Method
from ...configs.errors import InputError
from ...configs.microgrid.grid import Grid
from ...configs.parsing.schema import suggest
from .baselines import along_lines, dense, droop
from .checks.verification import Check, rechecked, whole_grid_checks
from .modular.pipeline import extended, modular
from .modular.verification import modular_checks
from .pipeline import codesign, paper, require_small
from .progress import Progress, quiet
from .threads import one_thread

_BASELINES = {"lines": along_lines, "droop": droop, "dense": dense}


@one_thread()
def design_grid(
    grid: Grid,
    *,
    method: Method = "codesign",
    links: int | None = None,
    progress: Progress | None = None,
) -> Design:
    """A verified and sealed design, or a `GridloopError` that says what to change.

    `links` asks the co-design or the modular design for exactly that many. `progress` is told of
    each stage by name; a `Stage` also has the work that is left.
    """
    if method == "modular":
        return modular(grid, links, progress or quiet)
    require_small(grid)
    if method == "codesign":
        return codesign(grid, links=links, progress=progress or quiet)
    if method == "paper":
        return paper(grid, links=links, progress=progress or quiet)
    if method not in _BASELINES:
        raise InputError(f"no design method {method!r}. {suggest(method, get_args(Method))}")
    if links is not None:
        raise InputError(f"the method {method!r} has fixed links. Leave out the number of links.")
    return _BASELINES[method](grid, progress or quiet)


@one_thread()
def extend_design(grid: Grid, old: Design, *, progress: Progress | None = None) -> Design:
    """The modular design `old` with the generators that `grid` has beyond it, verified and sealed.

    The old links and local gains stay.
    """
    return extended(grid, old, progress or quiet)


@one_thread()
def verify_design(design: Design) -> list[Check]:
    """Every check, passed or not. The design is valid only if all have passed."""
    return rechecked(design, modular_checks if design.method == "modular" else whole_grid_checks)
