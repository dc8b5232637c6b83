import math

import control
import numpy as np
import pytest

from gridloop.design.norm import Peak, peak_gain


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_python_control(seed, discrete):
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.normal(size=(6, 6)) for _ in range(4))
    poles = np.linalg.eigvals(a)
    a = a / (1.05 * np.abs(poles).max()) if discrete else a - (poles.real.max() + 0.05) * np.eye(6)
    expected = control.norm(control.ss(a, b, c, d, int(discrete)), "inf", tol=1e-8)
    assert expected <= peak_gain(a, b, c, d, discrete=discrete).gain <= 1.0002 * expected


def test_finds_a_needle_that_any_grid_would_miss_and_that_the_start_is_far_from():
    damping, frequency = 1e-6, 37.3
    a = np.array([[-1, 0, 0], [0, 0, 1], [0, -(frequency**2), -2 * damping * frequency]])
    b, c = np.array([[1.0, 0], [0, 0], [0, 1]]), np.array([[1.0, 0, 0], [0, 0.01, 0]])
    peak = peak_gain(a, b, c, discrete=False, start=Peak(0.9, 0.5))
    assert peak.gain == pytest.approx(0.01 / (2 * damping * frequency**2), rel=1e-3)
    assert peak.frequency == pytest.approx(frequency, rel=1e-4)


@pytest.mark.parametrize(("pole", "discrete"), [(0.0, False), (1.0, True), (-1.1, True)])
def test_an_unstable_system_has_no_finite_gain(pole, discrete):
    one = np.ones((1, 1))
    assert peak_gain(pole * one, one, one, discrete=discrete).gain == math.inf
