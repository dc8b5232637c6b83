import functools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.configs.designs.weights import WeightRule, Weights
from gridloop.configs.hardware.signals import Reading
from gridloop.configs.microgrid.components import Battery
from gridloop.runtime.core.dispatch.charge import ChargeCounter
from gridloop.runtime.core.dispatch.weighting import WeightedShare
from support.designs import TRIO, design_from, each_generator

charges, weights = st.floats(0, 1), st.floats(0.2, 5)


@functools.cache
def rule(battery=None):
    design = design_from(TRIO)
    grid = each_generator(design.grid, lambda _: {"battery": battery})
    return WeightRule(replace(design, grid=grid), "b")


@given(weights, charges, charges)
def test_a_fuller_pack_gives_more_and_takes_less_within_the_verified_range(weight, one, other):
    pack = rule(Battery(40.0))
    low, high = (pack.weights(weight, charge) for charge in sorted([one, other]))
    assert low.giving <= high.giving
    assert low.taking >= high.taking
    if 0.13 <= one <= 0.92:
        assert all(0.2 - 1e-9 <= each <= 5 for each in pack.weights(weight, one))


@given(weights, st.floats(0, 0.1), st.floats(0.95, 1))
def test_a_pack_at_a_limit_leaves_in_that_direction_alone(weight, empty, full):
    pack = rule(Battery(40.0))
    assert (pack.weights(weight, empty).giving, pack.weights(weight, full).taking) == (0, 0)
    assert min(pack.weights(weight, empty).taking, pack.weights(weight, full).giving) >= 0.2


@given(weights, st.floats(-0.99, 0.99))
def test_at_rest_the_share_is_the_current_over_the_weight_and_a_step_passes_whole(weight, current):
    weighting = WeightedShare(rule(), 0.3, Weights(weight, weight))
    for _ in range(400):
        weighting.advance(weighting.share(current), Weights(weight, weight), 1.0)
    if abs(current) > 1e-6:
        assert weighting.weight == pytest.approx(weight)
    assert weighting.share(current) == pytest.approx(current / weight, abs=1e-6)
    assert weighting.share(current + 0.5) - weighting.share(current) == pytest.approx(0.5)


def test_the_count_follows_the_ampere_hours_and_a_register_overrides_it():
    counter = ChargeCounter(Battery(2.0, 0.8), None, longest_gap=10.0)
    for second in range(361):
        counter.observe(second, Reading(48.0, 4.0), True)
    assert counter.charge == pytest.approx(0.6)
    counter.observe(365, Reading(48.0, 4.0, enabled=False), True)
    counter.observe(5000, Reading(48.0, -72.0), True)
    assert counter.charge == pytest.approx(0.7)
    counter.observe(5001, Reading(48.0, 4.0, charge=0.5), True)
    counter.observe(5010, Reading(48.0, 8.0), True)
    assert counter.charge == pytest.approx(0.49)
