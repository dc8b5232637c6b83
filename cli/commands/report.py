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
def command(run: Path, other: Path | None, out: Path | None) -> None:
    """Make the report of a simulated or recorded RUN, or lay an OTHER run over it."""
    from ...reporting.report import write_report

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report is a web page. Give it a name that ends in .html.")
    click.echo(f"Wrote {write_report(run, other, out=out)}")
