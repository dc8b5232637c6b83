from pathlib import Path
from typing import Any

import click

from ...configs.designs.design_file import require_sealed
from ...configs.designs.verified_wiring import require_verified_wiring
from ...configs.hardware.credentials import load_credentials
from ...runtime.core.plan import Plan
from ...runtime.host.plugin import load_law
from ...runtime.host.process import Options, run_node
from ...runtime.host.state_store import default_folder
from ...runtime.host.supervisor import claim_output
from ..options import PATH, credentials_option, law_option, load_grid_or_design


@click.command("node")
@click.argument("path", metavar="DESIGN", type=PATH)
@click.option("--dg", "name", required=True, metavar="NAME", help="The generator to control.")
@click.option("--arm", is_flag=True, help="Energise the converter now.")
@click.option("--resume", is_flag=True, help="After a crash, take over a converter that is live.")
@click.option("--read-only", is_flag=True, help="Never write to the device, whatever is ordered.")
@click.option("--reset", is_flag=True, help="Clear a latched trip or stop.")
@click.option(
    "--forget-applied",
    is_flag=True,
    help="Run this file, without what `apply` and `set` have changed.",
)
@click.option("--record", type=PATH, help="Append every tick to this CSV file.")
@click.option(
    "--state-dir", type=PATH, help="Where trips are latched.  [default: ~/.local/state/gridloop]"
)
@credentials_option
@law_option
@click.option("--cpu", type=click.IntRange(0), help="Pin the tick to this CPU.")
@click.option("--priority", type=click.IntRange(1, 99), help="Real-time priority for the tick.")
@click.option("--time-scale", type=float, default=1.0, hidden=True)
@click.option("--supervised", type=click.Choice(["realtime", "lockstep"]), hidden=True)
def command(
    path: Path,
    name: str,
    arm: bool,
    resume: bool,
    read_only: bool,
    state_dir: Path | None,
    credentials: Path | None,
    law: str | None,
    **options: Any,
) -> None:
    """Run one generator's controller.

    Without --arm it only measures, until `gridloop start --arm`. Given a grid file in place of a
    design it holds the rated voltage, which is what `gridloop collect` needs.
    """
    if read_only and (arm or resume or options["reset"]):
        raise click.UsageError("--read-only excludes --arm, --resume and --reset.")
    if options["supervised"]:
        claim_output()
    grid, design = load_grid_or_design(path)
    grid.generator(name)
    if design is not None:
        require_sealed(design, str(path))
        require_verified_wiring(design, grid, [] if read_only else [name], str(path))
    start = "read-only" if read_only else "arm" if arm else "resume" if resume else "standby"
    run_node(
        Plan(grid, name, design, load_law(law)),
        Options(start, state_dir or default_folder(), load_credentials(credentials), **options),
    )
