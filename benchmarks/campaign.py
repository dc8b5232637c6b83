"""Seeded random schedules in virtual time: `python benchmarks/campaign.py [FAULTY [HARMLESS]]`."""

import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.campaign import (
    COMMON_BUS,
    GRIDS,
    HARMLESS,
    SUPPLIES,
    Result,
    run_harmless,
    run_schedule,
)
from support.designs import RING, SIX, SIX_IN_NODE, TRIO, design_from

T = TypeVar("T")

# Orders concern each node alone, so most schedules go to the grids that cost least to simulate.
MIX = (SIX, SIX_IN_NODE, RING, COMMON_BUS, *[TRIO] * 11, *[SUPPLIES] * 25)
RULES = "false confirmation", "energised after a stop", "command out of limits"


def for_each_seed(work: Callable[[int], T], count: int) -> Iterator[tuple[int, T]]:
    """Each seed with its result, worked out on all cores. Trips are not logged."""
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        for seed, result in enumerate(pool.map(work, range(count), chunksize=10)):
            yield seed, result
            if seed % 500 == 499:
                print(f"{seed + 1:,} of {count:,}", file=sys.stderr)


def one_faulty(seed: int) -> Result:
    """The counts and the broken rules of one schedule."""
    return run_schedule(design_from(MIX[seed % len(MIX)]), seed)


def one_harmless(seed: int) -> tuple[str, str, list[str]]:
    """The kind of run, the grid's name, and any alarms."""
    number, kind = divmod(seed, len(HARMLESS))
    design = design_from(GRIDS[number % len(GRIDS)])
    return HARMLESS[kind], design.grid.name, run_harmless(design, HARMLESS[kind], seed)


def faulty(count: int) -> int:
    """Print what the schedules of faults did, and return how many broke a rule."""
    totals, wrong = Counter(), []
    for seed, (counts, violations) in for_each_seed(one_faulty, count):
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
    for seed, (kind, name, alarms) in for_each_seed(one_harmless, count):
        runs[kind] += 1
        if alarms:
            alarmed[kind] += 1
            print(f"seed {seed}, {name}, {kind}: {alarms[0][:120]}", flush=True)
    for kind, total in runs.items():
        print(f"{kind}: a false alarm or trip in {alarmed[kind]} of {total} runs")
    return alarmed.total()


if __name__ == "__main__":
    counts = [*map(int, sys.argv[1:3]), *(300, 48)[len(sys.argv) - 1 :]]
    for text in GRIDS:
        design_from(text)  # once, for the workers that are forked from this process
    sys.exit(bool(faulty(counts[0]) + harmless(counts[1])))
