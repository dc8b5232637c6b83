"""How the design scales: 100 generators whole, and 30 against the dense formulation of the links.

Times are CPU seconds on one thread, so a busy machine hardly changes them.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import resource
import sys
import time
from pathlib import Path

from gridloop.design import design_grid
from gridloop.design.microgrid.checks.settling import settling, step_response
from gridloop.design.microgrid.local_gain.choice import design_feedback
from gridloop.design.microgrid.model.grid_model import model_of
from gridloop.design.microgrid.model.sampled_plant import SampledPlant
from gridloop.design.microgrid.progress import quiet
from gridloop.design.microgrid.sharing.link_count import SharingDesigner

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.plain_sharing import dense_design, solve, speed
from support.random_grids import parsed_grid


def whole_design(count: int) -> None:
    start = time.process_time()
    design = design_grid(parsed_grid(0, count, "converter"))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{count} generators: verified in {seconds:.0f} s and {peak:.0f} MB with "
        f"{len(design.links)} links (target: 120 s, 2000 MB)",
        flush=True,
    )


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
    whole_design(100)
    for seed in range(2):
        against_dense(30, seed)
