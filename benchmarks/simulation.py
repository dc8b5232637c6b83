"""How much faster than real time six-dg runs in one process and in lock-step."""

import time
from statistics import median

from gridloop.configs import load_grid
from gridloop.design import design_grid
from gridloop.testbed import Testbed


def speed(bed: Testbed, seconds: float) -> float:
    bed.inject("load", dg="dg4", add_current=1.0)
    began = time.perf_counter()
    bed.run(seconds)
    return seconds / (time.perf_counter() - began)


if __name__ == "__main__":
    grid = load_grid("six-dg")
    design = design_grid(grid)
    with Testbed(grid, design) as memory, Testbed(grid, design, mode="lockstep") as processes:
        rounds = [(speed(memory, 60), speed(processes, 10)) for _ in range(5)]
    for name, speeds in zip(
        ("In one process", "In lock-step"), zip(*rounds, strict=True), strict=True
    ):
        print(f"{name:15} {median(speeds):5.0f} × real time")
