import math
from pathlib import Path

import click

from ...configs.errors import InputError
from ..options import PATH


@click.command()
@click.argument("run", type=PATH)
@click.argument("other", type=PATH, required=False)
@click.option(
    "-o",
    "--out",
    type=PATH,
    help="The page to write. [default: RUN/report.html or RUN/overlay.html]",
)
@click.option(
    "--offset",
    type=float,
    metavar="SECONDS",
    help="Move OTHER by this much.  [default: the two are aligned]",
)
def command(run: Path, other: Path | None, out: Path | None, offset: float | None) -> None:
    """Make the report of a RUN, or lay an OTHER run over it and state their difference."""
    from ...reporting.report import write_report

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report is a web page. Give it a name that ends in .html.")
    if offset is not None and (other is None or not math.isfinite(offset)):
        raise InputError("--offset takes the seconds by which to move a second run. Name both.")
    click.echo(f"Wrote {write_report(run, other, out=out, offset=offset, say=click.echo)}")
