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
    import asyncio
    import logging
    import math
    import signal

    from ...configs.errors import GridloopError
    from ...configs.hardware.credentials import load_credentials
    from ...configs.microgrid.tick_budget import shortest_period
    from ...configs.shipped import locate
    from ...lab.probe.cross_checks import check_bench
    from ...lab.probe.measurement import measure
    from ...lab.probe.summary import describe, describe_load, describe_timing, recommend
    from ...lab.probe.survey import Timing, probe_broker, probe_generator, probe_load

    if step is not None and not 0 < step < math.inf:
        raise click.BadParameter("must be a number of volts above 0.", param_hint="--step")
    # Each failure is reported below, so the drivers' warnings need not reach the terminal too.
    logging.getLogger("gridloop.drivers").addHandler(logging.NullHandler())
    grid, _ = load_grid_or_design(grid_file)
    secrets = load_credentials(credentials)
    if save:
        from ...lab.probe.save import check_saving

        check_saving(locate(grid_file, "grids"), save)
    findings = []
    for name in dict.fromkeys([grid.generator(name).name for name in targets] or grid.names):
        findings.append(asyncio.run(probe_generator(grid, name, samples)))
        click.echo("\n".join([*describe(findings[-1]), ""]))
    loads = []
    for name in grid.load_devices:
        if name in targets or not targets:
            loads.append(asyncio.run(probe_load(grid, name)))
            click.echo("\n".join([*describe_load(name, loads[-1]), ""]))

    sound = {
        found.name: found.reading for found in findings if found.reading and not found.problems
    }
    problems = check_bench(grid, sound)
    # A wrong scale or address would make a step unsafe.
    if step and (problems or len(sound) < len(findings)):
        problems.append("nothing was stepped, because of the other problems. Correct those first.")
        step = None
    broker = Timing([]) if no_broker else asyncio.run(probe_broker(grid, secrets, samples))
    if broker.seconds:
        click.echo(f"A message through the broker takes {describe_timing(broker)}.")
    problems += filter(None, [broker.problem])
    if all(found.timing.seconds for found in findings):
        advice = recommend(findings, broker, shortest_period(grid))
        click.echo(
            f"Recommended, or longer: period = {advice.period:g}, max_age = {advice.max_age:g} "
            f"(the file has {grid.control.period:g} and {grid.max_age:g})."
            + ("" if broker.seconds else " The broker was not timed.")
        )

    readable = [found for found in findings if found.name in sound]
    measured = asyncio.run(measure(grid, readable, step, click.echo))
    problems += measured.problems
    if save and measured.times() and not measured.signal:
        from ...lab.probe.save import save_times

        save_times(locate(grid_file, "grids"), save, measured.times())
        for name, times in measured.times().items():
            values = ", ".join(f"{key} = {seconds:g}" for key, seconds in times.items())
            click.echo(f"Saved in {save} for {name}: {values}.")
    else:
        problems += measured.slower_than_declared()
        problems += [f"{save} was not written, for lack of measured times."] if save else []
    for problem in problems:
        click.echo(f"PROBLEM: {problem}")
    if measured.signal == signal.SIGINT:
        raise KeyboardInterrupt
    if count := len(problems) + sum(len(found.problems) for found in (*findings, *loads)):
        raise GridloopError(f"the probe found {count} problem{'s' * (count > 1)}; see above.")
