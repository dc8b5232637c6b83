"""What the commands that give orders have in common."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..configs.credentials import load_credentials
from ..configs.errors import GridloopError
from ..configs.grid import Grid
from ..drivers.messages import Action, Reply
from ..lab.operator import TIMEOUT, Operator
from .options import PATH, credentials_option
from .seconds import SECONDS


def order_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        credentials_option,
        click.option(
            "--timeout",
            type=SECONDS,
            default=TIMEOUT,
            show_default=True,
            help="Seconds to wait for answers.",
        ),
        click.option(
            "--dg", "targets", multiple=True, metavar="NAME", help="Only this node; repeatable."
        ),
        click.argument("path", metavar="DESIGN", type=PATH),
    ):
        command = option(command)
    return command


def give_order(
    grid: Grid,
    action: Action,
    remedy: str,
    targets: tuple[str, ...],
    timeout: float,
    credentials: Path | None,
    **details: Any,
) -> None:
    """Print each node's answer, and fail with `remedy` unless all confirmed."""
    names = [grid.generator(name).name for name in targets or grid.names]

    async def ask() -> dict[str, Reply]:
        async with Operator(grid, load_credentials(credentials)) as operator:
            return await operator.order(action, targets, timeout, **details)

    replies, width = asyncio.run(ask()), max(map(len, names))
    for name in names:
        if reply := replies.get(name):
            detail = "".join(filter(str.isprintable, reply.detail))
            click.echo(f"{name:<{width}}  {'confirmed' if reply.done else 'REFUSED'}: {detail}")
        else:
            click.echo(f"{name:<{width}}  NO ANSWER")
    if failed := [name for name in names if name not in replies or not replies[name].done]:
        raise GridloopError(f"not confirmed by {', '.join(failed)}. {remedy}")
