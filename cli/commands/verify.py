"""`gridloop verify`: recheck a design file."""

from pathlib import Path

import click

from ...configs.designs.design_file import load_design
from ...configs.errors import GridloopError
from ..options import PATH


@click.command("verify")
@click.argument("design", type=PATH)
def command(design: Path) -> None:
    """Recheck everything that DESIGN claims, with linear algebra and no solver."""
    from ...design import verify_design

    checks = verify_design(load_design(design))
    for name, passed, detail in checks:
        click.echo(f"{'ok' if passed else 'FAILED':<8}{name:<16}{detail}")
    if failed := [check.name for check in checks if not check.passed]:
        raise GridloopError(
            f"{design}: not valid ({', '.join(failed)}). Don't run it; make it again with "
            "`gridloop design`."
        )
