"""The local stage without cvxpy, against the same LMIs through cvxpy."""

import numpy as np
import pytest

from gridloop.design.network import Subsystem, design_feedback, design_local, l2_gain, local
from gridloop.design.network.solver import Program

MASS = Subsystem([[0, 1], [-1, -1]], b=[0, 1], e=[0, 1])
SAMPLED = Subsystem([[0.9, 0.2], [-0.2, 0.8]], b=np.eye(2), dt=1)
DESIGNS = {
    "bounded": lambda: design_local(MASS, nu_max=0.3, gain_bound=2),
    "look-ahead": lambda: design_local(SAMPLED, theta=0.5),
    "feedback": lambda: design_feedback(SAMPLED, l2_gain()),
}


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_both_kinds_of_program_find_the_same_design(design, monkeypatch):
    direct = design()
    monkeypatch.setattr(local, "SmallProgram", Program)
    compiled = design()
    for name in "x11", "x22":
        assert getattr(direct.supply, name) == pytest.approx(getattr(compiled.supply, name), 1e-5)
    assert direct.gain == pytest.approx(compiled.gain, abs=1e-4)
    assert direct.p == pytest.approx(compiled.p, abs=1e-4)
