from pathlib import Path

import click

from ...configs.designs.design_file import require_sealed
from ...configs.designs.verified_wiring import require_verified_wiring
from ...configs.experiments.run_folder import DESIGN, GRID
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
@click.option(
    "--broker",
    "brokers",
    multiple=True,
    metavar="HOST[:PORT]",
    help="A further broker, which takes an equal part of the nodes; repeatable.",
)
@click.option(
    "--keep",
    type=PATH,
    help="The folder of an earlier deploy. Its secrets and brokers stay, so its nodes can run on.",
)
def command(
    path: Path,
    out: Path,
    prefix: str,
    listen: str | None,
    brokers: tuple[str, ...],
    keep: Path | None,
) -> None:
    """Write a bundle for each node and broker, with systemd units, TLS and access lists.

    Given a grid file, the nodes run without a design until `gridloop apply` gives them one.
    """
    from ...lab.brokers import parse_broker, spread
    from ...lab.deploy import deploy, deployment_notes
    from ...lab.earlier_site import EarlierSite

    grid, design = load_grid_or_design(path)
    if design is not None:
        require_sealed(design, str(path))
        require_verified_wiring(design, grid, grid.names, str(path))
    earlier = None
    if keep:
        if brokers:
            raise click.UsageError("--keep keeps the brokers too. Leave out --broker.")
        file = keep / "operator" / (GRID if (keep / "operator" / GRID).exists() else DESIGN)
        earlier = EarlierSite(keep, load_grid_or_design(file)[0])
    grid = earlier.placed(grid) if earlier else spread(grid, [*map(parse_broker, brokers)])
    for bundle in deploy(grid, design, out, prefix, listen, earlier):
        click.echo(f"{out / bundle.folder}: for {bundle.purpose}")
    for note in deployment_notes(grid, listen, design):
        click.echo(note)
    click.echo("Each folder holds secrets. Give a machine only its own.")
