"""The trials of lost_nodes.py for modular designs, on plants that are 30% off the grid file.

Each filter value, load and line is 30% too high or too low, at random, and the design is not told.
Each grid gets two single losses and two sets of three. Sets that leave no majority are counted
apart, since such survivors leave the voltage alone. Usage: python benchmarks/modular_losses.py
[GRIDS].
"""

import itertools
import logging
import sys
from collections import defaultdict

import numpy as np
from lost_nodes import COUNTS, trials  # which puts tests/ on the path
from msgspec.structs import replace

from gridloop.design import design_grid
from support.designs import grid_from
from support.random_grids import off_the_file, random_grid

TARGET = 12.0
_TRIALS = 2

if __name__ == "__main__":
    logging.disable()
    results, left_out = defaultdict(list), []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 18):
        grid = grid_from(random_grid(seed, count := COUNTS[seed % len(COUNTS)]))
        design = design_grid(grid, method="modular")
        plant = off_the_file(replace(grid, control=replace(grid.control, tolerance=0.3)), seed)
        for size in 1, 3:
            run = trials(design, plant, size, TARGET + 2, left_out)
            results[size, count > 2 * size] += itertools.islice(run, _TRIALS)
    print(f"{len(left_out)} losses left out")
    for (size, majority), found in sorted(results.items()):
        missed = [
            t for t in found if max(t.shares, t.voltage if majority else 0) > TARGET or t.trips
        ]
        print(
            f"{size} lost{', no majority' * (not majority)}: {len(missed)} of {len(found)} missed"
        )
        for label in ("shares", "voltage") if found else ():
            times = [getattr(each, label) for each in found]
            print(f"  {label}: median {np.median(times):.2f} s, worst {max(times):.2f} s")
        for each in missed:
            print(f"  missed {TARGET:g} s: {each}")
