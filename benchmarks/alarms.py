"""How long a cold start takes, and what nodes do about devices that are slower than declared.

All in virtual time. Usage: python benchmarks/alarms.py [SEEDS].
"""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from gridloop.configs.shipped import shipped
from support.designs import design_from
from support.starts_and_alarms import cold_start, quick_supplies, run_undeclared

SHIPPED = "six-dg", "ring-230v", "bench-supplies"
CASES = (0.2, 0.6, 0.2), (0.2, 1.0, 0.0), (0.2, 0.0, 1.0), (0.2, 1.0, 1.0), (0.5, 0.6, 0.2)
"""The design's `max_age`, and the supplies' true refresh and response time."""


def cold_starts() -> None:
    for text in (quick_supplies(), *(shipped("grids")[name].read_text() for name in SHIPPED)):
        design = design_from(text)
        took, grid = cold_start(design), design.grid
        print(f"{grid.name}: a cold start takes {took:.2f} s; soft_start is {grid.soft_start:g} s")


def undeclared(seeds: int) -> None:
    for max_age, refresh, lag in CASES:
        runs = [run_undeclared(refresh, lag, seed, max_age) for seed in range(seeds)]
        print(
            f"max_age {max_age:g} s, refresh {refresh:g} s, lag {lag:g} s: of {seeds} runs "
            f"{sum(bool(run.alarms) for run in runs)} raise an alarm and "
            f"{sum(bool(run.trips) for run in runs)} trip; all within 3 points after "
            f"{max(run.calm_after for run in runs):.1f} s, and within "
            f"{max(run.late_spread for run in runs):.2f} from 40 s on",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable()  # or every alarm is printed
    cold_starts()
    undeclared(int(sys.argv[1]) if sys.argv[1:] else 20)
