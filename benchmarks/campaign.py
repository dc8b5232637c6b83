"""Seeded random schedules in virtual time: `python benchmarks/campaign.py [FAULTY [HARMLESS]]`."""

import logging
import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.campaign import GRIDS, HARMLESS, SUPPLIES, run_harmless, run_schedule
from support.designs import RING, SIX, SIX_IN_NODE, TRIO, design_from

# Orders concern each node alone, so most schedules go to the grids that cost least to simulate.
MIX = (SIX, SIX_IN_NODE, RING, *[TRIO] * 12, *[SUPPLIES] * 25)
RULES = "false confirmation", "energised after a stop", "command out of limits"


def faulty(count: int) -> int:
    """Print what the schedules of faults did, and return how many broke a rule."""
    totals, wrong = Counter(), []
    for seed in range(count):
        counts, violations = run_schedule(design_from(MIX[seed % len(MIX)]), seed)
        totals += counts
        for violation in violations[:1]:
            print(f"seed {seed}: {violation}", flush=True)
        wrong += {violation[0] for violation in violations}
    print(f"{count:,} schedules, {totals['writes']:,} commands, {totals['trips']:,} trips")
    for action in ("stop", "arm", "reset"):
        print(f"{action}: {totals[action, True]:,} confirmed, {totals[action, False]:,} not")
    for rule in RULES:
        print(f"{rule}: {wrong.count(rule)} schedules", flush=True)
    return len(wrong)


def harmless(count: int) -> int:
    """Print the alarms where there should be none, and return in how many runs."""
    runs, alarmed = Counter(), Counter()
    for seed in range(count):
        kind, design = HARMLESS[seed % len(HARMLESS)], design_from(GRIDS[seed % len(GRIDS)])
        runs[kind] += 1
        if alarms := run_harmless(design, kind, seed):
            alarmed[kind] += 1
            print(f"seed {seed}, {design.grid.name}, {kind}: {alarms[0][:120]}", flush=True)
    for kind, total in runs.items():
        print(f"{kind}: a false alarm or trip in {alarmed[kind]} of {total} runs")
    return alarmed.total()


if __name__ == "__main__":
    logging.disable()  # or every trip is printed
    counts = [*map(int, sys.argv[1:3]), *(300, 40)[len(sys.argv) - 1 :]]
    failures = faulty(counts[0]) + harmless(counts[1])
    print(f"{time.process_time():.0f} CPU seconds")
    sys.exit(bool(failures))
