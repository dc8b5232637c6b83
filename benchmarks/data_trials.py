"""Are designs from data ever violated by the true plant, or by a model on the edge of the set?

Usage: python benchmarks/data_trials.py [TRIALS]. It needs the test dependencies.
"""

import sys
import tempfile
from pathlib import Path

from msgspec.structs import replace

from gridloop.configs.microgrid.grid import Control, load_grid
from gridloop.design import design_grid
from gridloop.design.microgrid.from_data.pipeline import design_from_data

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.data_trials import chain_trial, fast_trial, slow_trial
from support.recordings import blind, record, save

TRIALS = {"four masses": chain_trial, "fast captures": fast_trial, "whole grid": slow_trial}


def violations(count: int) -> int:
    """Print each family's counts, and its largest true gain as a part of γ."""
    print("family          trials  designs  bound held  violated  truth/γ  edge/γ")
    total = 0
    for name, trial in TRIALS.items():
        designs = list(filter(None, map(trial, range(count))))
        violated = sum(max(each.truth, each.edge) > 1 for each in designs)
        total += violated
        print(
            f"{name:<15} {count:>6} {len(designs):>8} "
            f"{sum(each.bound_holds for each in designs):>11} {violated:>9} "
            f"{max((each.truth for each in designs), default=0):>8.2f} "
            f"{max((each.edge for each in designs), default=0):>7.2f}",
            flush=True,
        )
    return total


def convergence() -> None:
    """Print γ from fast captures beside the model-based one, as the noise shrinks."""
    grid = replace(load_grid("six-dg"), control=Control(period=1e-4))
    exact = design_grid(grid).certificate.gamma
    print(f"\nsix-dg at 0.1 ms: γ is {exact:.1f} from the model, and from 1,000 rows of ±2 V")
    for noise in (1e-2, 3e-3, 1e-3, 1e-4):
        with tempfile.TemporaryDirectory() as folder:
            records = save(record(grid, 1e-4, 1000, 2.0, noise=noise), Path(folder))
            gamma = design_from_data(blind(grid), records).certificate.gamma
        print(f"  sensor noise ±{noise:g}: {gamma:.1f} ({gamma / exact - 1:+.1%})", flush=True)


if __name__ == "__main__":
    violated = violations(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
    convergence()
    sys.exit(bool(violated))
