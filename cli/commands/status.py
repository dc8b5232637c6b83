from pathlib import Path

import click

from ..options import PATH, SECONDS, credentials_option, load_grid_or_design


@click.command()
@click.argument("bench", metavar="GRID_OR_DESIGN", type=PATH)
@click.option("--wait", type=SECONDS, help="Longest wait for every node. [default: 1.5 s]")
@credentials_option
def command(bench: Path, wait: float | None, credentials: Path | None) -> None:
    """Show each node's state at a glance.

    Exits with 1 if one is silent or tripped, or has an alarm.
    """
    import asyncio

    from ...configs.hardware.credentials import load_credentials
    from ...reporting.status import listen_to_nodes, status_table

    grid, design = load_grid_or_design(bench)
    nodes = asyncio.run(listen_to_nodes(grid, design, load_credentials(credentials), wait))
    click.echo(status_table(nodes))
    if any(node.needs_attention for node in nodes):
        raise click.exceptions.Exit(1)
