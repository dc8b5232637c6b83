from pathlib import Path
from typing import Any

import click

from ..options import PATH, law_option, monitor_option


@click.command("sil")
@click.argument("grid", type=PATH)
@click.option("--scenario", required=True, type=PATH, help="A scenario file or a shipped name.")
@click.option("--out", required=True, type=PATH, help="A new or empty folder for the run.")
@click.option("--design", "design_file", type=PATH, help="Run this design instead of a new one.")
@click.option("--lockstep", is_flag=True, help="The plant waits for all nodes: repeatable.")
@click.option("--inprocess", is_flag=True, help="Like --lockstep without sockets: much faster.")
@click.option(
    "--time-scale",
    type=click.FloatRange(1e-6, 100),
    default=1.0,
    help="Plant seconds per real second; 0.1 is ten times slower.",
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), help="In place of the scenario's seed.")
@law_option
@click.option("--junit", type=PATH, help="Write the expectations' results as JUnit XML.")
@monitor_option
def command(
    grid: Path, scenario: Path, out: Path, lockstep: bool, inprocess: bool, **options: Any
) -> None:
    """Run a scenario on a simulated plant, with a real broker and one process per node."""
    from ..simulation import simulate

    if lockstep + inprocess + (options["time_scale"] != 1) > 1:
        raise click.UsageError("Choose one of --lockstep, --inprocess and --time-scale.")
    if inprocess and options["monitor"]:
        raise click.UsageError("--monitor needs a broker, and --inprocess has none.")
    mode = "lockstep" if lockstep else "inprocess" if inprocess else "realtime"
    simulate(grid, scenario, out, mode=mode, **options)
