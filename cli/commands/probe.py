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
@credentials_option
def command(
    grid_file: Path,
    targets: tuple[str, ...],
    samples: int,
    no_broker: bool,
    credentials: Path | None,
) -> None:
    """Check a bench's devices and broker, without writing to any device.

    Shows each register raw and decoded, points out likely mistakes in a profile, and recommends
    period and max_age. GRID is a grid or a design file. Exits with 1 if it finds a problem.
    """
    import asyncio
    import logging

    from ...configs.credentials import load_credentials
    from ...configs.errors import GridloopError
    from ...lab.probe.hints import check_bench
    from ...lab.probe.summary import describe, describe_timing, recommend
    from ...lab.probe.survey import Timing, probe_broker, probe_generator

    # Each failure is reported below, so the drivers' warnings need not reach the terminal too.
    logging.getLogger("gridloop.drivers").addHandler(logging.NullHandler())
    grid, _ = load_grid_or_design(grid_file)
    secrets = load_credentials(credentials)
    findings = []
    for name in dict.fromkeys([grid.generator(name).name for name in targets] or grid.names):
        findings.append(asyncio.run(probe_generator(grid, name, samples)))
        click.echo("\n".join([*describe(findings[-1]), ""]))

    sound = {
        found.name: found.reading for found in findings if found.reading and not found.problems
    }
    problems = check_bench(grid, sound)
    broker = Timing([]) if no_broker else asyncio.run(probe_broker(grid, secrets, samples))
    if broker.seconds:
        click.echo(f"A message through the broker takes {describe_timing(broker)}.")
    for problem in (problems := problems + ([broker.problem] if broker.problem else [])):
        click.echo(f"PROBLEM: {problem}")
    if all(found.timing.seconds for found in findings):
        advice = recommend(findings, broker)
        click.echo(
            f"Recommended, or longer: period = {advice.period:g}, max_age = {advice.max_age:g} "
            f"(the file has {grid.control.period:g} and {grid.max_age:g})."
            + ("" if broker.seconds else " The broker was not timed.")
        )
    if count := len(problems) + sum(len(found.problems) for found in findings):
        raise GridloopError(f"the probe found {count} problem{'s' * (count > 1)}; see above.")
