"""Options and arguments that several commands share."""

from pathlib import Path
from typing import Any

import click

from ..configs.designs.design_file import MAX_DESIGN_BYTES, Design, parse_design
from ..configs.errors import InputError
from ..configs.microgrid.grid import Grid, load_grid
from ..configs.parsing.files import decode_text, read_bytes
from ..configs.parsing.schema import convert, parse_json
from ..configs.shipped import locate

_MAX_SECONDS = 1e8


class _Seconds(click.ParamType):
    """Unlike `click.FloatRange`, this refuses NaN."""

    name = "seconds"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds = click.FLOAT.convert(value, param, ctx)
        if not 0 < seconds <= _MAX_SECONDS:
            self.fail(f"{value} is not above 0 and at most {_MAX_SECONDS:g} seconds.", param, ctx)
        return seconds


SECONDS = _Seconds()
PATH = click.Path(path_type=Path)

credentials_option = click.option(
    "--credentials",
    type=PATH,
    envvar="GRIDLOOP_CREDENTIALS",
    show_envvar=True,
    help="TOML file with the broker's username, password and ca_file.",
)

law_option = click.option(
    "--law",
    metavar="FILE.py:CLASS[@FILE.toml]",
    help="Your own control law in place of the designed one, and any file of its parameters.",
)

monitor_option = click.option("--monitor", is_flag=True, help="Open the live page meanwhile.")


def load_grid_or_design(reference: Path) -> tuple[Grid, Design | None]:
    """Either file describes a bench; a design holds its grid."""
    path = locate(reference, "grids")
    text, _ = decode_text(read_bytes(path, MAX_DESIGN_BYTES), path, code_page=True)
    if path.suffix != ".json" and not text.lstrip().startswith("{"):
        return load_grid(path, needs_model=False), None
    try:
        design = parse_design(text, str(path))
    except InputError:
        tree = parse_json(text, str(path))
        if isinstance(tree, dict) and "dg" in tree:  # a grid as `gridloop deploy` bundles it
            return convert(tree, Grid, str(path)), None
        raise
    return design.grid, design
