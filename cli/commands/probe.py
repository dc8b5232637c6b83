from pathlib import Path

import click

from ..options import PATH, credentials_option, load_grid_or_design


@click.command("probe")
@click.argument("grid_file", metavar="GRID", type=PATH)
@click.option(
    "--dg", "targets", multiple=True, metavar="NAME", help="Only this generator; may be repeated."
)
@click.option(
    "--samples",
    type=click.IntRange(1, 10_000),
    default=50,
    show_default=True,
    help="How many reads and messages to time.",
)
@click.option("--no-broker", is_flag=True, help="Probe the devices only.")
@click.option(
    "--step",
    type=float,
    metavar="VOLTS",
    help="Move each live converter's set-point by up to this much, without asking, to measure its "
    "refresh time, response time and DC response. The set-point is put back.",
)
@click.option(
    "--save", type=PATH, metavar="FILE", help="Write a copy of GRID with the measured times."
)
@credentials_option
def command(
    grid_file: Path,
    targets: tuple[str, ...],
    samples: int,
    no_broker: bool,
    step: float | None,
    save: Path | None,
    credentials: Path | None,
) -> None:
    """Check a bench's devices and broker. Only --step writes to a device.

    Shows each register or reply raw and decoded, points out likely mistakes in a profile,
    estimates each refresh time, and recommends period and max_age. GRID is a grid or a design file.
    Exits with 1 if it finds a problem.
    """
    import logging
    import math

    from ...configs.hardware.credentials import load_credentials
    from ...configs.shipped import locate
    from ...lab.probe.bench_probe import BenchProbe
    from ...lab.probe.save import check_saving

    if step is not None and not 0 < step < math.inf:
        raise click.BadParameter("must be a number of volts above 0.", param_hint="--step")
    # The probe reports each failure, so the drivers' warnings need not reach the terminal too.
    logging.getLogger("gridloop.drivers").addHandler(logging.NullHandler())
    grid, _ = load_grid_or_design(grid_file)
    secrets = load_credentials(credentials)
    if save:
        check_saving(locate(grid_file, "grids"), save)

    probe = BenchProbe(grid, samples, click.echo)
    probe.survey(targets)
    if step and not probe.allows_steps():
        step = None
    if not no_broker:
        probe.time_broker(secrets)
    probe.recommend()
    probe.conclude(probe.measure(step), locate(grid_file, "grids"), save)
