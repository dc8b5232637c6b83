import itertools
import random

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.designs.design_file import Sharing
from gridloop.runtime.core.membership.relinking import MOST_BYPASSED, Relinker
from support.telemetry import chain, design_for


def test_each_node_finds_its_row_of_the_schur_complement():
    rng, names = random.Random(1), tuple("abcdefgh")
    for _ in range(30):
        design = design_for(chain(names))
        links = tuple({*design.links, *rng.sample([*itertools.combinations(names, 2)], 3)})
        weights = [tuple(rng.uniform(0.1, 3) for _ in links) for _ in range(2)]
        design = replace(design, links=links, sharing=Sharing(*weights, 0.01))
        lost = rng.sample(names, rng.randint(1, 5))
        ends = np.array([[(name == a) - (name == b) for name in names] for a, b in links])
        gone = np.isin(names, lost)
        left = [name for name in names if name not in lost]
        for kind, each in enumerate(weights):
            whole = ends.T * each @ ends
            across = whole[~gone][:, gone]
            reduced = whole[~gone][:, ~gone] - across @ np.linalg.solve(
                whole[gone][:, gone], across.T
            )
            for name, row in zip(left, np.diag(np.diag(reduced)) - reduced, strict=True):
                relinker = Relinker(design, name)
                relinker.update(lost, ())
                found = [relinker.links.get(other, (0, 0))[kind] for other in left]
                assert found == pytest.approx(row, abs=1e-12)


def test_a_node_that_is_heard_again_stays_bypassed_until_it_can_be_used():
    relinker = Relinker(design_for(chain("abc")), "a")
    assert (relinker.update(["b"], []), [*relinker.links]) == (True, ["c"])
    assert (relinker.update([], ["c"]), relinker.bypassed) == (False, ("b",))
    assert (relinker.update([], ["b", "c"]), relinker.links) == (True, {"b": (0.1, 0.1)})


def test_the_search_ends_however_many_nodes_are_silent():
    names = [f"n{k}" for k in range(200)]
    relinker = Relinker(design_for(chain(names)), "n100")
    relinker.update(names, ())
    assert (len(relinker.bypassed), len(relinker.links)) == (MOST_BYPASSED, 2)
    assert relinker.exhausted
