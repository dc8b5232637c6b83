"""How good the estimate of a design's time left is, on seeded random grids.

Each estimate is compared with the time that the design then took. Run it on an idle machine.
Usage: python benchmarks/design_estimate.py [FIRST_SEED].
"""

import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from msgspec.structs import replace

from gridloop.configs.microgrid.grid import Grid
from gridloop.design import design_grid
from gridloop.design.microgrid.progress import TimeLeft

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.random_grids import parsed_grid, slow_grid


def grids(seed: int) -> dict[str, Grid]:
    tolerant, redundant = parsed_grid(seed + 1, 24, "converter"), parsed_grid(seed, 16, "node")
    plain = (12, "node"), (20, "converter"), (35, "node"), (50, "converter"), (80, "node")
    return {
        **{f"{n}, {loop}": parsed_grid(seed + k, n, loop) for k, (n, loop) in enumerate(plain)},
        "slow devices": slow_grid(seed, tolerance=0.1),
        "24, tolerance": replace(tolerant, control=replace(tolerant.control, tolerance=0.1)),
        "16, redundant": replace(redundant, topology=replace(redundant.topology, redundant=True)),
    }


def estimates(grid: Grid) -> list[tuple[str, float, float]]:
    """Each stage, with the estimated and the true seconds left at its start."""
    time_left, seen = TimeLeft(), []

    def note(stage: str) -> None:
        now = time.monotonic()
        seen.append((stage, time_left.at(stage, now), now))

    design_grid(grid, progress=note)
    end = time.monotonic()
    return [(stage, left, end - now) for stage, left, now in seen]


if __name__ == "__main__":
    ratios = defaultdict(list)
    for name, grid in grids(int(sys.argv[1]) if sys.argv[1:] else 100).items():
        found = estimates(grid)
        print(f"{name:14}", *(f"{left:.1f}/{true:.1f}" for _, left, true in found), flush=True)
        for stage, left, true in found:
            ratios[stage.split()[0]].append(left / true)
    print("Estimated over true time left, at the start of each stage:")
    for stage, each in ratios.items():
        print(f"  {stage:10} median {median(each):.2f}, {min(each):.2f} to {max(each):.2f}")
