"""The modular certificate's bounds and claims, against the whole circuit and the exact loop."""

import numpy as np
import pytest

from gridloop.design import design_grid
from gridloop.design.microgrid.model.grid_model import model_in
from gridloop.design.microgrid.modular.certificate import SharingCertificate
from gridloop.design.microgrid.modular.impedance import ANGLES
from gridloop.design.microgrid.modular.small_gain import Momentum
from gridloop.design.microgrid.modular.verification import own_gains
from support.designs import designed
from support.modular_trials import (
    STABLE,
    admittance,
    at_the_limit,
    exact_loop_gain,
    trial,
    varied_grid,
)

SEEDS = 0, 6, 8, 13, 29


@pytest.fixture(scope="module", params=SEEDS)
def design(request):
    return design_grid(varied_grid(request.param), method="modular")


def certificate_of(design):
    return SharingCertificate(model_in(design), own_gains(design))


def test_the_local_impedances_are_below_the_whole_circuits(design):
    bounds, rates = certificate_of(design).bounds, np.geomspace(1, 1e6, 25)
    impedances = np.linalg.inv(admittance(design, 0, rates))
    compared = 0
    for angle in ANGLES[::3]:
        turned = np.exp(1j * angle) * impedances
        for whole, local in zip(turned, bounds.at(angle, rates, rates), strict=True):
            if np.isfinite(local).all():
                least = np.linalg.eigvalsh((whole + whole.conj().T) / 2 - np.diag(local))[0]
                assert least > -1e-7 * np.abs(whole).max()
                compared += 1
    assert compared > 100


def test_the_local_admittances_are_above_the_whole_circuits(design):
    rates = np.geomspace(1, 1e6, 400)
    scale = certificate_of(design).bounds.admittances(rates, rates).max(axis=0) ** -0.5
    scaled = admittance(design, 2, rates) * scale[:, None] * scale[:, :, None]
    assert 0.5 < np.linalg.norm(scaled, 2, axis=(1, 2)).max() <= 1 + 1e-9


def test_the_aliases_add_up_to_less_than_their_bound(design):
    certificate = certificate_of(design)
    for place in 0, -20, -1:
        aliases = certificate.cells.high[place] + 2 * np.pi * np.r_[-150:0, 1:151]
        terms = admittance(design, 1, aliases / design.grid.control.period)
        scale = certificate.aliasing[place] ** -0.5
        total = (terms / aliases[:, None, None]).sum(axis=0) * np.outer(scale, scale)
        assert np.linalg.norm(total, 2) < 1


def test_the_loop_gain_is_above_that_of_the_sampled_circuit(design):
    frequencies = np.geomspace(1e-4, np.pi, 150)
    exact = max(exact_loop_gain(design, case, frequencies) for case in range(3))
    assert 0.02 < exact <= design.verification.sharing_loop_gain


def test_the_exact_loop_is_stable_at_the_most_gain_that_is_certified(design):
    gains = at_the_limit(design)
    assert min(gains) > 1
    for case in range(2):
        assert trial(design, case, *gains).proved < STABLE


@pytest.mark.parametrize("excess", [(20, 1), (1, 6)], ids=["sharing", "consensus"])
def test_those_trials_can_fail(excess):
    design = designed("six-dg", "modular")
    gains = np.multiply(at_the_limit(design), excess)
    assert any(trial(design, case, *gains).proved > STABLE for case in range(8))


def test_the_cells_enclose_the_manuals_formula_at_any_point(design):
    certificate, rng = certificate_of(design), np.random.default_rng(0)
    used = np.array([each.sharing_gain for each in design.generator_certificates.values()])
    worst, (low, high) = certificate.worst(used), certificate.cells
    assert (low[0], high[-1]) == pytest.approx((0, np.pi))
    assert np.array_equal(low[1:], high[:-1])
    w = rng.uniform(low, high)[:, None, None]
    a = np.sqrt(2) * np.append(0, rng.random(60) ** 2)
    b, z, (age, n, c, t) = np.sqrt(2 - a**2), np.exp(1j * w), certificate.delays
    rho, mu, d = worst.impedance[:, :, None], worst.aliasing[:, None, None], age + n
    momentum, memory = steps = Momentum.of(design.sharing)

    f, lag = 1 + momentum * (1 - memory) * z / (z - memory), 1 / (1 + 1j * w * t)
    h, beta = (1 + lag) / 2 * np.exp(-0.5j * w * c), (1 - z**-d) / 4
    s, m = np.sqrt(2) * (abs(1 - beta) * a + abs(beta) * b), mu * abs(f)
    eta, k = abs(1 - lag) / 2 + abs(h) * w * c / 2, np.maximum(1 - m * s, 0)
    turned = np.exp(1j * ANGLES)[:, None] * h * f * ((1 - beta) * a**2 + beta * b**2) / (1j * w)
    g, rho = (abs(h) + eta) * abs(f) / w, np.maximum(rho, 0)
    square = rho * k**2 + turned.real - g * m * s**2 - eta * abs(f) * s / w
    linear, holds = 2 * rho * k * m + g * (1 + 2 * m * s), (square > 0) & (rho > 0)
    root = (linear + np.sqrt(linear**2 + 4 * abs(square) * g * m)) / (2 * square)
    by_phase = np.where(holds, root, np.inf).min(axis=1).max(axis=1)
    gamma = (abs(f) / (rho.max(axis=1, keepdims=True) * w) + m).ravel()
    by_norm = np.where(gamma < 0.5, gamma / (1 - 2 * gamma), np.inf)
    gain = (d / 2 + n) * abs(z - 1).ravel() * np.minimum(by_phase, by_norm)
    assert 0.6 < gain.max() / certificate.loop_gain(worst, steps) <= 1
