"""The modular certificate against the exact sampled loop, on seeded random grids.

Each grid's weights are first raised to the very most that the certificate allows. A case is a
subset of the generators, a circuit within the tolerance, command delays, lags, and a repeating
pattern of message ages and held readings. One case of each grid is also run at four times
that gain, to show that it can fail. Usage: python benchmarks/modular_proof.py [GRIDS].
"""

import sys
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gridloop.configs.errors import GridloopError
from gridloop.design import design_grid
from gridloop.design.microgrid.modular import pipeline

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.modular_trials import STABLE, at_the_limit, exact_loop_gain, trial, varied_grid

_CASES = 3

if __name__ == "__main__":
    counts, ratios = Counter(), []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        try:
            # The design's own tests of subsets and weights would take most of the time.
            with patch.object(pipeline, "is_small", return_value=False):
                design = design_grid(varied_grid(seed), method="modular")
        except GridloopError as error:
            counts[f"grids refused: {str(error)[:40]}"] += 1
            continue
        counts["grids designed"] += 1
        most = np.array(at_the_limit(design))
        for case in range(seed * _CASES, (seed + 1) * _CASES):
            proved, restoring = (radius > STABLE for radius in trial(design, case, *most))
            exact = exact_loop_gain(design, case, np.geomspace(1e-4, np.pi, 150))
            ratios.append(exact / design.verification.sharing_loop_gain)
            counts["cases"] += 1
            counts["unstable, of what is proved"] += proved
            counts["unstable with restoration"] += restoring
            if proved or restoring:
                print(f"grid {seed}, case {case}: unstable", flush=True)
        counts["cases at 4 times the gain"] += 1
        counts["unstable at 4 times the gain"] += trial(design, seed, *(4 * most)).proved > STABLE
    for label, count in counts.items():
        print(f"{count:6}  {label}")
    print(f"Exact loop gain over its bound: median {np.median(ratios):.2f}, most {max(ratios):.2f}")
