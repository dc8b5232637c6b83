from pathlib import Path
from typing import Any

import click

from ..options import load_grid_or_design
from ..ordering import give_order, order_options


@click.command("reset")
@order_options
def command(path: Path, **options: Any) -> None:
    """Clear latched trips and stops. Converters stay off until `gridloop start --arm`."""
    give_order(load_grid_or_design(path)[0], "reset", "Their latches still hold.", **options)
