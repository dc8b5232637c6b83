"""Each of the design's short cuts in arithmetic, against the plain way."""

from dataclasses import replace as replace_fields

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.linalg import null_space, sqrtm

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.design.microgrid.checks import single_loss
from gridloop.design.microgrid.checks.largest_gain import GainStack
from gridloop.design.microgrid.checks.message_age import likely_peaks, tuning_sweep
from gridloop.design.microgrid.checks.settling import predicted_settling
from gridloop.design.microgrid.checks.verification import measure
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.design.microgrid.model.grid_model import model_of
from gridloop.design.microgrid.model.matrices import laplacian
from gridloop.design.microgrid.model.sampled_plant import SampledPlant
from gridloop.design.microgrid.sharing.link_weights import ConsensusLayer
from support.designs import designed

RNG = np.random.default_rng


@pytest.mark.parametrize("columns", [5, 40])
def test_a_stack_has_the_gains_of_its_singular_values(columns):
    matrices = RNG(0).normal(size=(9, 50, columns, 2)) @ [1, 1j]
    matrices[0] = 0
    # The power method never sees this one's largest gain, so it comes late in the order.
    matrices[4] = np.outer(np.eye(50)[0], np.eye(columns)[0] - np.eye(columns)[1]) * 30
    gains, stack = np.linalg.norm(matrices, 2, axis=(1, 2)), GainStack(matrices)
    assert (stack.place, stack.largest) == (4, pytest.approx(gains.max(), rel=1e-12))
    level = np.sort(gains)[4:6].mean()
    assert stack.reaching(level).tolist() == (gains >= level).tolist()


def test_the_modes_by_matrix_powers_are_those_by_eigenvalues():
    factor, links = RNG(0).normal(size=(7, 9)), np.argwhere(np.triu(np.ones((7, 7)), 1))[::2]
    gain, weights = factor @ factor.T, RNG(1).uniform(0.1, 1, len(links))
    apart = null_space(np.ones((1, 7)))
    differences = apart @ sqrtm(apart.T @ gain @ apart)

    def rates(weights):
        graph = laplacian(7, links, weights)
        loaded = (graph + 2 * np.diag(np.diag(graph))) / 4
        slow = np.linalg.eigvalsh(differences.T @ graph @ differences)
        return slow, np.linalg.eigvals(loaded @ gain).real

    def slowness(weights):
        slow, fast = rates(weights)
        return np.log(np.linalg.norm(fast, 12) * np.linalg.norm(1 / slow, 4))

    layer, ends = ConsensusLayer(gain), tuple(links.T)
    modes, steps = layer.modes(links, weights), 1e-6 * np.eye(len(links))
    slopes = [(slowness(weights + step) - slowness(weights - step)) / 2e-6 for step in steps]
    assert modes.slowness == pytest.approx(slowness(weights))
    assert (modes.cost - modes.benefit)[ends] == pytest.approx(slopes, abs=1e-6)
    assert weights @ modes.resistance[ends] == pytest.approx(6)  # Foster's theorem
    assert rates(layer.normalised(links, weights))[1].max() == pytest.approx(1)


@pytest.mark.parametrize("case", [("six-dg",), ("six-dg-fast",), ("six-dg", "dense")], ids="-".join)
def test_the_loops_response_is_that_of_its_states(case):
    law, z = law_of(designed(*case)), np.exp(np.full((1, 1, 1), 0.3j))
    found = law.response(z, law.plant.response(0.25, 0.3)[None], z**-2)[0]
    a, terms, _, signals, increments = law.loop(0.25, age=2)
    states = np.linalg.solve(z[0] * np.eye(len(a)) - a, terms)
    wanted = (increments @ states + signals @ terms) / (z[0] - 1)
    # A design that doesn't share has no θ and no trims.
    part = np.s_[:, : found.shape[1]] if law.shares else np.s_[:12, 12:]
    assert found[part] == pytest.approx(wanted[part], rel=1e-7, abs=1e-9)


def test_the_plants_response_is_that_of_its_states_with_lags_and_late_commands():
    design = designed("six-dg")
    slow = replace(design.grid.generators[0], device=Endpoint(response_time=0.05))
    grid = replace(design.grid, generators=(slow, *design.grid.generators[1:]))
    plant = SampledPlant(model_of(grid), law_of(design).plant.gain)
    plant._lagging = np.array([0, 3])
    for delay in 0, 0.3, 1:
        a, b, _ = plant.sampled(delay)
        wanted = np.linalg.solve(np.exp(0.4j) * np.eye(len(a)) - a, b)[:12]
        assert plant.response(delay, 0.4) == pytest.approx(wanted, abs=1e-10)


def test_a_held_step_is_remembered_only_for_its_own_gain_and_lags():
    design = designed("six-dg")
    model, gain, lags = model_of(design.grid), law_of(design).plant.gain, np.full(6, 0.01)
    for case in (gain, None), (gain / 2, None), (gain / 2, lags), (gain / 2, 2 * lags):
        assert np.array_equal(model.held(1e-3, *case).a, replace_fields(model).held(1e-3, *case).a)


def test_a_rough_search_sees_what_an_exact_one_does():
    law = law_of(designed("six-dg"))
    assert predicted_settling(law, rough=True) == pytest.approx(predicted_settling(law), rel=1e-3)
    rough, exact = (tuning_sweep(law.plant, rough=each).highest(law, None, 10) for each in (1, 0))
    assert rough[0] == pytest.approx(exact[0], rel=1e-4)
    assert rough[1].sender_scale == pytest.approx(exact[1].sender_scale, rel=1e-3)


def test_the_tuners_peaks_change_no_figure_and_wrong_ones_hide_nothing():
    design = designed("six-dg")
    peaks = likely_peaks(law_of(design), design.age_witness)
    age = measure(design).figures.certified_age
    assert design.verification.certified_age == pytest.approx(age, rel=1e-9)
    too_low = [each._replace(gain=each.gain / 10, frequency=3.0) for each in peaks]
    assert measure(design, too_low).figures.certified_age == pytest.approx(age, rel=1e-3)


def test_a_large_loop_is_stepped_to_the_states_that_squaring_gives():
    rates = np.linspace(0, 0.99, 250)
    ticks, states = zip(*single_loss._response(np.diag(rates), 1 - rates), strict=True)
    assert ticks[-1] > 800
    assert np.array(states) == pytest.approx(1 - rates ** np.array(ticks)[:, None])
