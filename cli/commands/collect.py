import asyncio
import sys
from pathlib import Path

import click

from ...configs.credentials import load_credentials
from ...configs.errors import GridloopError, InputError
from ...configs.files import claim_folder
from ...lab.collect import Collector, Experiment
from ...runtime.excitation import MAX_AMPLITUDE, MAX_DURATION
from ..options import PATH, credentials_option, load_grid_or_design


@click.command("collect")
@click.argument("path", metavar="GRID", type=PATH)
@click.option("--out", required=True, type=PATH, help="A new or empty folder for the records.")
@click.option("--amplitude", type=float, help="Volts either way.  [default: 1% of rated]")
@click.option(
    "--duration", type=float, default=30.0, show_default=True, help="Seconds of excitation."
)
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Of the random signal.")
@credentials_option
def command(
    path: Path,
    out: Path,
    amplitude: float | None,
    duration: float,
    seed: int,
    credentials: Path | None,
) -> None:
    """Record the data for `gridloop design --data`.

    The nodes must be running from the grid file, without a design. Each adds a random binary
    signal to its command, within its limits and trips.
    """
    grid, _ = load_grid_or_design(path)
    rated, period = grid.rating.voltage, grid.control.period
    amplitude = 0.01 * rated if amplitude is None else amplitude
    if not 0 < amplitude <= MAX_AMPLITUDE * rated:
        raise InputError(f"--amplitude: give more than 0 and at most {MAX_AMPLITUDE * rated:g} V.")
    if not period <= duration <= MAX_DURATION:
        raise InputError(f"--duration: give {period:g} to {MAX_DURATION:g} s.")
    secrets = load_credentials(credentials)
    claim_folder(out)
    collector = Collector(grid, Experiment(amplitude, duration, seed))
    label = f"Exciting by ±{amplitude:g} V"
    try:
        with click.progressbar(length=100, label=label, file=sys.stderr) as bar:

            def progress(elapsed: float) -> None:
                bar.update(min(round(100 * elapsed / duration), 100) - bar.pos)

            asyncio.run(collector.run(secrets, progress))
    finally:
        if rows := collector.write(out):
            click.echo(f"Wrote {rows} of {collector.ticks} ticks per generator to {out}.")
    if not rows:
        raise GridloopError("no tick was on time at every node. Lengthen control.period.")
