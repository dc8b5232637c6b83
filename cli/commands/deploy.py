from pathlib import Path

import click

from ...configs.design_file import require_sealed
from ...configs.verified_wiring import require_verified_wiring
from ..options import PATH, load_grid_or_design


@click.command("deploy")
@click.argument("path", metavar="DESIGN", type=PATH)
@click.option("--out", required=True, type=PATH, help="A new or empty folder for the bundles.")
@click.option(
    "--prefix",
    default="/opt/gridloop",
    show_default=True,
    help="Where the machines keep their bundle and the venv.",
)
@click.option(
    "--listen",
    help="The address that brokers bind.  [default: their host, or all addresses if it is a name]",
)
def command(path: Path, out: Path, prefix: str, listen: str | None) -> None:
    """Write a bundle for each node and broker, with systemd units, TLS and access lists.

    Given a grid file, the nodes run without a design until `gridloop apply` gives them one.
    """
    from ...lab.deploy import deploy, deployment_notes

    grid, design = load_grid_or_design(path)
    if design is not None:
        require_sealed(design, str(path))
        require_verified_wiring(design, grid, grid.names, str(path))
    for bundle in deploy(grid, design, out, prefix, listen):
        click.echo(f"{out / bundle.folder}: for {bundle.purpose}")
    for note in deployment_notes(grid, listen):
        click.echo(note)
    click.echo("Each folder holds secrets. Give a machine only its own.")
