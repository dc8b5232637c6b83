"""The interaction campaign: every feature with every fault, judged by the plant's true state."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import logging
import sys
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.interactions.judge import WARNED, Violation, play_to_rest, violations
from support.interactions.schedules import Schedule, schedule
from support.interactions.sites import SITES, design_of
from support.interactions.tables import FAULTS, FEATURES

Finding = tuple[Violation, tuple[str, ...]]


def cause_of(whole: Schedule, rule: str) -> tuple[str, ...]:
    """The parts that are left once each is taken out that the violation does not need."""
    for name in reversed(whole.parts):
        fewer = whole.without(name)
        if fewer.parts and any(each.rule == rule for each in violations(fewer)):
            whole = fewer
    return tuple(whole.parts)


def examine(number: int) -> tuple[Finding | None, float]:
    """A schedule's gravest violation with its cause, and the CPU seconds that judging it took."""
    began, played = time.process_time(), schedule(number)
    found = violations(played)
    seconds = time.process_time() - began
    if not found:
        return None, seconds
    gravest = found[0]._replace(text="; ".join(each.text for each in found))
    if gravest.rule == WARNED:
        return (gravest, ("a start on stiff lines",)), seconds
    return (gravest, cause_of(played, gravest.rule)), seconds


def campaign(numbers: list[int], jobs: int | None) -> bool:
    """Print the violations by rule and cause, and return whether there were any."""
    for site in {schedule(number).site for number in numbers}:
        design_of(SITES[site])  # once, for the workers that are forked from this process
    groups, seconds = defaultdict(list), 0.0
    with ProcessPoolExecutor(jobs, initializer=logging.disable) as pool:
        for done, (finding, cost) in enumerate(pool.map(examine, numbers, chunksize=4), 1):
            seconds += cost
            if finding:
                violation, cause = finding
                groups[violation.rule, cause].append((violation, numbers[done - 1]))
            if done % 200 == 0:
                print(f"{done:,} of {len(numbers):,}", file=sys.stderr)
    for (rule, cause), found in sorted(groups.items()):
        print(f"{rule}: {' + '.join(cause)}, in {len(found)}")
        worst = {schedule(number).site: (each, number) for each, number in sorted(found)}
        for site, (violation, number) in worst.items():
            print(f"    {number:5} {site}: {violation.text}")
    warned = sum(len(found) for (rule, _), found in groups.items() if rule == WARNED)
    wrong = sum(map(len, groups.values())) - warned
    print(f"{warned:,} overload a converter in a way that the design warns of.")
    cost = seconds / max(len(numbers), 1)
    print(f"{wrong:,} of {len(numbers):,} schedules break a rule. Each took {cost:.2f} s of CPU.")
    return wrong > 0


def replay(number: int, folder: Path | None) -> bool:
    """Print one schedule and its verdict, and return whether it breaks a rule."""
    logging.disable()  # The log would mix the run with its baselines.
    played = schedule(number)
    print(f"{number}: {' + '.join(played.parts)} on {played.site}")
    for name, part in played.parts.items():
        if part.plant:
            print(f"  {name}: plant = {part.plant}")
    for each in played.events:
        print("  " + ", ".join(f"{key} = {value}" for key, value in each.items()))
    run = play_to_rest(played, folder)
    for note in sorted(run.trips + run.raised, key=lambda note: note.time):
        print(f"  at {note.time:.2f} s {note.text}")
    print(f"  at {run.record.time[-1]:.2f} s the nodes are {run.states}")
    found = violations(played)
    for violation in found:
        print(f"{violation.rule}: {violation.text}")
    print(f"{len(found)} violations")
    return bool(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=150, help="schedules, from number 0")
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    names = [*SITES, *FEATURES, *FAULTS]
    parser.add_argument(
        "--only", nargs="+", default=[], choices=names, metavar="NAME",
        help="of those schedules, only the ones with all these sites, features and faults",
    )  # fmt: skip
    parser.add_argument("--replay", type=int, metavar="NUMBER", help="show this schedule alone")
    parser.add_argument("--out", type=Path, help="a folder for the replay's plant.csv and nodes/")
    given = parser.parse_args()
    if given.replay is not None:
        sys.exit(replay(given.replay, given.out))
    every = {number: schedule(number) for number in range(given.count)}
    chosen = [n for n, each in every.items() if {each.site, *each.parts}.issuperset(given.only)]
    sys.exit(campaign(chosen, given.jobs))
