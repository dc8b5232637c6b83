from pathlib import Path

import click

from ..options import PATH, credentials_option, load_grid_or_design


@click.command()
@click.argument("bench", metavar="GRID_OR_DESIGN", type=PATH)
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="The address to serve on. Whoever can reach it can see the page.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8750,
    show_default=True,
    help="0 takes a free one.",
)
@click.option("--open", "launch", is_flag=True, help="Open the page in a browser.")
@credentials_option
def command(bench: Path, host: str, port: int, launch: bool, credentials: Path | None) -> None:
    """Serve a live page of the nodes, simulated or real, until Ctrl-C."""
    import asyncio

    from ...configs.hardware.credentials import load_credentials
    from ...reporting.monitor import serve_monitor
    from ...runtime.host.system import on_shutdown_signal

    grid, design = load_grid_or_design(bench)
    secrets = load_credentials(credentials)

    async def run() -> None:
        stop = asyncio.Event()
        on_shutdown_signal(stop.set)
        async with serve_monitor(grid, design, secrets, host=host, port=port) as url:
            click.echo(f"Monitor at {url} (Ctrl-C ends it)")
            if launch:
                click.launch(url)
            await stop.wait()

    asyncio.run(run())
