"""What the grid file's lines and loads say of a step at DC, and whether the bench agrees."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ...configs.grid import Grid

_LEAST_TOLERANCE = 0.1  # a misfit within this part, or control.tolerance if more, passes

_Matrix = dict[str, dict[str, float]]


class MeasuredShift(NamedTuple):
    """How far one generator's readings moved at DC, and by how much each may be wrong; V and A."""

    voltage: float
    current: float
    voltage_error: float
    current_error: float


def expected_currents(
    grid: Grid, set_points: Mapping[str, float], voltages: Mapping[str, float]
) -> dict[str, float]:
    """The amperes by which each generator's current moves at DC, from the conductance matrix.

    `voltages` holds the shifts of the buses that were measured, by generator. `set_points` holds
    those of the other live generators' set-points. Any generator in neither is off.
    """
    matrix = _conductance_matrix(grid)
    equations = {bus: dict(row) for bus, row in matrix.items()}
    drives = dict.fromkeys(matrix, 0.0)
    for name, volts in {**set_points, **voltages}.items():
        stage = grid.generator(name).circuit
        if name in voltages or stage is None:
            equations[name], drives[name] = {name: 1.0}, volts
        else:
            equations[name][name] += 1 / stage.resistance
            drives[name] += volts / stage.resistance
    shifts = _solve(equations, drives)
    return {
        name: sum(siemens * shifts[bus] for bus, siemens in matrix[name].items())
        for name in {**set_points, **voltages}
    }


def compare_with_file(
    grid: Grid, stepped: str, shifts: Mapping[str, MeasuredShift]
) -> tuple[dict[str, float], str | None]:
    """The amperes that the file gives at the measured voltages, and the worst misfit, if any.

    Generators that were not read are taken to be live and as the file describes them.
    """
    unread = {name: 0.0 for name in grid.names if name not in shifts}
    expected = expected_currents(grid, unread, {name: s.voltage for name, s in shifts.items()})
    matrix, own = _conductance_matrix(grid), shifts[stepped]
    tolerance = max(grid.control.tolerance, _LEAST_TOLERANCE)
    excess = {}
    for name, shift in shifts.items():
        row = matrix[name].items()
        error = shift.current_error + sum(abs(g) * shifts.get(b, own).voltage_error for b, g in row)
        flows = sum(abs(g * (shifts[b].voltage - shift.voltage)) for b, g in row if b in shifts)
        # Loads are seldom known well, so a misfit that is small beside the step passes everywhere.
        scale = max(flows, abs(expected[name]), abs(own.current) / 4)
        allowed = error + scale * tolerance / (1 - tolerance)
        if (over := abs(shift.current - expected[name]) - allowed) > 0:
            excess[name] = over
    # A neighbour's current points to one line; the stepped generator's own to all of its lines.
    worst = max(excess, key=lambda name: (name != stepped, excess[name]), default=None)
    if worst is None:
        return expected, None
    return expected, (
        f"stepping {stepped} moved the current of {worst} by {shifts[worst].current:+.3g} A, but "
        f"the grid file's lines and loads give {expected[worst]:+.3g} A, which differs by more "
        f"than {tolerance:.0%}. {_cause(matrix, stepped, worst, shifts, expected[worst], unread)}"
    )


def _cause(
    matrix: _Matrix,
    stepped: str,
    name: str,
    shifts: Mapping[str, MeasuredShift],
    expected: float,
    unread: Collection[str],
) -> str:
    across = shifts[name].voltage - shifts[stepped].voltage
    if abs(across) > 3 * shifts[stepped].voltage_error:
        filed = -matrix[name].get(stepped, 0.0)
        siemens = filed + (shifts[name].current - expected) / across
        found = f"has about {1 / siemens:.2g} Ω" if siemens > filed / 20 else "is open"
        return (
            f"Likely the line between {stepped} and {name} {found}; the file has "
            f"{f'{1 / filed:.3g} Ω' if filed else 'none'}. Correct the file or the wiring."
        )
    others = ", and that the generators left out by --dg are on" if unread else ""
    return f"Check the lines and the load at {name}, the scale of its current{others}."


def _conductance_matrix(grid: Grid) -> _Matrix:
    """Siemens between the buses, for small changes round the rated voltage. Zeros are left out."""
    matrix: _Matrix = {}
    for generator in grid.generators:
        load = generator.load
        slope = 1 / (load.resistance or math.inf) - load.power / grid.rating.voltage**2
        matrix[generator.name] = defaultdict(float, {generator.name: slope})
    for line in grid.lines:
        for one, other in (line.between, line.between[::-1]):
            matrix[one][one] += 1 / line.resistance
            matrix[one][other] -= 1 / line.resistance
    return matrix


def _solve(rows: _Matrix, right: dict[str, float]) -> dict[str, float]:
    """Gauss-Jordan elimination in place, as the probe must also run where NumPy is not installed.

    A conductance matrix needs no pivoting.
    """
    for pivot, own in rows.items():
        diagonal = own.pop(pivot)
        right[pivot] /= diagonal
        for column in own:
            own[column] /= diagonal
        for name, row in rows.items():
            if factor := row.pop(pivot, 0.0):
                right[name] -= factor * right[pivot]
                for column, entry in own.items():
                    row[column] = row.get(column, 0.0) - factor * entry
    return right
