"""Settling after a load step on 20 generators: gridloop's sharing layer against the plain one.

Both get the same grid, local gains, max_age and number of links, and both are certified for that
age. Times are simulated with the nodes' own law: ticks out of phase, messages 0 to 2 ticks old,
and the worst of five buses taking half its rated current as a new load, or less where weak lines
couldn't share that within the voltage limit.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
from pathlib import Path
from statistics import geometric_mean

from msgspec.structs import replace

from gridloop.design import design_grid
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.design.microgrid.pipeline import named

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.closed_loop import Run, shareable_step, simulate
from support.plain_sharing import dense_design, plain_law
from support.random_grids import parsed_grid

GENERATORS, PERIOD, SEEDS = 20, 0.01, range(4)
SECONDS = 20


def settling(runs: list[Run]) -> tuple[float, float]:
    """Seconds until the shares stay within 1 point, and within 0.1."""
    return max(run.settled(1) for run in runs), max(run.settled(0.1) for run in runs)


def main() -> None:
    print(f"{GENERATORS} generators at {PERIOD * 1e3:g} ms; seconds to 1 point and to 0.1 point")
    print("seed  local loop  links      plain         gridloop       ratio")
    ratios = []
    for seed in SEEDS:
        grid = parsed_grid(seed, GENERATORS, ("node", "converter")[seed % 2], PERIOD)
        plant = law_of(design_grid(grid)).plant
        links, weights = dense_design(plant, 0.7)
        ours = design_grid(grid, links=len(links))
        plain = replace(
            ours, links=named(grid, links), sharing=plain_law(plant, links, weights).sharing
        )
        steps = {each.name: shareable_step(ours, each, SECONDS, 0) for each in grid.generators[::4]}
        fast = settling([run for _, run in steps.values()])
        loads = [{name: amperes} for name, (amperes, _) in steps.items()]
        slow = settling([simulate(plain, load, SECONDS, seed=0) for load in loads])
        ratios.append((fast[0] / slow[0], fast[1] / slow[1]))
        figures = "   ".join(f"{one:5.2f} {other:5.2f}" for one, other in (slow, fast, ratios[-1]))
        print(f"{seed:4}  {grid.control.local_loop:10}  {len(links):5}   {figures}", flush=True)
    coarse, fine = map(geometric_mean, zip(*ratios, strict=True))
    print(f"geometric mean of the ratios: {coarse:.2f} and {fine:.2f} (target: at most 0.5)")
    print(f"A time of {SECONDS} s is the end of the simulation, so its ratio is an upper bound.")


if __name__ == "__main__":
    main()
