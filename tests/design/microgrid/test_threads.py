"""Checks that run side by side give what they give in turn."""

import threading

import numpy as np
import pytest

from gridloop.design import verify_design
from gridloop.design.microgrid import threads
from gridloop.design.microgrid.checks.single_loss import single_losses
from gridloop.design.microgrid.checks.verification import measure
from support.designs import SIX, design_from


def with_cores(monkeypatch, count):
    monkeypatch.setattr(threads, "cores_for", lambda _: count)


def test_cases_run_at_once_and_keep_their_order(monkeypatch):
    with_cores(monkeypatch, 2)
    second_is_done = threading.Event()

    def check(case):
        if case == "first":
            return second_is_done.wait(30)
        return second_is_done.set()

    assert threads.side_by_side(check, ["first", "second"], 100) == [True, None]


def test_an_overflow_in_another_thread_still_raises(monkeypatch):
    with_cores(monkeypatch, 2)
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        threads.side_by_side(np.square, [np.ones(1), np.full(1, 1e200)], 100)


def test_no_figure_depends_on_the_number_of_cores(monkeypatch):
    design, found = design_from(SIX), []
    for count in 1, 3:
        with_cores(monkeypatch, count)
        with threads.one_thread():
            figures, sampled, peak, timing = measure(design)
            found.append((figures, sampled, peak[:3], timing, single_losses(design)))
        assert all(check.passed for check in verify_design(design))
    assert found[0] == found[1]


@pytest.mark.parametrize("size", [3, 260])
def test_the_spectral_radius_is_the_largest_eigenvalue(size):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    matrix = basis * np.linspace(-0.9, 0.5, size) @ basis.T
    assert threads.spectral_radius(matrix) == pytest.approx(0.9)
