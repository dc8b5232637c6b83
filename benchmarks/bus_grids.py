"""Designs for seeded random grids with shared and passive buses, each run on the simulator.

The nodes run in lock-step at 20 ms. Their voltmeters are off by up to 0.3%. The largest generator's
bus and then a bus without a generator each take a load step of 30% of the largest rating.
Usage: python benchmarks/bus_grids.py [N].
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import random
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

from gridloop.design import design_grid, verify_design
from gridloop.testbed import Testbed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.random_grids import bus_grid

_STEP = 0.3  # of a rating
_METER_ERROR = 0.003
_WAIT = 4.0  # seconds


class Result(NamedTuple):
    generators: int
    buses: int
    design_seconds: float
    settling_seconds: float
    """Until the shares stay within 1 point."""
    highest_weight: float
    alarms: int


def trial(seed: int) -> Result:
    grid, start = bus_grid(seed), time.process_time()
    design = design_grid(grid)
    seconds, rng = time.process_time() - start, random.Random(seed)
    if not all(check.passed for check in verify_design(design)):
        raise SystemExit(f"seed {seed}: the design fails its verification.")
    volts = _METER_ERROR * grid.rating.voltage
    meters = [
        {"name": name, "sensor": {"voltage_offset": rng.uniform(-volts, volts)}}
        for name in grid.names
    ]
    largest, settled = max(grid.generators, key=lambda each: each.rated_current), []
    with Testbed(grid, design, plant={"dg": meters}) as testbed:
        testbed.run(_WAIT)
        for bus in largest.bus or largest.name, grid.buses[-1].name:
            began = testbed.time
            testbed.inject("load", bus=bus, add_current=_STEP * largest.rated_current)
            settled.append(testbed.run(_WAIT).settling_time(began))
        alarms = len(testbed.alarms + testbed.trips)
    weights = design.weight_range
    counts = len(grid.generators), len(grid.bus_names)
    return Result(*counts, seconds, max(settled), weights.highest if weights else 1, alarms)


if __name__ == "__main__":
    results = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 40):
        results.append(trial(seed))
        print(f"seed {seed:2}", *(f"{value:7.3g}" for value in results[-1]), flush=True)
    within = sum(each.settling_seconds <= 3 for each in results)
    print(f"{len(results)} verified designs, {within} within 1 point in 3 s.")
    for name, values in zip(Result._fields, zip(*results, strict=True), strict=True):
        span = f"{min(values):.3g} to {max(values):.3g}"
        print(f"  {name.replace('_', ' '):20} median {statistics.median(values):6.3g}, {span}")
