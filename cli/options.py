"""Options and arguments that several commands share."""

from pathlib import Path

import click

from ..configs.design_file import Design, load_design
from ..configs.files import read_text
from ..configs.grid import Grid, load_grid
from ..configs.shipped import locate

PATH = click.Path(path_type=Path)

credentials_option = click.option(
    "--credentials",
    type=PATH,
    envvar="GRIDLOOP_CREDENTIALS",
    show_envvar=True,
    help="TOML file with the broker's username, password and ca_file.",
)

targets_option = click.option(
    "--dg", "targets", multiple=True, metavar="NAME", help="Only this generator; may be repeated."
)


def load_grid_or_design(reference: Path) -> tuple[Grid, Design | None]:
    """Either file describes a bench; a design holds its grid."""
    path = locate(reference, "grids")
    if path.suffix == ".json" or (path.suffix != ".toml" and read_text(path).lstrip()[:1] == "{"):
        design = load_design(path)
        return design.grid, design
    return load_grid(path, needs_model=False), None
