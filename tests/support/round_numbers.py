"""A grid of round numbers, with a design written by hand, so that tests can state exact values.

The default limits of `a` are then: commands from 80 to 120 V and 10 V a tick, trips below 60 V,
above 125 V and above 25 A, after 0.25 s, 1 s for an overload, and 1.25 s for a lost device.
"""

from msgspec.structs import replace

from gridloop.configs.designs.design_file import Certificate, Design, Equilibrium, Sharing
from gridloop.runtime.core.plan import Plan
from support.designs import grid_from

PERIOD = 0.125
FILTER = "filter = { resistance = 0.5, inductance = 0.001, capacitance = 0.001 }"
SUPPLY = (
    "supply = { resistance = 0.5, time_constant = 0.01, capacitance = 0.001, current_limit = 12 }"
)
GRID = f"""
name = "round"
[grid]
voltage = 100.0
[control]
period = {PERIOD}
soft_start = 1.0
local_loop = "converter"
[[dg]]
name = "a"
rated_current = 10.0
{FILTER}
[[dg]]
name = "b"
rated_current = 20.0
{FILTER}
[[dg]]
name = "c"
rated_current = 40.0
{FILTER}
[[line]]
between = ["a", "b"]
resistance = 10.0
[[line]]
between = ["b", "c"]
resistance = 20.0
"""


def round_design(text=GRID, **changes):
    """`a` is linked to `b` with a weight of 1, and to `c` with 3. It rests at 100 V and 5 A."""
    grid = grid_from(text)
    volts = dict.fromkeys(grid.names, 100.0)
    design = Design(
        format=1,
        grid=grid,
        equilibrium=Equilibrium(0.5, volts, volts),
        gain={"a": {"a": (-0.25, -0.5)}},
        links=(("a", "b"), ("a", "c")),
        sharing=Sharing((1.0, 3.0), (0.1, 0.1), 0.01),
        certificate=Certificate(1.0, "continuous", (1.0,) * 6, 1e-3),
    )
    return replace(design, **changes)


def round_plan(text=GRID, **changes):
    design = round_design(text, **changes)
    return Plan(design.grid, "a", design)


LIMITS = grid_from(GRID).limits_of(grid_from(GRID).generator("a"))
