"""How often the message-age certificate holds on plants that the verification did not sample.

Seeded random grids are designed with a tolerance of 0.1 and with none. Each design is then checked
on plants whose filters, loads and lines are all at random ends of that tolerance.
Usage: python benchmarks/tolerance.py [GRIDS].
"""

import sys
from collections import Counter
from pathlib import Path

from msgspec.structs import replace

from gridloop.design import design_grid, verify_design

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.random_grids import off_the_file, parsed_grid

_PLANTS = 10

if __name__ == "__main__":
    grids, passed = int(sys.argv[1]) if sys.argv[1:] else 20, Counter()
    slowing = []
    for seed in range(grids):
        exact = parsed_grid(seed, 2 + seed % 5)
        tolerant = replace(exact, control=replace(exact.control, tolerance=0.1))
        designs = {0.0: design_grid(exact), 0.1: design_grid(tolerant)}
        times = [design.verification.settling_time for design in designs.values()]
        slowing.append(times[1] / times[0])
        for plant in range(_PLANTS):
            truth = replace(off_the_file(tolerant, plant), control=exact.control)
            for tolerance, design in designs.items():
                checks = verify_design(replace(design, grid=truth))
                passed.update((tolerance, check.name) for check in checks if check.passed)
    for tolerance in (0.0, 0.1):
        print(
            f"tolerance {tolerance}: of {grids * _PLANTS} plants, "
            f"{passed[tolerance, 'sampled loop']} are stable and "
            f"{passed[tolerance, 'message age']} keep the message-age certificate"
        )
    print(f"The tolerance makes settling {sorted(slowing)[grids // 2]:.2f} times as long (median).")
