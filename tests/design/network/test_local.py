from dataclasses import replace

import control
import numpy as np
import pytest

from gridloop.configs.errors import InputError
from gridloop.design.network import (
    NoDesign,
    Subsystem,
    SupplyRate,
    design_feedback,
    design_global,
    design_local,
    if_ofp,
    l2_gain,
    local_margin,
    passive,
    search_theta,
    sector,
)
from support.networks import MASS, random_system, true_gain, worst_shortfall


def shortfall(system, design):
    loop, storage = system.a + system.b @ design.gain, np.linalg.inv(design.p)
    return worst_shortfall(loop, np.eye(len(loop)), system.c, system.dt, storage, design.supply)


def unstable(seed, dt):
    system = random_system(seed, 3, 2, 3, dt, stable=False)
    return Subsystem(system.A, system.B, dt=dt)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(
    "supply",
    [
        l2_gain(20),
        if_ofp(-20, 0.05),
        if_ofp(rho=0.1),
        if_ofp(nu=-20),
        sector(-30, 20),
        SupplyRate(np.diag([200.0, 300, 400]), np.triu(np.ones((3, 3))), -np.diag([0.5, 1, 2])),
    ],
)
def test_feedback_gives_the_supply_rate(supply, dt):
    system = unstable(0, dt)
    design = design_feedback(system, supply)
    assert local_margin(system, design) > 0
    assert shortfall(system, design) < 0


@pytest.mark.parametrize("dt", [0, 1])
def test_an_optimised_l2_gain_is_tight(dt):
    system = random_system(2, 4, 1, 2, dt, stable=False)
    design = design_feedback(system, l2_gain(), gain_price=1e-5)
    exact = true_gain(system.A + system.B @ design.gain, np.eye(4), system.C, dt)
    assert exact < design.supply.gamma < 1.05 * exact


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(
    "options",
    [
        {"nu_max": 10.0},
        {},
        {"theta": 1.0},
        {"cross": 0.0, "nu_max": 9.0},
        {"performance": if_ofp()},
    ],
)
def test_every_form_of_prop_5_is_dissipative(options, dt):
    system = unstable(1, dt)
    design = design_local(system, **options)
    assert design.supply.x22 < 0 < design.supply.x11 <= options.get("nu_max", np.inf)
    assert shortfall(system, design) < 0


def test_rho_of_a_first_order_lag_has_a_closed_form():
    # For x' = −2x + w the best storage gives ρ = 2 + 4·|ν|.
    design = design_local(Subsystem(-2, 1), nu_max=0.25, gain_bound=0)
    assert design.supply.rho == pytest.approx(3, 1e-3)
    assert not design.gain.any()


@pytest.mark.parametrize("rate", [1e-5, 1e6])
def test_the_unit_of_time_does_not_matter(rate):
    plain = design_local(MASS, nu_max=0.3)
    scaled = design_local(Subsystem(rate * MASS.a, rate * MASS.b), nu_max=0.3 / rate)
    assert scaled.supply.rho / rate == pytest.approx(plain.supply.rho, 1e-3)
    assert scaled.gain == pytest.approx(plain.gain, 1e-2)


def test_a_bound_or_a_price_trades_rho_for_a_smaller_gain():
    free = design_local(MASS, nu_max=1.0)
    bounded, priced = (
        design_local(MASS, nu_max=1.0, gain_bound=0.5),
        design_local(MASS, nu_max=1.0, gain_price=0.1),
    )
    none = design_local(MASS, nu_max=1.0, gain_bound=0)
    assert (
        np.linalg.norm(bounded.gain)
        <= 0.5
        < np.linalg.norm(priced.gain)
        < np.linalg.norm(free.gain)
    )
    assert none.supply.rho < bounded.supply.rho < free.supply.rho


def test_theta_fixes_the_product_of_the_indices():
    supply = design_local(MASS, theta=4.0).supply
    assert -supply.nu * supply.rho == pytest.approx(0.5 / 4, 1e-4)


def test_the_search_over_theta_beats_fixed_values_and_the_relaxation():
    def gamma(design):
        return design_global([MASS], [design]).supply.gamma

    others = [design_local(MASS, theta=theta) for theta in (None, 0.7, 5.0)]
    assert gamma(search_theta(MASS)) < min(map(gamma, others))


def test_discrete_time_needs_nu_above_a_half():
    system = control.c2d(control.ss(MASS.a, MASS.b, MASS.c, 0), 0.1)
    assert design_local(system, nu_max=0.8).supply.rho > 0
    with pytest.raises(NoDesign, match="above 1/2"):
        design_local(system, nu_max=0.45)


def test_an_unstabilisable_subsystem_has_no_design():
    system = Subsystem(np.diag([1.0, -1.0]), [0, 1])
    for call in (
        lambda: design_local(system, nu_max=1.0),
        lambda: design_feedback(system, l2_gain()),
    ):
        with pytest.raises(NoDesign):
            call()


def test_the_check_catches_an_edit():
    design = design_local(MASS, nu_max=0.3)
    for edit in (
        {"gain": -design.gain},
        {"p": -design.p},
        {"supply": if_ofp(-0.3, 0.31)},
        {"supply": if_ofp(-0.3, -1)},
    ):
        assert local_margin(MASS, replace(design, **edit)) < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design_feedback(MASS, passive()), "x11 > 0 and x22 < 0"),
        (lambda: design_local(MASS, nu_max=-1.0), "positive"),
        (lambda: design_local(MASS, gain_bound=np.nan), "finite"),
        (lambda: design_local(Subsystem(-1, 1, 1, 1)), "d = 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
