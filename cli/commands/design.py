"""`gridloop design`: from a grid file to a verified design file."""

from pathlib import Path
from typing import get_args

import click
from click.core import ParameterSource

from ...configs.designs.design_file import Method, load_design, save_design
from ...configs.errors import InputError
from ...configs.microgrid.grid import load_grid
from ..options import PATH
from ..progress import stage_printer


@click.command("design")
@click.argument("grid")
@click.option("-o", "--out", type=PATH, required=True, help="The design file to write.")
@click.option(
    "--method",
    type=click.Choice(get_args(Method)),
    default="codesign",
    show_default=True,
    help="The co-design; the paper's gains as its LMIs give them; modular, which certifies each "
    "generator from local data; or a baseline: consensus along the lines, droop, or a dense gain.",
)
@click.option(
    "--extend",
    type=PATH,
    metavar="OLD_DESIGN",
    help="Add to this modular design the generators that GRID has beyond it.",
)
@click.option(
    "--links",
    type=click.IntRange(min=1),
    help="Use exactly this many links, not the fewest that share fast enough.",
)
@click.option(
    "--data",
    type=PATH,
    metavar="DIR",
    help="Design from the records in DIR, one CSV file per generator, not from filters and loads.",
)
@click.option(
    "--noise",
    type=(float, float),
    metavar="VOLTS AMPS",
    help="With --data: a bound on the rms disturbance from one row to the next, about twice the "
    "sensors' error.  [default: estimated]",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME=TITLE",
    help="With --data: which column holds time, voltage, current, line_current or command, as in "
    "voltage=CH1. current=CH2*10 also multiplies by a probe's 10 A/V.",
)
def command(
    grid: str,
    out: Path,
    method: Method,
    extend: Path | None,
    links: int | None,
    data: Path | None,
    noise: tuple[float, float] | None,
    columns: tuple[str, ...],
) -> None:
    """Design and verify the controllers for GRID, a grid file or a shipped grid's name.

    A design that fails its verification is not written.
    """
    from ...design import design_from_data, design_grid, extend_design, summarize

    chosen = click.get_current_context().get_parameter_source("method") != ParameterSource.DEFAULT
    if extend and (data or links or (chosen and method != "modular")):
        raise InputError(
            "--extend keeps the old design's method and links. Leave out --method, --links and "
            "--data."
        )
    if (noise or columns) and not data:
        option = "--noise" if noise else "--column"
        raise InputError(f"{option} is about records. Name their folder with --data.")
    titles = {name.strip(): title for name, _, title in (each.partition("=") for each in columns)}
    if len(titles) < len(columns):
        raise InputError("--column: a quantity is named twice. Give each one column.")
    if data and method != "codesign":
        raise InputError(f"the method {method!r} needs a model. Leave out --method or --data.")
    parsed = load_grid(grid, needs_model=not data)
    if out.is_dir() or (out.exists() and Path(grid).exists() and out.samefile(grid)):
        raise InputError(f"{out}: is a folder or the grid file itself. Give a new file's name.")
    if extend:
        design = extend_design(parsed, load_design(extend), progress=stage_printer())
    elif data:
        design = design_from_data(
            parsed, data, noise=noise, links=links, progress=stage_printer(), columns=titles
        )
    else:
        design = design_grid(parsed, method=method, links=links, progress=stage_printer())
    save_design(design, out)
    click.echo("\n".join([*summarize(design), f"Wrote {out}"]))
