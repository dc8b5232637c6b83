"""The sparse simulation of a large grid, against the exact loop of a small one."""

import numpy as np
import pytest

from gridloop.design.microgrid.checks import settling
from gridloop.design.microgrid.model import closed_loop
from gridloop.design.microgrid.model.laws import consensus
from gridloop.design.microgrid.modular.simulation import simulated_response
from gridloop.design.microgrid.modular.verification import own_gains
from support.designs import designed


def test_it_follows_the_exact_loop_once_the_ringing_is_over(monkeypatch):
    design = designed("six-dg", "modular")
    law = closed_loop.law_of(design)
    monkeypatch.setattr(settling, "_COMMAND_DELAY", 1.0)
    exact = settling.step_response(law)
    monkeypatch.setattr(consensus, "_MOST_DENSE", 0)
    simulated = simulated_response(design, law.plant.model, own_gains(design), 200)
    compared = (exact.time > 0.2) & (exact.time < 4)
    for found, wanted in zip(simulated[1:], exact[1:], strict=True):
        found = np.interp(exact.time[compared], simulated.time, found)
        assert found == pytest.approx(wanted[compared], rel=0.05)
