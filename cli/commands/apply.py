from pathlib import Path

import click
import msgspec

from ...configs.designs.design_file import load_design, require_sealed
from ...configs.microgrid.devices import connections
from ..options import PATH, load_grid_or_design
from ..ordering import begin_conversation, order_options, play, require_success

_MIXED = (
    "Some nodes may run the new design, and nodes share only with those that run the same one. "
    "See `gridloop status`, and apply one design to all."
)


@click.command("apply")
@order_options
@click.option("--via", type=PATH, help="Find the nodes by this design or grid file instead.")
def command(
    path: Path, targets: tuple[str, ...], timeout: float, credentials: Path | None, via: Path | None
) -> None:
    """Change running nodes to a new design, without a bump: all of them, or none."""
    design = load_design(path)
    require_sealed(design, str(path))
    grid = load_grid_or_design(via)[0] if via else design.grid
    conversation = begin_conversation(grid, targets, timeout)
    script = conversation.apply(msgspec.json.encode(design).decode())
    outcomes = play(conversation, credentials, script)
    verdicts = {outcome.verdict for outcome in outcomes.values()}
    remedy = _MIXED if verdicts & {"CHANGED", "UNKNOWN"} else "Every node keeps its old design."
    if "NO ANSWER" in verdicts and design.method == "modular":
        remedy += " If a generator is new, first start its node from this design, without --arm."
    if "OTHER BENCH" in verdicts:
        remedy += (
            " If those nodes are yours: a change of address takes a restart, and --via names the "
            "file that they were started from."
        )
    require_success(outcomes, remedy, "the design was not applied to")
    if any(connections(grid, name) != connections(design.grid, name) for name in outcomes):
        click.echo(f"note: the nodes keep their own wiring, so give them orders by {via}", err=True)
