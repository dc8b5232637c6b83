from pathlib import Path

import click

from ...lab.conversation import Outcomes
from ...lab.operator import Operator
from ...lab.ramps import Ramps
from ..options import load_grid_or_design
from ..ordering import begin_conversation, converse, order_options, require_success, show
from ..progress import ProgressLine


@click.command("start")
@order_options
@click.option("--arm", is_flag=True, help="Confirms that converters are to be energised.")
@click.option("--no-wait", is_flag=True, help="End once they are switched on, before their ramps.")
def command(
    path: Path,
    targets: tuple[str, ...],
    timeout: float,
    credentials: Path | None,
    arm: bool,
    no_wait: bool,
) -> None:
    """Have waiting or stopped nodes energise their converters, and follow their ramps."""
    if not arm:
        raise click.UsageError("This energises converters. Add --arm to confirm it.")
    grid, _ = load_grid_or_design(path)
    conversation = begin_conversation(grid, targets, timeout)
    ramps, progress = Ramps(grid, conversation), ProgressLine()

    async def start(operator: Operator) -> Outcomes:
        outcomes = await operator.play(conversation.order("arm"))
        show(outcomes)
        # A failure is reported at once, and the ramps of the others go on.
        if no_wait or operator.status_refusal or not all(each.ok for each in outcomes.values()):
            return outcomes
        outcomes = await ramps.follow(
            list(outcomes), lambda text: progress.show(f"Ramping: {text}")
        )
        progress.clear()
        show(outcomes)
        return outcomes

    outcomes = converse(conversation, credentials, start, on_status=ramps.hear)
    require_success(outcomes, "See `gridloop status`.")
