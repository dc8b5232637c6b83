"""The grid file's circuit at DC, for small changes round the rated voltage.

It is plain Python, as the probe must also run where NumPy is not installed.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ...configs.microgrid.grid import Generator, Grid

# An output stage that the file leaves out is taken to drop only this part of the rated voltage at
# the rated current. That is stiff, so a step that is planned with it is small.
_ASSUMED_DROP = 0.005


class Response(NamedTuple):
    """Changes at DC: volts for every bus, and amperes that each held bus must be given."""

    voltages: dict[str, float]
    currents: dict[str, float]


class DcNetwork:
    """The lines and loads as seen from the `held` buses, with all others Kron-reduced.

    The generators in `sources` count as their output resistances. Any other is left out.
    """

    def __init__(self, grid: Grid, held: Collection[str], sources: Collection[str] = ()) -> None:
        rows, bus_of = _conductances(grid), buses_by_name(grid)
        for name in sources:
            rows[bus_of[name]][bus_of[name]] += 1 / output_resistance(grid, grid.generator(name))
        self._eliminated: list[tuple[str, float, dict[str, float]]] = []
        free = [bus for bus in rows if bus not in held]
        # Taking the ends of a feeder first keeps the rows short. Conductances need no pivoting.
        while free:
            free.remove(bus := min(free, key=lambda bus: len(rows[bus])))
            row = rows.pop(bus)
            diagonal = row.pop(bus)
            for one in row:
                del rows[one][bus]
                for other in row:
                    rows[one][other] -= row[one] * row[other] / diagonal
            self._eliminated.append((bus, diagonal, row))
        self.conductances: Mapping[str, Mapping[str, float]] = rows
        """Siemens: the reduced matrix, by held bus and held bus. Zeros are left out."""

    def solve(self, held: Mapping[str, float], injected: Mapping[str, float]) -> Response:
        """With the held buses moved by these volts, and these amperes fed into any buses."""
        fed = defaultdict(float, injected)
        for bus, diagonal, row in self._eliminated:
            for other, siemens in row.items():
                fed[other] -= siemens * fed[bus] / diagonal
        voltages = {bus: held.get(bus, 0.0) for bus in self.conductances}

        def flow(row: Mapping[str, float]) -> float:
            return sum(siemens * voltages[other] for other, siemens in row.items())

        for bus, diagonal, row in reversed(self._eliminated):
            voltages[bus] = (fed[bus] - flow(row)) / diagonal
        currents = {bus: flow(row) - fed[bus] for bus, row in self.conductances.items()}
        return Response(voltages, currents)


def amps_per_volt(grid: Grid, stepped: str, live: Collection[str]) -> dict[str, float]:
    """How each `live` generator's current moves with the set-point of the `stepped` one."""
    bus_of = buses_by_name(grid)
    siemens = {name: 1 / output_resistance(grid, grid.generator(name)) for name in live}
    moved = DcNetwork(grid, (), live).solve({}, {bus_of[stepped]: siemens[stepped]}).voltages
    return {name: (float(name == stepped) - moved[bus_of[name]]) * siemens[name] for name in live}


def buses_by_name(grid: Grid) -> dict[str, str]:
    """For the name of each generator and each bus, the name of its bus."""
    names = grid.bus_names
    return {name: names[index] for name, index in grid.bus_index().items()}


def generators_by_bus(grid: Grid, names: Collection[str]) -> dict[str, list[str]]:
    """The buses that have any of these generators, each with those that it has."""
    found, bus_of = defaultdict[str, list[str]](list), buses_by_name(grid)
    for name in names:
        found[bus_of[name]].append(name)
    return dict(found)


def output_resistance(grid: Grid, generator: Generator) -> float:
    """Ohms between a generator's set-point and its bus."""
    assumed = _ASSUMED_DROP * grid.rating.voltage / generator.rated_current
    return grid.converter_of(generator).resistance or assumed


def _conductances(grid: Grid) -> dict[str, dict[str, float]]:
    """The conductance matrix of lines and loads. Constant power counts negatively, and PV back."""
    rows: dict[str, dict[str, float]] = {bus: defaultdict(float) for bus in grid.bus_names}
    bus_of = buses_by_name(grid)
    for part in (*grid.generators, *grid.buses):
        bus, power = bus_of[part.name], part.load.power - part.pv.power
        rows[bus][bus] += 1 / (part.load.resistance or math.inf) - power / grid.rating.voltage**2
    for line in grid.lines:
        ends = [bus_of[name] for name in line.between]
        for one, other in (ends, ends[::-1]):
            rows[one][one] += 1 / line.resistance
            rows[one][other] -= 1 / line.resistance
    return rows
