"""The fixed plants on which a design is tuned and checked, beside the grid file's own.

A set-point lag may be anything from zero to the declared time, and with `control.tolerance` the
circuit may be off the file. These are the corners that are usually worst, and seeded random points.
checks/worst_case.py searches what lies between them.
"""

from typing import NamedTuple

import numpy as np

from ....configs.microgrid.grid import Grid
from ...norm import Array


class Deviation(NamedTuple):
    """How far each kind of value is off the file, from −1 to 1 times the tolerance.

    Each is one number for all, or one for each generator, bus or line.
    """

    resistance: Array | float
    inductance: Array | float
    capacitance: Array | float
    load_resistance: Array | float
    load_power: Array | float
    line_resistance: Array | float
    line_inductance: Array | float


class Variant(NamedTuple):
    """One sample: a circuit, and a set of lags."""

    deviation: Deviation | None
    """None for the circuit as in the file."""
    lag: Array | float
    """Each set-point lag, as a part of the declared one."""


# Low resistances give the sharing loop its highest gain, and the filters their least damping.
_CORNERS = (
    Deviation(-1, 1, -1, 1, 1, -1, 1),
    Deviation(-1, 1, 1, 1, 1, 1, 1),
    Deviation(-1, -1, -1, -1, -1, -1, -1),
    Deviation(-1, -1, 1, -1, 1, -1, -1),
    Deviation(1, 1, -1, 1, 1, 1, 1),
)
# For grids of up to this many generators: how many corners, and how many random points.
_EFFORT = ((8, 5, 4), (40, 2, 2), (np.inf, 1, 0))


def deviation_sizes(grid: Grid) -> list[int]:
    """How many values of each kind in a `Deviation` the grid has."""
    return [len(grid.generators)] * 2 + [len(grid.bus_names)] * 3 + [len(grid.lines)] * 2


def variants_of(grid: Grid, *, lags: bool) -> list[Variant]:
    """The same samples every time. The first is the file's circuit with the declared lags."""
    count, tolerance = len(grid.generators), grid.control.tolerance
    corners, points = next(effort for most, *effort in _EFFORT if count <= most)
    variants = [
        Variant(deviation, lag)
        for deviation in (None, *(_CORNERS[:corners] if tolerance else ()))
        for lag in ((1.0, 0.0) if lags else (1.0,))
    ]
    if lags and points:
        variants.append(Variant(None, 0.3))
    # RandomState's stream is fixed for good, so a stored design meets the same samples again.
    random = np.random.RandomState(0)
    for point in range(points if lags or tolerance else 0):
        sides = [random.choice([-1.0, 1.0], size) for size in deviation_sizes(grid)]
        lag = (np.arange(count) + point) % 2.0 if point < 2 else random.uniform(0, 1, count)
        variants.append(Variant(Deviation(*sides) if tolerance else None, lag))
    return variants
