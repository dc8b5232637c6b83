"""`gridloop compare`: the co-design beside its baselines."""

from pathlib import Path

import click

from ...configs.designs.design_file import save_design
from ...configs.microgrid.grid import load_grid
from ...configs.parsing.files import claim_folder, write_atomically
from ..options import PATH
from ..progress import stage_printer


@click.command("compare")
@click.argument("grid")
@click.option(
    "-o",
    "--out",
    type=PATH,
    default="comparison",
    show_default=True,
    help="A new or empty folder for the table, the plot and each method's design file.",
)
@click.option("--trade-off", "with_trade_off", is_flag=True, help="Also plot speed against links.")
def command(grid: str, out: Path, with_trade_off: bool) -> None:
    """Compare the co-design for GRID with the other methods and the baselines."""
    from ...design.microgrid.compare.comparison import compare, table, trade_off
    from ...design.microgrid.compare.plots import comparison_plot, trade_off_plot

    parsed, progress = load_grid(grid), stage_printer()
    claim_folder(out)
    comparison = compare(parsed, progress)
    for method, design in comparison.designs.items():
        save_design(design, out / f"{method}.json")
    text = "\n".join(table(comparison))
    write_atomically(out / "comparison.txt", text + "\n")
    write_atomically(out / "comparison.png", comparison_plot(comparison))
    click.echo(text)
    if with_trade_off:
        ours = comparison.designs["codesign"]
        write_atomically(out / "trade-off.png", trade_off_plot(ours, trade_off(ours, progress)))
    click.echo(f"Wrote the table, plots and designs to {out}")
