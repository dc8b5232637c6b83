"""`--method paper`, and what the summary says of who chose the gain."""

import numpy as np
import pytest

from gridloop.configs import load_grid
from gridloop.configs.errors import GridloopError
from gridloop.design import design_grid, summarize, verify_design
from gridloop.design.microgrid.checks.certificate import CertificateFrame
from gridloop.design.microgrid.local_gain.lmi_certificate import nu_limits
from gridloop.design.microgrid.model.grid_model import model_in
from gridloop.design.network import closed_loop, design_global, design_local
from support.designs import TRIO, design_from, grid_from


def test_the_deployed_gains_are_those_of_the_two_propositions():
    design = design_grid(grid_from(TRIO), method="paper")
    assert all(check.passed for check in verify_design(design))
    assert "Props. 5 and 4, unchanged" in "".join(summarize(design))

    model = model_in(design)
    frame = CertificateFrame.of_certificate(model, design.certificate)
    systems = frame.subsystems()
    limits = next(nu_limits(frame))
    stages = [design_local(each, nu_max=limit) for each, limit in zip(systems, limits, strict=True)]
    prices = np.where(np.eye(3), 0, np.inf)
    whole = design_global(systems, stages, coupling=frame.coupling(), link_price=prices)
    expected = np.linalg.eigvals(closed_loop(systems, stages, whole, frame.coupling()))
    gain = np.array([[design.gain[i].get(j, (0, 0)) for j in "abc"] for i in "abc"]).reshape(3, 6)
    poles = np.linalg.eigvals(model.design_dynamics.closed(gain).a) * frame.time_unit
    assert np.sort_complex(poles) == pytest.approx(np.sort_complex(expected), rel=0.02)


def test_the_default_says_that_a_rule_chose_its_gain():
    design = design_from(TRIO)
    assert "closed-form damping rule; the LMIs certify it" in "".join(summarize(design))
    # a: the damping of 0.7 would need 1.71 Ω, and the droop limit allows 1.5·0.15·48/20.
    assert design.local_gain("a") == pytest.approx((-0.5, 0.2 - 0.54))


def test_a_grid_that_the_propositions_do_not_cover_is_refused():
    with pytest.raises(GridloopError, match="share a bus"):
        design_grid(load_grid("common-bus"), method="paper")
