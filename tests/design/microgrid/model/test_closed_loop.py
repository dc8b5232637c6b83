"""The linear model and the age test, against the node's law on a circuit written apart."""

import itertools
import random

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import Topology
from gridloop.design import design_grid
from gridloop.design.microgrid.checks import message_age
from gridloop.design.microgrid.checks.frequency_sweep import FrequencySweep
from gridloop.design.microgrid.local_gain.choice import design_feedback
from gridloop.design.microgrid.model.closed_loop import LinearLaw, law_of
from gridloop.design.microgrid.model.grid_model import model_of
from gridloop.design.microgrid.model.sampled_plant import SampledPlant
from gridloop.design.microgrid.progress import quiet
from gridloop.design.microgrid.sharing.link_count import SharingDesigner
from support.closed_loop import simulate
from support.designs import designed, each_generator, varied
from support.random_grids import parsed_grid

CASES = [("six-dg",), ("ring-230v",), ("six-dg-fast",), ("six-dg", "dense"), ("six-dg", "droop")]


@pytest.mark.parametrize("case", CASES, ids="-".join)
@pytest.mark.parametrize("age", [0, 3])
def test_the_linear_loop_follows_the_real_law_tick_by_tick(case, age):
    design = designed(*case)
    run = simulate(design, {"dg2": 1.0}, 80 * design.grid.control.period, age=lambda _: age)
    loop = law_of(design).loop(0.5, age)
    state = np.zeros(len(loop.a))
    for voltage in run.voltage - run.voltage[0]:
        assert state[0 : 2 * len(voltage) : 2] == pytest.approx(voltage, abs=1e-7)
        state = loop.a @ state + loop.load[:, 1]


@pytest.mark.parametrize("case", CASES[:4], ids="-".join)
def test_the_exact_norm_is_the_peak_of_a_fine_sweep(case):
    design = designed(*case)
    law, witness = law_of(design), design.age_witness
    sweep = FrequencySweep(law.plant, witness.reference_age)
    sweep.add(1.0, np.geomspace(1e-5, np.pi, 1500))
    swept = sweep.highest(law, witness, 0)[0].gain
    exact = message_age.exact_norm(law, witness, message_age.NormPeak(0.0, 1.0, 1.0)).gain
    assert swept <= exact <= 1.005 * swept


@pytest.mark.parametrize(("oldest", "reference"), [(5, 5), (5, 2), (4, 0)])
def test_no_pattern_of_ages_has_more_gain_than_the_test_assumes(oldest, reference):
    ticks, rng = 40, np.random.default_rng(0)
    summed = np.tril(np.ones((ticks + oldest, ticks + oldest)))
    now = np.arange(oldest, oldest + ticks)
    patterns = [np.full(ticks, oldest), now % (oldest + 1), oldest * (now % 2)]
    gains = [
        np.linalg.norm(summed[now - age] - (summed[now] + summed[now - reference]) / 2, 2)
        for age in [*patterns, *rng.integers(0, oldest + 1, (200, ticks))]
    ]
    assert 0.9 * (oldest - reference / 2) < max(gains) <= oldest - reference / 2 + 1e-9


@pytest.mark.parametrize("name", ["six-dg", "ring-230v"])
@pytest.mark.parametrize(
    "age",
    [lambda _: 5, lambda tick: tick % 6, lambda tick: 5 * (tick // 7 % 2)],
    ids=["oldest", "bursts", "square"],
)
def test_shares_converge_with_messages_as_old_as_certified(name, age):
    assert simulate(designed(name), {"dg4": 5.0}, 10, seed=1, age=age).spread()[-1] < 0.1


@pytest.mark.parametrize("local_loop", ["converter", "node"])
def test_no_set_of_lost_links_makes_the_loop_diverge(local_loop):
    design = designed("six-dg", local_loop=local_loop)
    for lost in range(1, len(design.links) + 1):
        for cut in random.Random(0).sample(list(itertools.combinations(design.links, lost)), 1):
            run = simulate(design, {"dg4": 5.0}, 12, seed=2, cut=cut)
            assert np.ptp(run.command[-50:], axis=0).max() < 0.01
            for one, other in set(design.links) - set(cut):
                pair = [design.grid.names.index(name) for name in (one, other)]
                assert run.spread(pair)[-1] < 0.1


def test_the_scales_improve_even_when_one_frequency_towers_over_the_rest():
    grid = replace(parsed_grid(10, 20), topology=Topology(redundant=True))
    model = model_of(grid)
    designer = SharingDesigner(SampledPlant(model, design_feedback(model, quiet).gain), quiet)
    assert designer.with_links(26).size > 0.08


def test_a_command_sent_with_the_next_read_is_a_whole_tick_later():
    grid = each_generator(varied("six-dg"), lambda _: {"device": Endpoint("gridloop-sim-23")})
    design, prompt = design_grid(grid), law_of(designed("six-dg"))
    assert design.verification.command_delay == pytest.approx(0.04)
    lagging = LinearLaw(law_of(design).plant, prompt.links, prompt.sharing)
    radii = [
        np.abs(np.linalg.eigvals(law.loop(delay, 1).a)).max()
        for law, delay in ((lagging, 0.0), (prompt, 1.0))
    ]
    assert radii[0] == pytest.approx(radii[1], abs=1e-9)
