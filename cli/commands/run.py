from pathlib import Path
from typing import Any

import click

from ..options import PATH, credentials_option, law_option


@click.command("run")
@click.argument("path", metavar="DESIGN", type=PATH)
@click.option("--arm", is_flag=True, help="Confirms that converters and loads are to be energised.")
@click.option("--scenario", type=PATH, help="A scenario file or a shipped name.  [default: none]")
@click.option("--out", type=PATH, help="A new or empty folder for the run. Needed with --arm.")
@click.option("--reset", is_flag=True, help="Clear latched trips first.")
@click.option("--allow-crash", is_flag=True, help="Let the scenario partition the live bench.")
@click.option("--junit", type=PATH, help="Write the JUnit XML here as well as into the folder.")
@click.option(
    "--state-dir",
    type=PATH,
    help="Where the nodes that it starts latch trips.  [default: ~/.local/state/gridloop]",
)
@credentials_option
@law_option
def command(path: Path, arm: bool, out: Path | None, **options: Any) -> None:
    """Run an experiment on the bench: check, start what is missing, arm, play, stop and judge.

    Without --scenario it runs until Ctrl-C. Without --arm it only checks the bench, and shows what
    it would do. However it ends, it switches every converter and load off. That depends on
    software, and does not replace a wired emergency stop.
    """
    if arm and out is None:
        raise click.UsageError("Name a folder for the run's record with --out.")
    from ..bench_run import run_bench

    run_bench(path, out if arm else None, **options)
