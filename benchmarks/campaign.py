"""Seeded random fault schedules in virtual time: `python benchmarks/campaign.py [COUNT]`."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.campaign import run_schedule
from support.designs import RING, SIX, SIX_IN_NODE, design_from


def main(count: int) -> int:
    logging.disable()  # or every trip is printed
    designs = [design_from(text) for text in (SIX, SIX_IN_NODE, RING)]
    results = [run_schedule(designs[seed % len(designs)], seed) for seed in range(count)]
    wrong = [(seed, each) for seed, (_, _, found) in enumerate(results) for each in found]
    print(
        f"{count} schedules, {sum(result[0] for result in results):,} commands, "
        f"{sum(result[1] for result in results)} trips, {len(wrong)} commands out of limits"
    )
    for seed, violation in wrong[:10]:
        print(f"seed {seed}: {violation}")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 300))
