"""Designs for seeded random grids of 2 to 20 generators, each simulated with the nodes' own law.

Ticks are out of phase and messages 0 to 2 ticks old. The smallest and the largest generator's bus
in turn take half their rated current as a new load, or less where weak lines couldn't share that
within the voltage limit. Usage: python benchmarks/unseen_grids.py [N].
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
import time
from pathlib import Path
from typing import NamedTuple

from gridloop.design import design_grid

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.closed_loop import shareable_step
from support.random_grids import parsed_grid


class Result(NamedTuple):
    design_seconds: float
    links_per_generator: float
    seconds_to_1_point: float
    points_after_7_seconds: float
    voltage_percent_after_7_seconds: float
    gamma_over_open_loop_in_converter: float


def trial(seed: int) -> tuple[Result, bool]:
    """The figures, and whether γ is the LMIs' own."""
    grid, start = parsed_grid(seed), time.process_time()
    design = design_grid(grid)
    seconds, claim = time.process_time() - start, design.certificate
    by_size = sorted(grid.generators, key=lambda each: each.rated_current)
    runs = [shareable_step(design, each, 7, seed)[1] for each in (by_size[0], by_size[-1])]
    in_converter = grid.control.local_loop == "converter"
    result = Result(
        seconds,
        len(design.links) / len(grid.generators),
        max(run.settled(1) for run in runs),
        max(run.spread()[-1] for run in runs),
        max(100 * abs(run.voltage[-1].mean() / run.voltage[0].mean() - 1) for run in runs),
        in_converter * claim.gamma / design.verification.open_loop_gain,
    )
    return result, claim.hierarchy is not None and claim.hierarchy.gamma == claim.gamma


if __name__ == "__main__":
    results, by_lmis = zip(
        *map(trial, range(int(sys.argv[1]) if sys.argv[1:] else 40)), strict=True
    )
    print(f"{len(results)} verified designs, {sum(by_lmis)} with the LMIs' own γ. The worst:")
    for name, values in zip(Result._fields, zip(*results, strict=True), strict=True):
        print(
            f"  {name.replace('_', ' '):36}{max(values):8.3g}  (seed {values.index(max(values))})"
        )
