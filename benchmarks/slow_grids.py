"""Designs for seeded random grids of slow devices, each simulated with the nodes' own law.

Each device has its own refresh and lag from 0 to 1 s, and reads in steps of 10 mV and 10 mA. Ticks
are out of phase. Every second grid has a tolerance of 0.1, and is simulated that far off its file.
Each design runs with its devices as slow as declared, with instant ones, and with a random mix.
Usage: python benchmarks/slow_grids.py [N].
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import random
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridloop.design import design_grid

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.closed_loop import simulate
from support.random_grids import off_the_file, slow_grid

_STEP = 0.3  # of a rating
_BAND = 1.5  # points


class Result(NamedTuple):
    generators: int
    links: int
    design_seconds: float
    reactions: float
    """Time until the shares stay in the band, over the longest period + refresh + lag."""
    part_of_predicted: float
    swing: float
    """Of any one share over the last quarter of the run, in points."""


def trial(seed: int) -> Result:
    grid, start = slow_grid(seed, tolerance=0.1 * (seed % 2)), time.process_time()
    design = design_grid(grid)
    seconds, rng = time.process_time() - start, random.Random(seed)
    declared = {name: (each.refresh, each.response_time) for name, each in design.timing.items()}
    mixed = {name: [rng.choice([0, 0.5, 1]) * t for t in both] for name, both in declared.items()}
    reaction = grid.control.period + max(map(sum, declared.values()))
    by_size = sorted(grid.generators, key=lambda each: each.rated_current)
    runs = [
        simulate(
            design,
            {loaded.name: _STEP * loaded.rated_current},
            40 * reaction,
            seed=seed,
            slow=slow,
            step=0.01,
            truth=off_the_file(grid, seed),
        )
        for loaded, slow in zip(
            [by_size[0], by_size[-1]] * 2, [declared, declared, None, mixed], strict=True
        )
    ]
    settled = max(run.settled(_BAND) for run in runs)
    return Result(
        len(grid.generators),
        len(design.links),
        seconds,
        settled / reaction,
        settled / design.verification.settling_time,
        max(100 * np.ptp(run.share[-len(run.time) // 4 :], axis=0).max() for run in runs),
    )


if __name__ == "__main__":
    results = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 40):
        results.append(trial(seed))
        print(f"seed {seed:2}", *(f"{value:7.3g}" for value in results[-1]), flush=True)
    print(f"{len(results)} verified designs, {sum(r.reactions <= 6 for r in results)} within 6.")
    for name, values in zip(Result._fields, zip(*results, strict=True), strict=True):
        median = statistics.median(values)
        print(f"  {name.replace('_', ' '):20} median {median:6.3g}, worst {max(values):6.3g}")
