"""What a design states must be true. `false_claims/` has designs of 57394ee for which it is not."""

import functools
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from gridloop.cli.main import main
from gridloop.configs import GridloopError, load_design
from gridloop.configs.designs.notes import WeightRange
from gridloop.design import design_grid, summarize, verify_design
from gridloop.design.microgrid.checks import weight_range
from gridloop.design.microgrid.model.closed_loop import law_of
from gridloop.design.microgrid.model.sampled_plant import SampledPlant
from gridloop.design.norm import stretches_above_one
from support.claims import counter_examples, failed_loss, late_step, unstable_case
from support.designs import TRIO, design_from, designed

STORED = Path(__file__).parent / "false_claims"


def stored(name):
    return load_design(STORED / f"{name}.json")


@functools.cache
def designed_again(name):
    return design_grid(stored(name).grid)


@pytest.mark.parametrize(
    ("name", "check", "truth"),
    [
        ("empty-pack", "one loss", "without a (160% of their rating), b (160%"),
        ("far-bus", "one loss", "without a (a bus 11.2% off)"),
        ("surplus", "one loss", "without c (nothing takes the surplus)"),
        ("current-limit", "one loss", "without a (114% of a current limit)"),
        ("tolerance", "tolerance", "10% off the file, but the loop is unstable"),
        ("weights", "weights", "0.2 to 5: loop gain 1.4"),
        (
            "settling",
            "settling time",
            "states 0.912 s for shares within 1 point, which can take 3.",
        ),
    ],
)
def test_verify_names_a_stored_designs_false_claim_and_the_remedy(name, check, truth):
    result = CliRunner().invoke(main, ["verify", str(STORED / f"{name}.json")])
    (line,) = (each for each in result.output.splitlines() if each.startswith(f"FAILED  {check}"))
    assert (result.exit_code, truth in line, "Design again" in line) == (1, True, True)
    assert "ok      seal" in result.output


@pytest.mark.parametrize(
    ("name", "search"),
    [
        ("tolerance", unstable_case),
        ("weights", lambda design: unstable_case(design, design.weight_range)),
        ("settling", late_step),
        ("empty-pack", lambda design: failed_loss(design, 0)),
    ],
)
def test_the_search_of_the_benchmark_refutes_those_designs(name, search):
    assert search(stored(name))


@pytest.mark.parametrize("name", ["tolerance", "weights", "settling"])
def test_it_finds_nothing_against_new_designs_of_the_same_grids(name):
    assert not any(counter_examples(designed_again(name), 1).values())


def test_a_step_that_trips_the_nodes_is_warned_of(gridloop_testbed):
    design = designed_again("current-limit")
    bed = gridloop_testbed(design.grid, design)
    bed.inject("load", dg="a", add_current=7.5)
    bed.run(2.0)
    assert "over-current" in bed.trips[0].text
    assert "unless a node trips" in "\n".join(summarize(design))
    assert summarize(design)[-1].startswith("Warning: A load step of 75% of a rating can trip a ")
    assert all(check.passed for check in verify_design(design))
    assert design_from(TRIO).stated.step_trips is None


def test_the_exact_test_of_weights_finds_a_peak_that_the_sweep_has_missed(monkeypatch):
    law = law_of(stored("weights"))
    monkeypatch.setattr(weight_range, "_REFINEMENTS", 0)
    monkeypatch.setattr(weight_range, "peak_frequencies", lambda _: [1.0])
    monkeypatch.setattr(weight_range, "_AROUND_THE_FILTER", np.array([0.01]))
    assert weight_range.weight_gain(law, WeightRange(0.2, 5)) > 1
    monkeypatch.setattr(weight_range, "_MOST_EXACT", 0)
    assert weight_range.weight_gain(law, WeightRange(0.2, 5)) < 1


def test_the_states_of_the_weights_loop_give_its_frequency_response():
    law, weights = law_of(designed("ring-230v")), WeightRange(0.25, 4)
    a, b, c = weight_range._state_space(weight_range._Peak(0, 0, 0, law, 0.25, 3), weights)
    response = weight_range._filtered_response(law, 0.25, 3, np.array([0.1]))
    wanted = weight_range._round_the_middle(response, weights)[0]
    assert c @ np.linalg.solve(np.exp(0.1j) * np.eye(len(a)) - a, b) == pytest.approx(wanted)


def test_the_stretch_above_one_of_a_first_order_lag():
    (stretch,) = stretches_above_one(*np.array([0.5, 1.0, 1.0]).reshape(3, 1, 1))
    assert stretch == pytest.approx((0, np.arccos(0.25)))


def test_a_grid_that_only_a_plant_between_the_samples_undamps_is_refused(monkeypatch):
    grid = stored("tolerance").grid
    undamped = [replace(each, load=replace(each.load, power=10.0)) for each in grid.generators]
    monkeypatch.setattr(SampledPlant, "radius", lambda _: 0.5)
    with pytest.raises(GridloopError, match=r"unstable .* lower control\.tolerance"):
        design_grid(replace(grid, generators=tuple(undamped)))


@pytest.mark.parametrize(("delay", "shares"), [(0.099, True), (0.103, False)])
def test_sharing_lasts_up_to_the_stated_network_delay(gridloop_testbed, delay, shares):
    design = design_from(TRIO)
    assert "  network       a delay of up to 100 ms each way" in "\n".join(summarize(design))
    bed = gridloop_testbed(design.grid, design)
    bed.inject("message_delay", delay=delay, duration=1e3)
    bed.run(110.0)  # a node's bound on its neighbour's clock gives way by 1 ms a second
    bed.inject("load", dg="b", add_current=3.0)
    assert (bed.run(10.0).sharing_error[-1] < 0.1) == shares
