import control
import numpy as np
import pytest

from gridloop.configs.errors import InputError
from gridloop.design.network import (
    Dissipativity,
    NoDesign,
    Subsystem,
    SupplyRate,
    analyse,
    analysis_margin,
    if_ofp,
    l2_gain,
    passive,
    sector,
)
from support.networks import random_system, true_gain, worst_shortfall


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_the_least_l2_gain_is_the_h_infinity_norm(seed, dt):
    system = random_system(seed, 2 + seed, 2, 3, dt, direct=seed % 2)
    a, b, c, d = control.ssdata(system)
    result = analyse(system, l2_gain())
    exact = true_gain(a, b, c, dt, d)
    assert exact < result.supply.gamma < 1.01 * exact
    assert worst_shortfall(a, b, c, dt, result.storage, result.supply, d) < 0
    with pytest.raises(NoDesign):
        analyse(system, l2_gain(0.99 * exact))


@pytest.mark.parametrize(("rate", "unit", "gain"), [(1e6, 1e4, 1), (1e-4, 1, 1e5), (1, 1e-5, 1e-5)])
def test_units_do_not_matter(rate, unit, gain):
    a, b, c, _ = control.ssdata(random_system(1, 3, 1, 1, 0))
    scale = np.array([1, unit, 1 / unit])
    scaled = Subsystem(
        rate * a * scale[:, None] / scale, rate * b * scale[:, None], gain * c / scale
    )
    assert analyse(scaled, l2_gain()).supply.gamma == pytest.approx(
        gain * true_gain(a, b, c, 0), 0.01
    )


def test_a_lightly_damped_system_sampled_fast():
    system = control.c2d(control.ss([[0, 1], [-1, -0.02]], [[0], [1]], [[1, 0]], 0), 1e-3)
    assert analyse(system, l2_gain()).supply.gamma == pytest.approx(50, 0.01)


def test_passivity_without_feedthrough():
    speed, position = control.tf([1, 0.5], [1, 2, 3]), control.tf([1], [1, 2, 3])
    result = analyse(speed, passive())
    system = speed.to_ss()
    assert result.storage @ system.B == pytest.approx(system.C.T / 2, abs=1e-8)
    with pytest.raises(NoDesign):
        analyse(position, passive())


def test_passivity_indices_match_their_closed_forms():
    # (s + 2)/(s + 1) has a least real part of 1, and its inverse one of 1/2.
    system = control.tf([1, 2], [1, 1])
    assert analyse(system, if_ofp(rho=0)).supply.nu == pytest.approx(1, abs=1e-3)
    assert analyse(system, if_ofp(nu=0)).supply.rho == pytest.approx(0.5, abs=1e-3)
    assert analyse(control.tf([1], [1, 3]), if_ofp(nu=0)).supply.rho == pytest.approx(3, 1e-3)


def test_a_sector_must_hold_the_nyquist_circle():
    system = control.tf([1, 2], [1, 1])
    assert analysis_margin(system, analyse(system, sector(0.99, 2.01))) > 0
    for lower, upper in ((1.01, 2.01), (0.99, 1.99)):
        with pytest.raises(NoDesign):
            analyse(system, sector(lower, upper))


def test_any_matrix_is_a_supply_rate():
    system = random_system(3, 3, 1, 2, 1)
    a, b, c, _ = control.ssdata(system)
    x = np.array([[1.2 * true_gain(a, b, c, 1) ** 2, 0.1, 0], [0.1, -1, 0.2], [0, 0.2, -0.5]])
    result = analyse(system, SupplyRate.from_matrix(x, 1))
    assert (
        worst_shortfall(a, b, c, 1, result.storage, lambda u, y: np.r_[u, y] @ x @ np.r_[u, y]) < 0
    )


def test_the_check_refuses_an_overstated_claim_and_an_unstable_system():
    system = random_system(0, 3, 1, 1, 0)
    result = analyse(system, l2_gain())
    assert (
        analysis_margin(system, Dissipativity(result.storage, l2_gain(0.99 * result.supply.gamma)))
        < 0
    )
    # A negative storage satisfies the LMI itself for 1/(s − 1).
    assert analysis_margin(Subsystem(1, 1), Dissipativity(-np.eye(1), l2_gain(2))) < 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Subsystem([[0, 1]], [1]), "a has shape"),
        (lambda: Subsystem(np.eye(2), [1, 2, 3]), "b has shape"),
        (lambda: Subsystem([[np.nan]], [1]), "NaN"),
        (lambda: Subsystem([[1j]], [1]), "real numbers"),
        (lambda: Subsystem(1, 1, dt=-1), "dt"),
        (lambda: analyse("plant", passive()), "not a linear system"),
        (lambda: analyse(random_system(0, 2, 1, 2, 0), passive()), "1 inputs and 2 outputs"),
        (lambda: SupplyRate.from_matrix([[1, 2], [3, 4]], 1), "not symmetric"),
        (lambda: sector(2, 1), "lower < upper"),
        (lambda: l2_gain(-1), "positive"),
        (lambda: passive().gamma, "not an L2 gain"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
