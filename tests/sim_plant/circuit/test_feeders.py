"""Published DC networks, against their authors' voltages. Each file names its source."""

import json
from pathlib import Path

import numpy as np
import pytest

from gridloop.configs.microgrid.components import Bus, Filter, Line, Load, Pv
from gridloop.configs.microgrid.grid import Generator, Grid, Rating
from support.circuits import readings, recorded

FEEDERS = sorted((Path(__file__).parent / "feeders").glob("*.json"))


def grid_of(feeder, capacitance, line_lag):
    """A converter on each bus whose voltage the source holds, and a [[bus]] for each other."""
    stage, buses = Filter(0.05, 1e-4, 1e-3), []
    for name in sorted(feeder["published"]["voltages"].keys() - feeder["fixed"].keys()):
        load = feeder["loads"].get(name, {})
        power = load.get("power", 0.0)
        buses.append(
            Bus(name, capacitance, Load(**load | {"power": max(power, 0)}), Pv(max(-power, 0)))
        )
    return Grid(
        Rating(feeder["base_voltage"]),
        tuple(Generator(name, 10.0, filter=stage) for name in feeder["fixed"]),
        tuple(Line((one, other), ohms, ohms * line_lag) for one, other, ohms in feeder["lines"]),
        buses=tuple(buses),
    )


@pytest.mark.parametrize("path", FEEDERS, ids=lambda path: path.stem)
@pytest.mark.parametrize(("capacitance", "line_lag"), [(0.0, 0.0), (1e-3, 0.0), (1e-3, 1e-4)])
def test_the_published_voltages_are_met_within_a_hundredth_of_a_percent(
    path, capacitance, line_lag
):
    feeder = json.loads(path.read_text())
    grid = grid_of(feeder, capacitance, line_lag)
    plant, rows = recorded(grid)
    for step in range(1, 21):
        for converter, held, amps in zip(
            plant.converters, feeder["fixed"].values(), readings(plant)[1], strict=True
        ):
            converter.set_command(held + 0.05 * amps)
        plant.advance(0.1 * step)
    ours = [*readings(plant)[0], *rows[-1][-len(grid.buses) :]]
    published = [feeder["published"]["voltages"][name] for name in grid.bus_names]
    difference = np.abs(np.array(ours) / published - 1).max()
    print(f"{path.stem}: {100 * difference:.1e}%")
    assert difference < 1e-4
    if powers := feeder["published"].get("fixed_power"):
        assert readings(plant).prod(axis=0) == pytest.approx(list(powers.values()), rel=1e-4)
