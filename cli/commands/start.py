from pathlib import Path
from typing import Any

import click

from ..options import load_grid_or_design
from ..ordering import give_order, order_options


@click.command("start")
@order_options
@click.option("--arm", is_flag=True, help="Confirms that converters are to be energised.")
def command(path: Path, arm: bool, **options: Any) -> None:
    """Have waiting or stopped nodes energise their converters."""
    if not arm:
        raise click.UsageError("This energises converters. Add --arm to confirm it.")
    give_order(load_grid_or_design(path)[0], "arm", "See `gridloop status`.", **options)
