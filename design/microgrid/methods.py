"""The choice between the co-design and its baselines."""

from typing import get_args

from ...configs.design_file import Design, Method
from ...configs.errors import InputError
from ...configs.grid import Grid
from ...configs.schema import suggest
from .baselines import along_lines, dense, droop
from .pipeline import codesign, paper, require_small
from .progress import Progress, one_thread, quiet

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

    `links` asks the co-design for exactly that many. `progress` is told of each stage.
    """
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
