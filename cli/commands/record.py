from pathlib import Path

import click

from ..options import PATH, SECONDS, credentials_option, load_grid_or_design


@click.command()
@click.argument("bench", metavar="GRID_OR_DESIGN", type=PATH)
@click.option("-o", "--out", type=PATH, required=True, help="A new folder for the run.")
@click.option("--duration", type=SECONDS, help="How long to record. [default: until Ctrl-C]")
@credentials_option
def command(bench: Path, out: Path, duration: float | None, credentials: Path | None) -> None:
    """Record running nodes into a run folder, and make its report."""
    import asyncio

    from ...configs.hardware.credentials import load_credentials
    from ...reporting.recording import record
    from ...reporting.report import write_report
    from ...runtime.host.system import on_shutdown_signal

    grid, design = load_grid_or_design(bench)

    async def run() -> None:
        stop = asyncio.Event()
        on_shutdown_signal(stop.set)
        await record(grid, design, load_credentials(credentials), out, stop, duration, click.echo)

    asyncio.run(run())
    click.echo(f"Wrote {write_report(out)}")
