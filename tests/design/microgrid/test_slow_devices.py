"""Designs for lagging set-points, held readings and a tolerance, on a circuit written apart."""

import functools
import random

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs import load_grid
from gridloop.configs.designs.design_file import fingerprint, sealed
from gridloop.configs.hardware.wiring import DeviceTiming, Endpoint
from gridloop.configs.shipped import shipped
from gridloop.design import design_from_data, summarize, verify_design
from gridloop.design.microgrid.checks.error_bounds import hold_gains
from gridloop.design.microgrid.checks.settling import predicted_settling
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.design.network import PoorExcitation
from support.closed_loop import simulate
from support.designs import design_once, designed, each_generator, varied
from support.random_grids import off_the_file
from support.recordings import blind, record_slowly, save

NAMES = ("psu1", "psu2", "psu3")
SLOW = dict.fromkeys(NAMES, (0.6, 0.2))


def supplies(refresh=0.6, lag=0.2, tolerance=0.0):
    grid = varied("bench-supplies", period=0.1, max_age=0.5, tolerance=tolerance)
    return each_generator(grid, lambda _: {"device": Endpoint(refresh=refresh, response_time=lag)})


@functools.cache
def for_supplies(*timing, method="codesign"):
    return design_once(supplies(*timing), method)


def failed(design):
    return {check.name for check in verify_design(design) if not check.passed}


@pytest.mark.parametrize("tolerance", [0.0, 0.1])
def test_declared_supplies_share_within_five_seconds(tolerance):
    design = for_supplies(0.6, 0.2, tolerance)
    assert failed(design) == set()
    for seed, dg in enumerate(design.grid.generators):
        added, truth = {dg.name: 0.3 * dg.rated_current}, off_the_file(design.grid, seed)
        run = simulate(design, added, 15, seed=seed, slow=SLOW, step=0.01, truth=truth)
        assert run.settled(1.5) < 5


def test_a_design_for_instant_devices_swings_on_them_and_does_not_verify_for_them():
    design = for_supplies(0.0, 0.0)
    assert design.timing is None
    assert simulate(design, {"psu1": 1.5}, 20, seed=0, slow=SLOW).spread()[-30:].max() > 50
    claimed = sealed(replace(design, timing=dict.fromkeys(NAMES, DeviceTiming(0.6, 0.2))))
    assert "message age" in failed(claimed)


def test_wiring_may_be_edited_to_quicker_devices_but_not_to_slower_ones():
    design = for_supplies()
    assert failed(replace(design, grid=supplies(0.3, 0.0))) == set()
    assert failed(replace(design, grid=supplies(0.7, 0.2))) == {"slow devices"}
    assert fingerprint(replace(design, timing=None)) != design.seal


@pytest.mark.parametrize("seed", range(4))
def test_any_quicker_devices_and_the_oldest_messages_keep_it_stable(seed):
    rng, design = random.Random(seed), for_supplies()
    slow = {name: (rng.choice([0, 0.33, 0.6]), rng.choice([0, 0.05, 0.2])) for name in NAMES}
    run = simulate(design, {"psu1": 2.0}, 40, seed=seed, slow=slow, age=lambda _: 5)
    assert run.spread()[-50:].max() < 0.1


def test_the_linear_loop_follows_the_real_law_through_unequal_lags():
    lags = dict(zip(designed("six-dg").grid.names, [0.0, 0.01, 0.05, 0.2, 0.0, 0.1], strict=True))
    timing = {name: DeviceTiming(0.0, lag) for name, lag in lags.items()}
    design = replace(designed("six-dg"), timing=timing)
    run = simulate(design, {"dg2": 1.0}, 1.0, slow={name: (0, lag) for name, lag in lags.items()})
    loop = law_of(design).loop(0.5, 1)
    state = np.zeros(len(loop.a))
    for voltage in run.voltage - run.voltage[0]:
        assert state[0:12:2] == pytest.approx(voltage, abs=1e-5)
        state = loop.a @ state + loop.load[:, 1]


@pytest.mark.parametrize("oldest", [0, 4])
def test_no_pattern_of_holds_and_ages_has_more_gain_than_the_test_assumes(oldest):
    bound = hold_gains(law_of(for_supplies()).plant)[0] + oldest / 2
    rng, ticks = np.random.default_rng(0), 90
    summed, now, gains = np.tril(np.ones((ticks, ticks))), np.arange(12, ticks), []
    for trial in range(100):
        holds = rng.integers(1, 7, ticks) if trial > 1 else np.full(ticks, 6)
        # The worst reading is as old as the tick before the first one that sees it.
        taken = np.repeat(np.cumsum(holds) - holds, holds)[:ticks] - 1
        age = rng.integers(0, oldest + 1, len(now)) if trial % 2 else oldest
        reference = (summed[now] + summed[now - oldest]) / 2
        gains.append(np.linalg.norm(summed[taken[now - age]] - reference, 2))
    assert 0.8 * bound < max(gains) <= bound + 1e-9


def test_the_prediction_is_near_the_simulated_settling_time():
    design = for_supplies()
    settled = max(
        simulate(design, {dg.name: 0.75 * dg.rated_current}, 20, seed=1, slow=SLOW).settled(1)
        for dg in design.grid.generators
    )
    assert settled == pytest.approx(predicted_settling(law_of(design)).coarse, rel=0.25)
    assert settled <= design.verification.settling_time <= 1.5 * settled


def test_a_tolerance_keeps_the_age_certificate_on_plants_that_far_off():
    def certified(design, seed):
        """On a plant that the design never sampled."""
        grid = off_the_file(replace(design.grid, control=tolerant.grid.control), seed)
        exact = replace(grid, control=replace(grid.control, tolerance=0.0))
        return "message age" not in failed(replace(design, grid=exact))

    tolerant, plain = for_supplies(0.0, 0.0, 0.2), for_supplies(0.0, 0.0)
    assert all(certified(tolerant, seed) for seed in range(8))
    assert not all(certified(plain, seed) for seed in range(8))
    assert "message age" in failed(sealed(replace(plain, grid=tolerant.grid)))


def test_droop_in_the_node_is_lowered_until_held_readings_keep_it_stable():
    design = for_supplies(method="droop")
    assert failed(design) == set()
    assert (
        np.ptp(simulate(design, {"psu1": 1.5}, 20, seed=0, slow=SLOW).command[-30:], 0).max() < 1e-3
    )


def test_the_summary_says_what_is_proved_and_what_is_searched():
    text = "\n".join(summarize(for_supplies(0.6, 0.2, 0.1)))
    assert "held for 0 to 600 ms, each on its own clock (proved" in text
    assert "lagging by 0 to 200 ms (searched" in text
    assert "up to 10% off (searched" in text


def test_the_shipped_bench_holds_its_period_and_a_shorter_one_is_warned_of(tmp_path):
    assert not [note for note in designed("bench-supplies").notes if "Warning" in note]
    text = shipped("grids")["bench-supplies"].read_text().replace("period = 0.25", "period = 0.15")
    (tmp_path / "grid.toml").write_text(text)
    arguments = ["design", str(tmp_path / "grid.toml"), "-o", str(tmp_path / "design.json")]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0
    assert "Warning: " in result.output
    assert "period = 0.2" in result.output
    assert "cautious default" in result.output


@pytest.mark.parametrize(
    ("declared", "hold"), [((0.6, 0.2), 8), ((0.6, 0.2), 1), ((0.0, 0.0), 1)], ids=str
)
def test_records_with_repeated_readings_give_a_design_that_shares(tmp_path, declared, hold):
    truth = supplies()
    tables = record_slowly(truth, 0.1, 1200, 0.24, refresh=0.6, lag=0.2, hold=hold)
    design = design_from_data(blind(supplies(*declared)), save(tables, tmp_path))
    assert failed(design) == set()
    for name in NAMES:
        assert 0.6 <= design.timing_of(name).refresh <= 0.7
        assert 0.2 <= design.timing_of(name).response_time <= 0.3
    assert any("slower than declared" in note for note in design.notes) == (not any(declared))
    run = simulate(design, {"psu1": 1.5}, 20, seed=0, slow=SLOW, step=0.01, truth=truth)
    assert run.settled(1.5) < 6


def test_too_few_fresh_readings_are_refused_as_such(tmp_path):
    tables = record_slowly(supplies(), 0.1, 150, 0.24, refresh=0.6, lag=0.2)
    with pytest.raises(PoorExcitation, match="fresh readings"):
        design_from_data(blind(supplies()), save(tables, tmp_path))


def test_a_grid_without_the_new_keys_gets_none_in_its_design():
    assert designed("six-dg").timing is None
    assert load_grid("six-dg").control.tolerance == 0
