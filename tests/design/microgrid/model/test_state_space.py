"""The state equations against nodal analysis, which needs no elimination of any bus."""

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs import GridloopError
from gridloop.configs.microgrid.components import Bus, Filter, Line, Load
from gridloop.configs.microgrid.grid import Generator, Grid, Rating
from gridloop.design import design_grid
from gridloop.design.microgrid.model.grid_model import model_of
from support.random_grids import bus_grid


def nodal_response(grid, voltages, s):
    """From commands and added loads to V1, I1, …, by complex admittances."""
    index = grid.bus_index()
    nodal = np.zeros((len(voltages),) * 2, complex)
    for part in (*grid.generators, *grid.buses):
        at, stored = index[part.name], getattr(part, "circuit", part).capacitance
        power = part.load.power - part.pv.power
        nodal[at, at] += s * stored + 1 / (part.load.resistance or np.inf)
        nodal[at, at] -= power / voltages[at] ** 2
    for line in grid.lines:
        ends = [index[name] for name in line.between]
        stamp = np.array([[1, -1], [-1, 1]]) / (line.resistance + s * line.inductance)
        nodal[np.ix_(ends, ends)] += stamp
    series = np.diag([1 / (g.filter.resistance + s * g.filter.inductance) for g in grid.generators])
    placed = np.eye(len(nodal))[[index[name] for name in grid.names]]
    injected = np.hstack([placed.T @ series, -np.eye(len(nodal))])
    volts = placed @ np.linalg.solve(nodal + placed.T @ series @ placed, injected)
    amps = series @ (np.eye(*volts.shape) - volts)
    return np.stack([volts, amps], 1).reshape(2 * len(volts), -1)


def tee(load, capacitance=0.0):
    """Two generators that meet in a junction, which feeds a load through two more lines."""
    stage = Filter(0.1, 1e-3, 1e-3)
    pairs = ("a", "tee"), ("b", "tee"), ("tee", "near"), ("near", "far")
    return Grid(
        Rating(48.0),
        (Generator("a", 10, filter=stage), Generator("b", 5, filter=stage)),
        tuple(Line(pair, 0.05 * k, 1e-4 * k * (k < 4)) for k, pair in enumerate(pairs, 1)),
        buses=(Bus("tee"), Bus("near"), Bus("far", capacitance, load)),
    )


GRIDS = [tee(Load(current=4)), tee(Load(resistance=12)), tee(Load(power=200), 1e-3)]


@pytest.mark.parametrize("grid", GRIDS + [bus_grid(seed) for seed in range(25)])
def test_the_response_is_that_of_the_whole_circuit_at_every_frequency(grid):
    model = model_of(grid)
    a, b, load = model.dynamics
    for s in 1e-3j, 300j, 5e3j, 1e5j:
        found = np.linalg.solve(s * np.eye(len(a)) - a, np.hstack([b, load]))[model.measured]
        wanted = nodal_response(grid, model.bus_voltage, s)
        assert found == pytest.approx(wanted, abs=1e-7 * np.abs(wanted).max())


def test_only_what_stores_energy_freely_has_a_state():
    # Four for the generators; the junctions leave one, two and two line currents free.
    assert [len(model_of(grid).dynamics.a) for grid in GRIDS] == [5, 6, 7]


def test_a_bare_constant_power_load_behind_inductive_lines_is_refused_by_name():
    with pytest.raises(GridloopError, match=r"bus 'far' has a constant-power load.*capacitance"):
        design_grid(tee(Load(power=200)))
    resistive = tuple(replace(line, inductance=0.0) for line in GRIDS[0].lines)
    assert design_grid(replace(tee(Load(power=200)), lines=resistive)).seal
