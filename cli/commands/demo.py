import itertools
from pathlib import Path

import click

from ...configs.shipped import shipped
from ..options import PATH, monitor_option


@click.command("demo")
@click.option("--out", type=PATH, help="A new or empty folder.  [default: runs/demo-N]")
@monitor_option
def command(out: Path | None, monitor: bool) -> None:
    """Design the shipped six-generator grid, and run it through a load step."""
    from ..simulation import simulate

    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    out = out or next(folder for folder in folders if not folder.exists())
    simulate(shipped("grids")["six-dg"], shipped("scenarios")["load-step"], out, monitor=monitor)
