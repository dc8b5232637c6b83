from pathlib import Path

import click

from ..options import load_grid_or_design
from ..ordering import begin_conversation, order_options, play, require_success


@click.command("reset")
@order_options
def command(path: Path, targets: tuple[str, ...], timeout: float, credentials: Path | None) -> None:
    """Clear latched trips and stops. Converters stay off until `gridloop start --arm`."""
    grid, _ = load_grid_or_design(path)
    conversation = begin_conversation(grid, targets, timeout)
    outcomes = play(conversation, credentials, conversation.order("reset"))
    require_success(outcomes, "Their latches may still hold: see `gridloop status`.")
