from pathlib import Path

import click

from ...configs.designs.design_file import load_design
from ...configs.errors import InputError
from ...lab.set_order import PARTLY_SET, targets_of
from ..options import PATH, credentials_option
from ..ordering import begin_conversation, play, require_success, timeout_option


@click.command("set")
@click.argument("path", metavar="DESIGN", type=PATH)
@click.option("--voltage", type=float, help="The mean voltage of the live generators, in volts.")
@click.option("--dg", "names", multiple=True, metavar="NAME", help="Whose weight; repeatable.")
@click.option("--weight", "values", multiple=True, type=float, help="One for each --dg.")
@timeout_option
@credentials_option
def command(
    path: Path,
    voltage: float | None,
    names: tuple[str, ...],
    values: tuple[float, ...],
    timeout: float,
    credentials: Path | None,
) -> None:
    """Change the mean voltage or a generator's weight. The nodes ramp to the new values.

    A generator with twice the weight carries twice the share of its rating.
    """
    if len(names) != len(values) or len(set(names)) != len(names):
        raise InputError("give one --weight for each --dg, and name each generator once.")
    design, weights = load_design(path), dict(zip(names, values, strict=True))
    conversation = begin_conversation(design.grid, targets_of(design, voltage, weights), timeout)
    script = conversation.change_set_points(voltage, weights)
    require_success(play(conversation, credentials, script), PARTLY_SET)
