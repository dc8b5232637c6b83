"""Tests sharing and voltage restoration together on the subsets of a small grid."""

import itertools
import math

from ....configs.designs.design_file import Design
from ....configs.parsing.schema import listed
from ..checks.single_loss import is_stable
from ..checks.verification import Check
from ..model.closed_loop import law_of

_EFFORT = 16_000
"""Subsets times the square of the generators: a second or two, and all subsets of 8 generators."""


def most_losses(count: int) -> int:
    """Every set of up to this many losses is tested. Two generators are always left."""
    sets = itertools.accumulate(math.comb(count, size) for size in range(1, count - 1))
    return min(max(sum(each * count**2 <= _EFFORT for each in sets), 1), count - 2)


def tested_subsets(count: int) -> str:
    """Which subsets of `count` generators are tested, in words."""
    most = most_losses(count)
    if most == count - 2:
        return "every subset of two or more"
    return "any one loss" if most == 1 else f"any {most} losses or fewer"


def subsets_check(design: Design) -> Check:
    """On the sampled loop, with the lost converters off and the links healed round their nodes."""
    law, names = law_of(design), design.grid.names
    for size in range(1, most_losses(len(names)) + 1):
        for lost in itertools.combinations(range(len(names)), size):
            if not is_stable(law.after_loss(*lost).on(law.plant.switched_off(*lost))):
                detail = f"restoration is unstable without {listed(names[k] for k in lost)}"
                return Check("subsets", False, detail)
    return Check("subsets", True, f"restoration is stable for {tested_subsets(len(names))}")
