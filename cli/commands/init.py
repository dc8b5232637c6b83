import shlex
from pathlib import Path
from typing import Any

import click

from ...configs.hardware.wiring import DEFAULT_PROFILE
from ...configs.microgrid.grid import MAX_GENERATORS
from ..options import PATH


@click.command("init")
@click.argument("path", metavar="[FILE]", type=PATH, default="grid.toml")
@click.option("--generators", type=click.IntRange(2, MAX_GENERATORS), default=3, show_default=True)
@click.option("--voltage", type=float, help="Rated volts.  [default: 48; 24 for bench supplies]")
@click.option(
    "--profile",
    default=DEFAULT_PROFILE,
    show_default=True,
    help="The devices' profile: a shipped one's name, or a file.",
)
@click.option(
    "--serial-port",
    "serial_ports",
    multiple=True,
    metavar="PATH",
    help="Put the devices on this serial line, not on TCP. Repeat it to give each its own. Devices "
    "that cannot share a line get the ports that follow it in number.",
)
@click.option(
    "--address",
    "addresses",
    multiple=True,
    metavar="HOST[:PORT]",
    help="Where a device is on the network. Give it for each generator, or once for a Modbus "
    "server or an instrument with a channel for each.",
)
@click.option(
    "--load-address",
    metavar="HOST[:PORT]",
    help="Add an SCPI electronic load at this address, on the first generator's bus.",
)
@click.option(
    "--common-bus",
    is_flag=True,
    help="Put all generators on one bus with one load, not each on its own in a chain of lines.",
)
def command(path: Path, voltage: float | None, **options: Any) -> None:
    """Write a commented grid file to start from (by default grid.toml)."""
    from ...lab.starter import write_starter

    # Not a FloatRange, which lets NaN through.
    if voltage is not None and not 1 <= voltage <= 100_000:
        raise click.BadParameter("must be from 1 to 100000.", param_hint="--voltage")
    write_starter(path, voltage=voltage, **options)
    click.echo(
        f"Wrote {path}. Put in your bench's values, then check the devices with: "
        f"gridloop probe {shlex.quote(str(path))}"
    )
