from pathlib import Path

import click

from ...configs.errors import GridloopError
from ..options import load_grid_or_design
from ..ordering import begin_conversation, order_options, play, require_success

_BY_HAND = "Treat those converters as live, and switch them off by hand."
_UNREACHED = (
    "Where there is no answer, check that the node runs, and that the broker's access list lets "
    "this account write orders and read replies, and the node's account do the reverse."
)


@click.command("stop")
@order_options
@click.option("--check", is_flag=True, help="Stop nothing, but prove that a stop would arrive.")
@click.option(
    "--any-bench", is_flag=True, help="Also stop nodes whose wiring or voltage is not the file's."
)
def command(
    path: Path,
    targets: tuple[str, ...],
    timeout: float,
    credentials: Path | None,
    check: bool,
    any_bench: bool,
) -> None:
    """Put every converter in its safe state, and report whose output reads as off.

    This depends on the network and on software. It does not replace a wired emergency stop.
    """
    if check and any_bench:
        raise click.UsageError("--check is for the bench of this file. Leave out --any-bench.")
    grid, _ = load_grid_or_design(path)
    conversation = begin_conversation(grid, targets, timeout)
    if check:
        outcomes = play(conversation, credentials, conversation.check())
        require_success(outcomes, _UNREACHED, "a stop cannot be relied on for")
        return
    try:
        outcomes = play(conversation, credentials, conversation.stop(any_bench=any_bench), timeout)
    except GridloopError as error:
        raise type(error)(f"{error} Treat every converter as live.") from None
    require_success(outcomes, _BY_HAND)
