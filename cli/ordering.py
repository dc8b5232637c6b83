"""What the commands that give orders have in common."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import click

from ..configs.errors import GridloopError
from ..configs.hardware.credentials import load_credentials
from ..configs.microgrid.grid import Grid
from ..lab.clock import now
from ..lab.conversation import Conversation, Outcomes, Script
from ..lab.operator import TIMEOUT, Operator
from ..protocol.messages import Status
from . import TYPED
from .options import PATH, SECONDS, credentials_option

timeout_option = click.option(
    "--timeout",
    type=SECONDS,
    default=TIMEOUT,
    show_default=True,
    help="Seconds to wait for answers.",
)


def order_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the argument and the options that every command for orders takes."""
    targets = click.option(
        "--dg", "targets", multiple=True, metavar="NAME", help="Only this node; repeatable."
    )
    path = click.argument("path", metavar="DESIGN", type=PATH)
    return path(targets(timeout_option(credentials_option(command))))


def begin_conversation(grid: Grid, targets: tuple[str, ...], timeout: float) -> Conversation:
    """Its orders count from when the command began, so any stop since then overtakes them."""
    given = click.get_current_context().meta.get(TYPED, now())
    return Conversation(grid, targets, timeout, now, given)


def play(
    conversation: Conversation,
    credentials: Path | None,
    script: Script[Outcomes],
    insist: float = 0.0,
) -> Outcomes:
    """Carry out one of the conversation's scripts, and show what became of it."""
    procedure = partial(Operator.play, script=script)
    outcomes = converse(conversation, credentials, procedure, insist=insist)
    show(outcomes)
    return outcomes


def converse(
    conversation: Conversation,
    credentials: Path | None,
    procedure: Callable[[Operator], Awaitable[Outcomes]],
    on_status: Callable[[str, Status], None] | None = None,
    insist: float = 0.0,
) -> Outcomes:
    """Connect, run the procedure, and say what stood in the way of any answer."""

    async def run() -> Outcomes:
        secrets = load_credentials(credentials)
        async with Operator(secrets, conversation, on_status, insist) as operator:
            outcomes = await procedure(operator)
            for obstacle in operator.obstacles:
                click.echo(f"warning: {obstacle}", err=True)
            return outcomes

    try:
        return asyncio.run(run())
    except KeyboardInterrupt:
        click.echo("An order that is on its way may still act. See `gridloop status`.", err=True)
        raise


def show(outcomes: Outcomes) -> None:
    """Print a line for each generator."""
    width = max(map(len, outcomes), default=0)
    for name, outcome in outcomes.items():
        click.echo(f"{name:<{width}}  {outcome}")


def require_success(outcomes: Outcomes, remedy: str, failure: str = "not confirmed by") -> None:
    """Fail with `remedy` unless every outcome is good."""
    if failed := [name for name, outcome in outcomes.items() if not outcome.ok]:
        raise GridloopError(f"{failure} {', '.join(failed)}. {remedy}")
