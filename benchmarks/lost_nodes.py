"""Kills nodes of seeded random grids of 4 to 20 generators, and times the survivors' recovery.

Real nodes run the default design on the simulator, in-process. As they are killed, a survivor's
bus takes 30% of its rating as a new load. Every single loss is tried, and up to four sets of three,
the first of them in a row along the links. A loss is left out if the rest can't carry the load.
Then each grid's network is split three times, with all nodes alive and voltmeters up to 0.5% off.
Usage: python benchmarks/lost_nodes.py [GRIDS].
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import itertools
import logging
import random
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from gridloop.configs.designs.design_file import Design
from gridloop.configs.microgrid.grid import Grid
from gridloop.design.microgrid.checks.shortfall import carried
from gridloop.design.microgrid.model.grid_model import model_in
from gridloop.testbed import Testbed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.designs import design_from
from support.losses import recovery
from support.random_grids import random_grid

COUNTS = 4, 5, 6, 7, 8, 10, 12, 16, 20
TARGETS = {1: 5.0, 3: 8.0}
"""Seconds, by the number of losses."""


class Trial(NamedTuple):
    case: str
    shares: float
    voltage: float
    """Seconds until the shares stay within 1 point, and their mean voltage within 0.3%."""
    trips: int


def losses(design: Design, size: int, rng: random.Random) -> list[tuple[str, ...]]:
    sets = list(itertools.combinations(design.grid.names, size))
    if size == 1:
        return sets
    rng.shuffle(sets)
    in_a_row = next(s for s in sets if sum(set(link) <= set(s) for link in design.links) > 1)
    return [in_a_row, *(each for each in sets if each != in_a_row)]


def can_carry(design: Design, lost: tuple[str, ...], at: str, amperes: float) -> bool:
    model, grid = model_in(design), design.grid
    loads = model.circuit.load_current.copy()
    loads[grid.bus_index()[at]] += amperes
    loaded = replace(model, circuit=replace(model.circuit, load_current=loads))
    return not carried(design, loaded, *map(grid.place, lost)).shortfall


def trials(
    design: Design, grid: Grid, size: int, seconds: float, left_out: list[object]
) -> Iterator[Trial]:
    """Each loss of `size` nodes on the plant `grid`, watched for a second beyond `seconds`."""
    rng = random.Random(f"{grid.name} {size}")
    for lost in losses(design, size, rng):
        loaded = rng.choice([each for each in grid.generators if each.name not in lost])
        amperes = 0.3 * loaded.rated_current
        if not can_carry(msgspec.structs.replace(design, grid=grid), lost, loaded.name, amperes):
            left_out.append(lost)
            continue
        with Testbed(grid, design) as testbed:
            for name in lost:
                testbed.inject("node_crash", at=2.0, dg=name)
            testbed.inject("load", at=2.0, dg=loaded.name, add_current=amperes)
            times = recovery(testbed.run(3 + seconds), design, lost, after=2.0)
            yield Trial(f"{grid.name} without {', '.join(lost)}", *times, len(testbed.trips))


def pushed(design: Design, seed: int) -> float:
    """The most points that a share has fallen after a split and a step up of the load."""
    grid, rng = design.grid, random.Random(f"{design.grid.name} split {seed}")
    side = sorted(rng.sample(grid.names, rng.randint(1, len(grid.names) // 2)))
    volts, loaded = 0.005 * grid.rating.voltage, rng.choice(grid.generators)
    sensors = [
        {"name": name, "sensor": {"voltage_offset": rng.uniform(-volts, volts)}}
        for name in grid.names
    ]
    with Testbed(grid, design, plant={"dg": sensors}) as testbed:
        before = testbed.run(3.0).share[-1]
        testbed.inject("partition", groups=[side], duration=7.0)
        step = 0.3 * loaded.rated_current
        testbed.inject("load", at=rng.uniform(3, 6), dg=loaded.name, add_current=step)
        return float(100 * (before - testbed.run(7.0).share[-1]).max())


if __name__ == "__main__":
    logging.disable()
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 18)
    designs = [design_from(random_grid(seed, COUNTS[seed % len(COUNTS)])) for seed in seeds]
    for size, target in TARGETS.items():
        left_out: list[object] = []
        most = None if size == 1 else 4
        runs = (trials(design, design.grid, size, target, left_out) for design in designs)
        results = [trial for run in runs for trial in itertools.islice(run, most)]
        missed = [each for each in results if max(each.shares, each.voltage) > target or each.trips]
        print(f"{size} lost: {len(results)} trials, {len(left_out)} left out, {len(missed)} missed")
        for label in "shares", "voltage":
            times = [getattr(each, label) for each in results]
            print(f"  {label}: median {np.median(times):.2f} s, worst {max(times):.2f} s")
        for each in missed:
            print(f"  missed {target:g} s: {each}", flush=True)
    falls = [pushed(design, seed) for design in designs for seed in range(3)]
    print(f"{len(falls)} splits: a share fell by {np.median(falls):.1f} points (median), ", end="")
    print(f"{max(falls):.1f} at worst")
