import math
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from gridloop.configs.errors import InputError
from gridloop.design.network import (
    NoDesign,
    Subsystem,
    SupplyRate,
    closed_loop,
    design_feedback,
    design_global,
    design_interconnection,
    design_local,
    global_margin,
    if_ofp,
    interconnection_margin,
    l2_gain,
    passive,
    sector,
)
from support.networks import (
    MASS,
    network_storage,
    random_system,
    spring_coupling,
    true_gain,
    worst_shortfall,
)

SPRINGS = spring_coupling([2, 0.1, 1])
CHAIN = {(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)}


@pytest.fixture(scope="module")
def chain():
    return [MASS] * 4, [design_local(MASS, nu_max=0.3)] * 4


def test_the_four_masses_get_the_links_of_their_chain(chain):
    design = design_global(*chain, coupling=SPRINGS)
    assert chain[1][0].supply.rho == pytest.approx(0.3, abs=1e-3)
    assert design.supply.gamma == pytest.approx(3.61, abs=0.01)
    assert set(design.links) == CHAIN
    used = np.abs(design.gain).reshape(4, 4, 2).sum(axis=2) > 0
    assert {(i, j) for i, j in np.argwhere(used) if i != j} == CHAIN
    a = np.kron(np.eye(4), MASS.a + MASS.b @ chain[1][0].gain) + SPRINGS
    a += np.kron(np.eye(4), MASS.b) @ design.gain
    assert closed_loop(*chain, design, SPRINGS) == pytest.approx(a)
    assert true_gain(a, np.eye(8), np.eye(8), 0) < design.supply.gamma


def test_the_four_masses_have_no_design_without_links(chain):
    with pytest.raises(NoDesign, match="more links"):
        design_global(*chain, coupling=SPRINGS, link_price=np.where(np.eye(4), 0, math.inf))


def test_links_can_be_priced_forbidden_and_required(chain):
    weak = {(1, 2), (2, 1)}
    prices = np.full((4, 4), 1e-3)
    prices[1, 2] = prices[2, 1] = 100
    priced = design_global(*chain, coupling=SPRINGS, link_price=prices)
    ruled = design_global(*chain, coupling=SPRINGS, forbidden=weak, required=[(0, 3)])
    assert not weak & set(priced.links)
    assert not weak & set(ruled.links)
    assert (0, 3) in ruled.links
    assert not ruled.gain[1, 4:6].any()
    assert min(priced.supply.gamma, ruled.supply.gamma) > 3.62


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize(
    "performance",
    [
        l2_gain(),
        l2_gain(50),
        if_ofp(rho=0.1),
        if_ofp(nu=-30),
        if_ofp(),
        sector(-60, 40),
        SupplyRate(2000 * np.eye(6), np.tri(6), -np.diag(np.linspace(0.5, 1, 6))),
    ],
)
def test_unequal_subsystems_meet_any_allowed_supply_rate(performance, dt):
    models = [random_system(n, n, max(1, n - 1), n, dt, stable=False) for n in (1, 2, 3)]
    systems = [Subsystem(each.A, each.B, dt=dt) for each in models]
    local_designs = [design_local(each, nu_max=4.0, gain_price=0.01) for each in systems]
    coupling = 0.02 * np.random.default_rng(0).normal(size=(6, 6))
    design = design_global(systems, local_designs, coupling=coupling, performance=performance)
    a, storage = (
        closed_loop(systems, local_designs, design, coupling),
        network_storage(local_designs, design),
    )
    assert global_margin(systems, local_designs, design, coupling) > 0
    assert worst_shortfall(a, np.eye(6), np.eye(6), dt, storage, design.supply) < 0


def test_python_control_systems_with_fewer_outputs_than_states():
    systems = [random_system(seed, 3, 1, 1, 0) for seed in range(3)]
    local_designs = [design_feedback(each, l2_gain()) for each in systems]
    coupling = 0.05 * np.random.default_rng(0).normal(size=(9, 3))
    design = design_global(systems, local_designs, coupling=coupling)
    a, c = (
        closed_loop(systems, local_designs, design, coupling),
        block_diag(*(each.C for each in systems)),
    )
    assert true_gain(a, np.eye(9), c, 0) < design.supply.gamma


@pytest.mark.parametrize("rate", [1e-5, 1e6])
def test_the_unit_of_time_does_not_matter(rate):
    mass = Subsystem(rate * MASS.a, rate * MASS.b)
    design = design_global(
        [mass] * 4, [design_local(mass, nu_max=0.3 / rate)] * 4, coupling=rate * SPRINGS
    )
    assert design.supply.gamma * rate == pytest.approx(3.61, abs=0.01)
    assert set(design.links) == CHAIN


def test_the_check_catches_an_edit_and_loads_no_solver(chain):
    design = design_global(*chain, coupling=SPRINGS)
    for edit in (
        {"gain": 0.9 * design.gain},
        {"weights": -design.weights},
        {"supply": l2_gain(3.6)},
    ):
        assert global_margin(*chain, replace(design, **edit), SPRINGS) < 0
    script = (
        "import pickle, sys\nfrom gridloop.design.network import global_margin, local_margin\n"
        "given = pickle.load(sys.stdin.buffer)\n"
        "assert global_margin(*given) > 0 and local_margin(given[0][0], given[1][0]) > 0\n"
        "assert not {'cvxpy', 'clarabel', 'control'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps((*chain, design, SPRINGS)), check=True
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"performance": passive()}, "x22 < 0"),
        ({"coupling": np.eye(3)}, "coupling has shape"),
        ({"link_price": -1}, "not negative"),
        ({"forbidden": [(0, 4)]}, "not a link"),
        ({"forbidden": [(0, 1)], "required": [(0, 1)]}, "both required and forbidden"),
    ],
)
def test_bad_input_is_named(chain, options, message):
    with pytest.raises(InputError, match=message):
        design_global(*chain, **options)


def test_a_fixed_interconnection_gives_the_small_gain_theorem():
    supplies, sizes = [l2_gain(2), l2_gain(0.4)], [(1, 1)] * 2
    ports = {"uy": [[0, 1], [1, 0]], "uw": [[1], [0]], "zy": [[1, 0]]}
    result = design_interconnection(supplies, sizes, l2_gain(), **ports)
    assert result.supply.gamma == pytest.approx(2 / (1 - 2 * 0.4), 1e-2)
    with pytest.raises(NoDesign):
        design_interconnection([l2_gain(2), l2_gain(0.51)], sizes, l2_gain(), **ports)


@pytest.mark.parametrize(
    "blocks",
    [
        {},
        {
            "uy": [[np.nan, 0.2, 0], [0, np.nan, np.nan], [0.3, 0, np.nan]],
            "uw": [[1, np.nan], [np.nan, 1], [0, 0]],
            "zy": [[1, np.nan, 1]],
            "zw": [[0.5, np.nan]],
        },
    ],
)
def test_a_designed_interconnection_holds_for_systems_with_those_supply_rates(blocks):
    systems = [Subsystem(-1, 1), MASS]
    local_designs = [design_local(each, nu_max=0.3, gain_bound=1.0) for each in systems]
    supplies, sizes = [each.supply for each in local_designs], [(1, 1), (2, 2)]
    result = design_interconnection(supplies, sizes, l2_gain(), **blocks)
    for name, given in blocks.items():
        fixed = ~np.isnan(given)
        assert np.array_equal(getattr(result, name)[fixed], np.array(given)[fixed])
    a = block_diag(*(s.a + s.b @ d.gain for s, d in zip(systems, local_designs, strict=True)))
    assert true_gain(a + result.uy, result.uw, result.zy, 0, result.zw) < result.supply.gamma
    assert interconnection_margin(supplies, sizes, replace(result, uw=2 * result.uw)) < 0
