"""How the default design scales.

`release` times `gridloop design` on grids of 60 and of 100 generators, against commit f40874e,
which it takes from git. The target is half the time, and no slower settling. `dense` compares the
choice of links for 30 generators with their dense formulation, in CPU seconds. `release` judges the
time that a user waits, so run it on an idle machine.
Usage: python benchmarks/design_scale.py [release [GENERATORS [SEED ...]] | dense].
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from gridloop.design.microgrid.checks.settling import settling, step_response
from gridloop.design.microgrid.local_gain.choice import design_feedback
from gridloop.design.microgrid.model.grid_model import model_of
from gridloop.design.microgrid.model.sampled_plant import SampledPlant
from gridloop.design.microgrid.progress import quiet
from gridloop.design.microgrid.sharing.link_count import SharingDesigner

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.plain_sharing import dense_design, solve, speed
from support.random_grids import parsed_grid, random_grid

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "f40874e"
SIZES, SEEDS = (60, 100), (0, 5, 6)
TIME_RATIO = 0.5
ROUNDS = 2
"""Each side's quickest run counts, since a shared machine only ever adds time."""
ROUNDING = 1.001
"""Settling times that differ by less than this factor are the same."""
SETTLING = "settling_time", "fine_settling_time", "voltage_settling_time"


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    links: int
    settling: tuple[float, ...]

    def __str__(self) -> str:
        times = ", ".join(f"{each:.3f}" for each in self.settling)
        cost = f"{self.seconds:6.1f} s ({self.cpu_seconds:5.1f} s of CPU) {self.megabytes:4.0f} MB"
        return f"{cost} {self.links:4} links, settles in {times} s"


def designed(code: Path, grid: Path) -> Run:
    """Runs the command of the package `gridloop` in the folder `code`, in a process of its own."""
    out = grid.with_suffix(".json")
    command = [sys.executable, "-P", "-m", "gridloop", "design", str(grid), "-o", str(out)]
    with tempfile.TemporaryFile("w+") as log:
        environment = os.environ | {"PYTHONPATH": str(code)}
        start = time.monotonic()
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - start
        if status:
            log.seek(0)
            sys.exit(f"The design with {code.name}'s code failed:\n{log.read()}")
    design = json.loads(out.read_text())
    settling = tuple(design["verification"][key] for key in SETTLING)
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Run(seconds, cpu_seconds, usage.ru_maxrss / 1024, len(design["links"]), settling)


def against_release(sizes: Sequence[int], seeds: Sequence[int]) -> bool:
    """Whether every grid meets the target. Odd seeds have their local gain in the node."""
    print("Settling is of the shares to 1 point and to 0.1 point, and of the mean voltage.")
    verdicts = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release, today, grid = folder / "release", folder / "today", folder / "grid.toml"
        (release / "gridloop").mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=release / "gridloop", check=True)
        today.mkdir()
        (today / "gridloop").symlink_to(ROOT)
        # A first small design compiles the modules, so that neither side is timed doing that.
        grid.write_text(random_grid(0, 2))
        for code in release, today:
            designed(code, grid)
        for count, seed in ((count, seed) for count in sizes for seed in seeds):
            local_loop = ("converter", "node")[seed % 2]
            grid.write_text(random_grid(seed, count, local_loop))
            rounds = [[designed(code, grid) for code in (release, today)] for _ in range(ROUNDS)]
            old, new = map(min, zip(*rounds, strict=True))
            ratio = new.seconds / old.seconds
            as_soon = all(
                a <= ROUNDING * b for a, b in zip(new.settling, old.settling, strict=True)
            )
            verdicts.append(ratio <= TIME_RATIO and as_soon)
            print(
                f"{count} generators, seed {seed}, local gain in the {local_loop}\n"
                f"  {RELEASE} {old}\n  today   {new}\n  time ratio {ratio:.2f} "
                f"({new.cpu_seconds / old.cpu_seconds:.2f} in CPU), settling "
                f"{'no slower' if as_soon else 'slower'}: {'met' if verdicts[-1] else 'MISSED'}",
                flush=True,
            )
    print(f"{sum(verdicts)} of {len(verdicts)} grids met the target.")
    return all(verdicts)


def against_dense(count: int, seed: int) -> None:
    """Both sets of links and share weights get the same search for θ's, and the same tuning.

    α is the slowest mode's rate as a part of the fastest one's: what the dense form maximises.
    """
    model = model_of(parsed_grid(seed, count, ("node", "converter")[seed % 2]))
    plant = SampledPlant(model, design_feedback(model, quiet).gain)
    start = time.process_time()
    links, weights = dense_design(plant, 0.7)
    middle = time.process_time()
    designer = SharingDesigner(plant, quiet)
    ours = designer.graph(len(links))
    slow, fast = middle - start, time.process_time() - middle

    layer = designer.search.layers[0]
    dense = designer.search.weighted(links)._replace(share=layer.normalised(links, weights))
    print(f"{count} generators, seed {seed}, {len(links)} links: {slow / fast:.0f} times faster")
    for name, graph, seconds in (("dense", dense, slow), ("gridloop", ours, fast)):
        tuned = designer.tuner.best(graph, designer.search.slowness(graph))
        coarse, fine, _ = settling(step_response(tuned.law))
        used = speed(plant, graph.links, graph.share)
        allowed = speed(plant, graph.links, solve(plant, graph.links)[0])
        print(
            f"  {name:9}{seconds:6.1f} s   α {used:.3f} (these links allow {allowed:.3f})   "
            f"shares within 1 point in {coarse:.2f} s, 0.1 point in {fine:.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    part, *numbers = sys.argv[1:] or ["all"]
    if part not in ("all", "release", "dense"):
        sys.exit(__doc__)
    given = [*map(int, numbers)]
    met = part == "dense" or against_release(given[:1] or SIZES, given[1:] or SEEDS)
    for seed in range(0 if part == "release" else 2):
        against_dense(30, seed)
    sys.exit(not met)
