import control
import numpy as np
import pytest

from gridloop.configs.errors import InputError
from gridloop.design.network import (
    BoundContradicted,
    EstimatedBound,
    NoDesign,
    PoorExcitation,
    QuadraticBound,
    SampleBound,
    Subsystem,
    closed_loop,
    design_feedback,
    design_global,
    design_local,
    from_data,
    global_margin,
    l2_gain,
    local_margin,
    search_theta,
)
from support import data_trials
from support.networks import MASS, edge_model, spring_coupling, true_gain

STEP = 0.1
_SAMPLED = control.c2d(control.ss(MASS.a, MASS.b, MASS.c, 0), STEP)
TRUE = Subsystem(_SAMPLED.A, _SAMPLED.B, dt=STEP)


def trajectory(noise, seed=0, steps=200):
    return data_trials.trajectory(TRUE, noise, np.random.default_rng(seed), steps)


def identified(noise, seed=0):
    states, inputs, w = trajectory(noise, seed)
    return from_data(states, inputs, QuadraticBound(1.1 * w @ w.T), dt=STEP)


@pytest.mark.parametrize("shape", ["number", "diagonal", "matrix"])
def test_the_set_is_the_papers_quadratic_inequality(shape):
    states, inputs, w = trajectory(0.01, steps=40)
    random = np.random.default_rng(1)
    mixing, diagonal = random.normal(size=(40, 40)), -random.uniform(1, 2, 40)
    given, q22 = {
        "number": (-2.0, -2 * np.eye(40)),
        "diagonal": (diagonal, np.diag(diagonal)),
        "matrix": (-np.eye(40) - mixing @ mixing.T / 40,) * 2,
    }[shape]
    q12 = 0.005 * random.normal(size=(2, 40))
    q11 = -(q12 @ w.T + w @ q12.T + w @ q22 @ w.T) + 1e-4 * np.eye(2)
    system = from_data(states, inputs, QuadraticBound(q11, q12, given))
    for _ in range(5):
        model = edge_model(system, random)
        left = states[1:].T - model.a @ states[:-1].T - model.b @ inputs.T
        assert q11 + q12 @ left.T + left @ q12.T + left @ q22 @ left.T == pytest.approx(
            0, abs=1e-12
        )


@pytest.mark.parametrize(
    "design_for",
    [
        lambda system: design_feedback(system, l2_gain()),
        lambda system: design_local(system, nu_max=3.0),
        lambda system: design_local(system),
        lambda system: design_local(system, theta=4.0),
    ],
)
def test_local_designs_hold_for_the_truth_and_on_the_edge(design_for):
    system, random = identified(3e-3), np.random.default_rng(0)
    design = design_for(system)
    for model in [TRUE, *(edge_model(system, random) for _ in range(50))]:
        assert local_margin(model, design) > 0
    assert local_margin(identified(1e-2), design) < 0


def test_the_search_over_theta_takes_data_too():
    assert local_margin(TRUE, search_theta(identified(1e-3))) > 0


def chain_design(systems):
    coupling = np.kron(np.eye(4), np.hstack([0 * TRUE.b, TRUE.b])) @ spring_coupling([2, 0.1, 1])
    local_designs = [design_local(each, nu_max=3.0) for each in systems]
    return local_designs, design_global(systems, local_designs, coupling=coupling), coupling


def test_the_global_design_holds_for_the_truth_and_on_the_edge():
    systems, random = (
        [identified(1e-3, seed) for seed in range(3)] + [TRUE],
        np.random.default_rng(0),
    )
    stages = chain_design(systems)
    assert {(0, 1), (1, 0), (2, 3), (3, 2)} <= set(stages[1].links)
    edges = [[edge_model(each, random) for each in systems[:3]] + [TRUE] for _ in range(10)]
    for models in [[TRUE] * 4, *edges]:
        assert global_margin(models, *stages) > 0
        assert (
            true_gain(closed_loop(models, *stages), np.eye(8), np.eye(8), STEP)
            < stages[1].supply.gamma
        )
    assert global_margin([identified(1e-2)] * 4, *stages) < 0


@pytest.mark.parametrize("seed", [2, 3])
def test_a_seeded_trial_is_not_violated(seed):
    trial = data_trials.chain_trial(seed)
    assert max(trial.truth, trial.edge) < 1


def test_gamma_approaches_the_model_based_one():
    exact = chain_design([TRUE] * 4)[1].supply.gamma
    gammas = [chain_design([identified(noise)] * 4)[1].supply.gamma for noise in (3e-3, 3e-4, 3e-6)]
    assert gammas == sorted(gammas, reverse=True)
    assert gammas[-1] == pytest.approx(exact, 0.01)


def test_too_much_noise_gives_no_design():
    with pytest.raises(NoDesign):
        design_local(identified(1.0), nu_max=3.0)


def test_outputs_and_an_operating_point_come_from_the_data():
    states, inputs, _ = trajectory(1e-6)
    c = np.array([[2.0, -1.0]])
    system = from_data(
        states + np.array([48, 12]),
        inputs + 50,
        SampleBound(2e-6),
        outputs=states @ c.T + 7,
        offset=True,
    )
    assert system.c == pytest.approx(c)
    assert np.hstack([system.a, system.b]) == pytest.approx(np.hstack([TRUE.a, TRUE.b]), abs=1e-5)
    with pytest.raises(InputError, match="free of noise"):
        from_data(states, inputs, EstimatedBound(), outputs=states**2)


def test_poor_excitation_and_a_wrong_bound_are_named():
    states, inputs, w = trajectory(0.01)
    with pytest.raises(PoorExcitation, match="rank 2, but 3"):
        from_data(states, states @ [1.0, 2.0], EstimatedBound())
    with pytest.raises(BoundContradicted) as caught:
        from_data(states, inputs, QuadraticBound(w @ w.T / 4))
    assert caught.value.factor == pytest.approx(2, 0.02)


@pytest.mark.parametrize(
    ("bound", "rows", "message"),
    [
        (0.1, 200, "not a bound"),
        (EstimatedBound(0.9), 200, "not a bound"),
        (QuadraticBound(np.eye(2), q22=1.0), 200, "not negative"),
        (QuadraticBound(-np.eye(2)), 200, "no disturbance"),
        (SampleBound(1), 150, "inputs has 150 rows"),
    ],
)
def test_bad_input_is_named(bound, rows, message):
    states, inputs, _ = trajectory(0.01)
    with pytest.raises(InputError, match=message):
        from_data(states, inputs[:rows], bound)
