from pathlib import Path
from typing import Any

import click

from ..options import load_grid_or_design
from ..ordering import give_order, order_options


@click.command("stop")
@order_options
def command(path: Path, **options: Any) -> None:
    """Put every converter in its safe state, and report who confirmed.

    This depends on the network and on software. It does not replace a wired emergency stop.
    """
    remedy = "Treat those converters as live, and switch them off by hand."
    give_order(load_grid_or_design(path)[0], "stop", remedy, **options)
