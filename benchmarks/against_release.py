"""CPU time against an earlier commit, as ratios within one run.

`python benchmarks/against_release.py [COMMIT] [simulation] [tick]`; the latest release by default.
In `tick`, three nodes of each version share one grid and then change places, so both meet the
same machine. Needs Linux, Git and Mosquitto.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
from loops.trial import GRIDLOOP, trial

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "57394ee"
_SIMULATE = """
import sys, time
from gridloop.configs import load_design
from gridloop.testbed import Testbed
design = load_design(sys.argv[1])
with Testbed(design.grid, design) as bed:
    for step, _ in enumerate(sys.stdin):
        bed.inject("load", dg="dg4", add_current=(-1.0) ** step)
        began = time.process_time()
        bed.run_until(bed.time + 10.0)
        print(time.process_time() - began, flush=True)
"""


def simulation(old: Path, rounds: int = 30) -> None:
    """Two processes take turns to play 10 s of six-dg, each time with a load step."""
    design = old.parent / "six-dg.json"
    command = [sys.executable, "-m", "gridloop", "design", "six-dg", "-o", design]
    subprocess.run(command, env=_with(old), check=True, stdout=subprocess.DEVNULL)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command, seconds = [sys.executable, "-c", _SIMULATE, design], []
    with (
        subprocess.Popen(command, env=_with(old), **pipes) as before,
        subprocess.Popen(command, env=_with(None), **pipes) as now,
    ):
        for _ in range(rounds):
            for child in before, now:
                child.stdin.write("\n")
                seconds.append(float(child.stdout.readline()))
    _show("In one process", np.reshape(seconds, (-1, 2)) / (6 * 500))


def tick(old: Path, rounds: int = 4) -> None:
    """Six nodes at 20 ms."""
    pairs, missed = [], []
    for _ in range(rounds):
        first, second = (
            trial(GRIDLOOP, 6, 0.02, 6, each * 3) for each in ([old, None], [None, old])
        )
        one, other = first.cpu_by_node, second.cpu_by_node
        pairs.append([np.mean([one[::2], other[1::2]]), np.mean([one[1::2], other[::2]])])
        missed += first.missed, second.missed
    _show("In real time", np.array(pairs))
    print(f"Side by side, {1 - median(missed):.1%} of all ticks were made and sharing.")


def _with(package: Path | None) -> dict[str, str]:
    path = {"PYTHONPATH": str(package.parent)} if package else {}
    return os.environ | path | {"OPENBLAS_NUM_THREADS": "1"}


def _show(what: str, pairs: np.ndarray) -> None:
    (before, now), ratios = 1e6 * np.median(pairs, axis=0), pairs[:, 1] / pairs[:, 0]
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    print(
        f"{what}: {now:.0f} µs for a node's tick against {before:.0f}, a ratio of {middle:.2f} "
        f"(quartiles {low:.2f} and {high:.2f})"
    )


if __name__ == "__main__":
    parts = [part for part in (simulation, tick) if part.__name__ in sys.argv] or [simulation, tick]
    commit = next((each for each in sys.argv[1:] if each not in ("simulation", "tick")), RELEASE)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", "--prefix=gridloop/", commit], cwd=ROOT
        )
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        for part in parts:
            part(Path(folder, "gridloop"))
