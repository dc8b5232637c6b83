"""Searches seeded grids for a counter-example to each claim of their designs. It must find none.

Usage: python benchmarks/claims.py [GRIDS [FIRST_SEED]]. It exits with 1 if it finds one.
"""

import logging
import os
import sys
import time
from collections import Counter
from multiprocessing import Pool
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from gridloop.configs import GridloopError
from gridloop.design import design_grid, verify_design

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.claims import claim_grid, counter_examples
from support.designs import grid_from


def trial(seed: int) -> tuple[int, float, dict | str]:
    """The design's CPU seconds, and the counter-examples or why there is no design."""
    logging.disable()
    began = time.process_time()
    try:
        design = design_grid(grid_from(claim_grid(seed)))
    except GridloopError as error:
        return seed, 0.0, str(error)
    seconds = time.process_time() - began
    failed = ", ".join(check.name for check in verify_design(design) if not check.passed)
    return seed, seconds, counter_examples(design, seed) | {"passes verify": failed}


if __name__ == "__main__":
    grids = int(sys.argv[1]) if sys.argv[1:] else 320  # a few have no equilibrium
    first = int(sys.argv[2]) if sys.argv[2:] else 0
    made, false, seconds = Counter(), Counter(), []
    with Pool() as pool:
        for seed, cpu, found in pool.imap(trial, range(first, first + grids)):
            if isinstance(found, str):
                print(f"grid {seed} has no design: {found[:110]}", flush=True)
                continue
            seconds.append(cpu)
            made.update(found.keys())
            for claim, example in found.items():
                if example:
                    false[claim] += 1
                    print(f"grid {seed}, FALSE {claim}: {example}", flush=True)
    print(
        f"{len(seconds)} of {grids} grids have a design, made in a median of "
        f"{sorted(seconds)[len(seconds) // 2]:.1f} s and at most {max(seconds):.1f} s."
    )
    for claim, count in made.items():
        print(f"{claim}: {false[claim]} counter-examples in {count} designs")
    sys.exit(bool(false))
