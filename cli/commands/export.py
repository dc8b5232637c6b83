"""`gridloop export`: a design as C for converter firmware."""

from pathlib import Path

import click

from ...configs.designs.design_file import load_design, require_sealed
from ...configs.errors import InputError
from ...configs.microgrid.grid_tables import Firmware
from ...configs.parsing.schema import convert
from ..options import PATH


@click.command("export")
@click.argument("design_file", metavar="DESIGN", type=PATH)
@click.option("--out", type=PATH, required=True, help="A new or empty folder.")
@click.option("--dg", "chosen", multiple=True, metavar="NAME", help="Only these generators.")
@click.option(
    "--rate",
    type=click.FloatRange(min=0, min_open=True),
    metavar="HZ",
    help="The local loop's sample rate.  [default: the design's, or else 20,000 or more]",
)
@click.option(
    "--delay",
    type=float,
    metavar="SECONDS",
    help="With --rate: from a sample until its result acts.  [default: one sample]",
)
def command(
    design_file: Path, out: Path, chosen: tuple[str, ...], rate: float | None, delay: float | None
) -> None:
    """Write DESIGN as C99 for converter firmware, with test vectors and a Makefile.

    It verifies the local loop as sampled, and refuses a rate that is too slow.
    """
    from ...design.microgrid.firmware_rate import verified_firmware
    from ...firmware.export import write_firmware

    if delay is not None and rate is None:
        raise InputError("--delay belongs to a sample rate. Give --rate too.")
    asked = None
    if rate:
        asked = convert({"sample_period": 1 / rate, "delay": delay}, Firmware, "--rate and --delay")
    design = load_design(design_file)
    require_sealed(design, str(design_file))
    generators = [design.grid.generator(name) for name in chosen or design.grid.names]
    firmware = verified_firmware(design, asked)
    files = write_firmware(design, firmware, [each.name for each in generators], out)
    click.echo(f"Verified for a local loop at {firmware}. Call it at exactly that rate.")
    for each in generators:
        battery = " (its battery needs a Python node)" if each.battery else ""
        click.echo(f"  {each.name}: {files[each.name]}{battery}")
    click.echo(f"Wrote {out}. `make test` there checks the C against the Python law.")
