from pathlib import Path
from typing import Any

import click
import msgspec

from ...configs.design_file import load_design, require_sealed
from ..options import PATH, load_grid_or_design
from ..ordering import give_order, order_options


@click.command("apply")
@order_options
@click.option("--via", type=PATH, help="Use the broker of this design or grid file instead.")
def command(path: Path, via: Path | None, **options: Any) -> None:
    """Change running nodes to a new design, without a bump."""
    design = load_design(path)
    require_sealed(design, str(path))
    grid = load_grid_or_design(via)[0] if via else design.grid
    remedy = (
        "They keep their old design, and don't share with the others until all run the same one."
    )
    give_order(grid, "apply", remedy, design=msgspec.json.encode(design).decode(), **options)
