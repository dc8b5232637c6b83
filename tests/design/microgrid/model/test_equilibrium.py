import re

import cvxpy as cp
import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.errors import GridloopError
from gridloop.configs.microgrid.grid import LimitKeys, Load, load_grid
from gridloop.design.microgrid.model.grid_model import model_of
from support.designs import each_generator

SIX = load_grid("six-dg")


def surplus(grid, dg, voltage, share):
    """Kirchhoff's current law at one bus, but for constant power."""
    exported = sum(
        (voltage[here] - voltage[there]) / line.resistance
        for line in grid.lines
        for here, there in (line.between, line.between[::-1])
        if here == dg.name
    )
    drawn = voltage[dg.name] / dg.load.resistance + dg.load.current
    return share * dg.rated_current - drawn - exported


@pytest.mark.parametrize("weight", [0, 0.1, 50])
def test_is_the_optimum_that_a_solver_finds(weight):
    grid = replace(SIX, rating=replace(SIX.rating, share_weight=weight))
    volts, share = cp.Variable(6), cp.Variable()
    named = dict(zip(grid.names, volts, strict=True))
    balance = [surplus(grid, dg, named, share) == 0 for dg in grid.generators]
    cost = cp.sum_squares(volts / 48 - 1) + weight * share
    cp.Problem(cp.Minimize(cost), [*balance, cp.abs(volts / 48 - 1) <= 0.05]).solve(cp.CLARABEL)
    found = model_of(grid).equilibrium
    assert list(found.voltage.values()) == pytest.approx(volts.value, abs=2e-3)
    assert found.share == pytest.approx(share.value, abs=1e-4)


def test_balances_constant_power_loads():
    grid = each_generator(SIX, lambda dg: {"load": replace(dg.load, power=10 * dg.rated_current)})
    found = model_of(grid).equilibrium
    for dg in grid.generators:
        power = surplus(grid, dg, found.voltage, found.share) * found.voltage[dg.name]
        assert power == pytest.approx(dg.load.power)
        drop = dg.filter.resistance * found.share * dg.rated_current
        assert found.command[dg.name] == pytest.approx(found.voltage[dg.name] + drop)


def test_moves_down_to_meet_a_command_limit():
    found = model_of(replace(SIX, limits=LimitKeys(command_max=49.5))).equilibrium
    assert max(found.command.values()) == pytest.approx(49.5)


def test_a_grid_without_loads_rests_at_the_rated_voltage():
    found = model_of(each_generator(SIX, lambda _: {"load": Load()})).equilibrium
    assert [found.share, *found.voltage.values()] == pytest.approx([0] + [48] * 6)


@pytest.mark.parametrize(
    ("grid", "named"),
    [
        (replace(SIX, rating=replace(SIX.rating, voltage_band=0.005)), "voltage_band"),
        (replace(SIX, limits=LimitKeys(export=0.2)), "limits.export"),
        (replace(SIX, limits=LimitKeys(command_max=46.0)), "limits.command_max"),
        (each_generator(SIX, lambda dg: {"rated_current": dg.rated_current / 3}), "rated_current"),
        (
            each_generator(
                load_grid("bench-supplies"),
                lambda dg: {"supply": replace(dg.supply, current_limit=0.1)},
            ),
            "supply.current_limit",
        ),
    ],
)
def test_names_the_limit_that_binds_and_by_how_much(grid, named):
    with pytest.raises(GridloopError, match=named) as caught:
        model_of(grid)
    pattern = r"would be ([\d.]+).*? is ([\d.]+).*? limit of ([\d.]+)"
    value, excess, limit = map(float, re.search(pattern, str(caught.value)).groups())
    assert np.abs(value - limit) == pytest.approx(excess, rel=0.02)
