"""A microgrid's design from recorded data alone."""

import math
from collections.abc import Mapping
from pathlib import Path

from msgspec.structs import replace

from ....configs.designs.data_evidence import Noise
from ....configs.designs.design_file import Design, sealed
from ....configs.errors import GridloopError, InputError
from ....configs.microgrid.components import Load
from ....configs.microgrid.grid import Grid
from ...network import NoDesign
from ..pipeline import require_small
from ..progress import Progress, followed_by, quiet
from ..workload import Workload
from .fit_circuit import fit_circuit
from .per_generator import design_from_captures
from .records import read_captures
from .whole_grid import design_from_records


def design_from_data(
    grid: Grid,
    folder: str | Path,
    *,
    noise: tuple[float, float] | None = None,
    links: int | None = None,
    progress: Progress | None = None,
    columns: Mapping[str, str] | None = None,
) -> Design:
    """A verified and sealed design from the records in `folder`.

    The generators' filters and loads are ignored. A bus without a generator is not recorded, so its
    voltage is worked out from the grid file's lines and its own load.

    `noise` bounds the volts and amps, as root mean squares, that no linear model explains from
    one row to the next. Without it the bound is estimated, and labelled so. `columns` gives
    unusual titles, each with an optional factor to SI units: {"current": "CH2*10"}.
    """
    require_small(grid)
    if noise and not all(1e-15 < each < math.inf for each in noise):
        raise InputError("the noise bound is two positive numbers: volts, then amps.")
    bound, progress = Noise(*noise) if noise else None, progress or quiet
    blind = (replace(each, filter=None, load=Load()) for each in grid.generators)
    grid = replace(grid, generators=(*blind,))
    # Once the evidence from the data has been added, the design is verified a second time.
    work = Workload.of(grid)
    progress = followed_by(progress, work.verification)
    captures = read_captures(grid, Path(folder), followed_by(progress, work.whole), columns or {})
    # Props. 7 and 8 take each generator with its own bus and load as one subsystem.
    separable = not grid.buses and not any(each.pv.power for each in grid.generators)
    circuits = [each for each in map(fit_circuit, captures) if each] if separable else []
    if len(circuits) < len(captures):
        return design_from_records(grid, captures, bound, links, progress)
    try:
        return design_from_captures(grid, captures, circuits, bound, links, progress)
    except NoDesign as error:
        refusal = f"Props. 7 and 8 give no design from these captures: {error}."
    try:
        design = design_from_records(grid, captures, bound, links, progress)
    except GridloopError as error:
        raise NoDesign(f"{refusal} Nor does the whole-grid form: {error}") from None
    return sealed(replace(design, notes=(refusal, *design.notes)))
