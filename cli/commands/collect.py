import asyncio
import contextlib
import sys
from collections.abc import Coroutine
from pathlib import Path
from typing import Any

import click

from ...configs.errors import GridloopError, InputError
from ...configs.hardware.credentials import load_credentials
from ...configs.parsing.files import claim_folder
from ...lab.collect import Collector, Experiment, hold_for, usual_duration
from ...runtime.core.dispatch.excitation import MAX_AMPLITUDE, MAX_DURATION
from .. import INTERRUPTED
from ..options import PATH, credentials_option, load_grid_or_design
from ..signals import interrupt_once


@click.command("collect")
@click.argument("path", metavar="GRID", type=PATH)
@click.option("--out", required=True, type=PATH, help="A new or empty folder for the records.")
@click.option("--amplitude", type=float, help="Volts either way.  [default: 1% of rated]")
@click.option(
    "--duration", type=float, help="Seconds of excitation.  [default: 30, more for slow devices]"
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Of the random signal.")
@credentials_option
def command(
    path: Path,
    out: Path,
    amplitude: float | None,
    duration: float | None,
    seed: int,
    credentials: Path | None,
) -> None:
    """Record the data for `gridloop design --data`.

    The nodes must be running from the grid file, without a design. Each adds a random binary
    signal to its command, within its limits and trips, and holds each level for as long as the
    slowest device needs to show it.
    """
    grid, _ = load_grid_or_design(path)
    rated, period = grid.rating.voltage, grid.control.period
    amplitude = 0.01 * rated if amplitude is None else amplitude
    duration = usual_duration(grid) if duration is None else duration
    if not 0 < amplitude <= MAX_AMPLITUDE * rated:
        raise InputError(f"--amplitude: give more than 0 and at most {MAX_AMPLITUDE * rated:g} V.")
    if not period <= duration <= MAX_DURATION:
        raise InputError(f"--duration: give {period:g} to {MAX_DURATION:g} s.")
    secrets = load_credentials(credentials)
    claim_folder(out)
    experiment = Experiment(amplitude, duration, seed, hold_for(grid))
    collector = Collector(grid, experiment)
    label = f"Exciting by ±{amplitude:g} V for {duration:g} s"
    if experiment.hold:
        label += f", each level for {experiment.hold:g} s"
    try:
        with click.progressbar(length=100, label=label, file=sys.stderr) as bar:

            def progress(elapsed: float) -> None:
                with contextlib.suppress(OSError):  # under nohup the terminal may be gone
                    bar.update(min(round(100 * elapsed / experiment.duration), 100) - bar.pos)

            asyncio.run(_until_signal(collector.run(secrets, progress)))
    finally:
        rows, warnings = collector.write(out)
        if rows:
            click.echo(f"Wrote {rows} of {collector.ticks} ticks per generator to {out}.")
        for warning in warnings:
            click.echo(f"warning: {warning}", err=True)
    if not rows:
        raise GridloopError("no tick was usable at every node, so nothing was written.")


async def _until_signal(work: Coroutine[Any, Any, None]) -> None:
    """SIGTERM and SIGHUP cancel the work as Ctrl-C does, and later signals are ignored."""
    task = asyncio.ensure_future(work)
    loop = asyncio.get_running_loop()
    interrupt_once(lambda: loop.is_closed() or loop.call_soon_threadsafe(task.cancel))
    await asyncio.wait([task])
    if task.cancelled():
        raise click.exceptions.Exit(INTERRUPTED)
    task.result()
