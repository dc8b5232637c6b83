"""Whole designs, judged by python-control and by the real law on a circuit written apart."""

import control
import numpy as np
import pytest
from msgspec.structs import replace
from scipy.linalg import expm

from gridloop.configs.errors import GridloopError, InputError
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import Load, Topology, load_grid
from gridloop.design import design_grid, summarize, verify_design
from support.closed_loop import circuit, simulate
from support.designs import designed, each_generator, varied
from support.random_grids import parsed_grid

SHIPPED = [(name, loop) for name in ("six-dg", "ring-230v") for loop in ("converter", "node")]


def gain_of(design, *, closed):
    """The norm that the design file's γ is about."""
    claim = design.certificate
    a = circuit(design, gain_in_place=lambda *_: closed)[0]
    scale, one = np.array(claim.state_scale), np.eye(len(a))
    scaled = claim.time_unit * scale[:, None] * a / scale
    return control.norm(control.ss(scaled, one, one, 0), "inf", tol=1e-6)


def assert_meets_the_targets(design, added):
    run = simulate(design, added, 7, seed=0)
    assert run.settled(1) < 3
    assert run.spread()[-1] < 0.1
    assert run.voltage[-1].mean() == pytest.approx(run.voltage[0].mean(), rel=1e-3)
    assert gain_of(design, closed=True) <= design.certificate.gamma
    if design.grid.control.local_loop == "converter":
        assert design.certificate.gamma < gain_of(design, closed=False)
    return run


@pytest.mark.parametrize(("name", "local_loop"), SHIPPED)
def test_shipped_grids(name, local_loop):
    design = designed(name, local_loop=local_loop)
    run = assert_meets_the_targets(design, {"dg4": 5.0})
    limits = design.grid.limits_of(design.grid.generators[0])
    assert limits.command_min < run.command.min() < run.command.max() < limits.command_max
    assert len(design.links) <= 7
    assert design.certificate.gamma == design.certificate.hierarchy.gamma
    assert min(design.verification.local_margin, design.verification.global_margin) > 0


@pytest.mark.parametrize("seed", [1, 2, 3, 7, 15, 19, 24, 33])
def test_grids_that_nobody_tuned_for(seed):
    design = design_grid(parsed_grid(seed))
    smallest = min(design.grid.generators, key=lambda dg: dg.rated_current)
    assert_meets_the_targets(design, {smallest.name: smallest.rated_current / 2})


def test_sharing_fails_without_the_links():
    design = designed("six-dg")
    assert simulate(design, {"dg4": 5.0}, 7, seed=0, cut=design.links).spread()[-1] > 10


@pytest.mark.parametrize("local_loop", ["converter", "node"])
@pytest.mark.parametrize("lost", range(6))
def test_live_buses_stay_within_a_tenth_when_a_generator_drops_out(local_loop, lost):
    design = designed("six-dg", local_loop=local_loop)
    run = simulate(design, {}, 6, seed=0, off=[design.grid.names[lost]])
    assert np.abs(np.delete(run.voltage, lost, axis=1) / 48 - 1).max() < 0.1


def test_converter_gains_keep_each_generator_passive():
    design = designed("six-dg")
    assert all(max(design.local_gain(name)) <= 0 for name in design.grid.names)


def test_says_when_zero_gain_is_the_answer():
    design = designed("ring-230v", local_loop="node")
    assert not any(design.gain.values())
    assert any("Zero local gain" in line for line in summarize(design))


def test_a_short_period_gets_the_discrete_design_whose_claim_holds_on_the_sampled_grid():
    design = designed("six-dg-fast")
    claim = design.certificate
    assert (claim.time, claim.time_unit, claim.gamma) == ("discrete", 1e-4, claim.hierarchy.gamma)
    a, b, *_ = circuit(design, gain_in_place=lambda *_: False)
    feedback = np.linalg.lstsq(b, circuit(design, gain_in_place=lambda *_: True)[0] - a)[0]
    held = expm(np.pad(np.hstack([a, b]), ((0, 6), (0, 0))) * 1e-4)[:12]
    scale = np.array(claim.state_scale)
    closed = scale[:, None] * (held[:, :12] + held[:, 12:] @ feedback) / scale
    true_gain = control.norm(control.ss(closed, np.eye(12), np.eye(12), 0, 1), "inf", tol=1e-6)
    assert true_gain == pytest.approx(design.verification.true_gain, rel=1e-3)
    assert true_gain < claim.gamma < design.verification.open_loop_gain
    assert simulate(design, {"dg4": 5.0}, 0.1, seed=0).spread()[-1] < 0.1


@pytest.mark.parametrize(
    ("grid", "reason"),
    [
        (varied("bench-supplies", local_loop="converter"), "bench supply"),
        (
            each_generator(load_grid("six-dg"), lambda _: {"device": Endpoint("riden-rd6006")}),
            "no gain registers",
        ),
    ],
)
def test_refuses_a_converter_loop_that_the_device_cannot_run(grid, reason):
    with pytest.raises(InputError, match=reason):
        design_grid(grid)


def test_refuses_a_grid_that_constant_power_makes_unstable():
    grid = each_generator(load_grid("ring-230v"), lambda _: {"load": Load(power=4000)})
    with pytest.raises(GridloopError, match=r"unstable.*load\.power"):
        design_grid(grid)
    damped = design_grid(replace(grid, control=replace(grid.control, local_loop="converter")))
    assert damped.verification.open_loop_gain is None


def test_line_inductance_can_take_away_the_damping_that_a_constant_power_load_needs():
    grid = each_generator(
        load_grid("ring-230v"),
        lambda dg: {"load": Load(power=3000) if dg.name == "dg2" else Load(resistance=10)},
    )
    design = design_grid(grid)
    coiled = replace(grid, lines=tuple(replace(line, inductance=0.05) for line in grid.lines))
    with pytest.raises(GridloopError, match=r"unstable.*inductance"):
        design_grid(coiled)
    failed = {
        check.name for check in verify_design(replace(design, grid=coiled)) if not check.passed
    }
    assert "sampled loop" in failed


def linked(name, **wanted):
    return replace(load_grid(name), topology=Topology(**wanted))


def test_keeps_required_links_and_avoids_forbidden_ones():
    forbidden = designed("six-dg").links[:2]
    design = design_grid(linked("six-dg", required=(("dg5", "dg4"),), forbidden=forbidden))
    assert ("dg4", "dg5") in design.links
    assert not set(forbidden) & set(design.links)


def test_a_redundant_design_within_the_tightest_budget_shares_after_any_link_fails():
    design = design_grid(linked("six-dg", redundant=True, max_links=6))
    assert len(design.links) == 6
    for link in design.links:
        run = simulate(design, {"dg4": 5.0}, 20, seed=0, age=lambda _: 5, cut=[link])
        assert run.spread()[-1] < min(1, 1e-6 + run.spread()[500] / 2)


def test_more_links_on_request_share_sooner():
    more, default = design_grid(load_grid("six-dg"), links=10), designed("six-dg")
    assert len(more.links) == 10
    assert more.verification.settling_time < default.verification.settling_time


@pytest.mark.parametrize(
    ("wanted", "reason"),
    [
        ({"max_links": 2}, "fewest found.* 3"),
        ({"max_links": 3, "redundant": True}, "fewest found.* 4"),
        ({"forbidden": tuple(("dg1", f"dg{k}") for k in (2, 3, 4))}, "connected"),
        ({"forbidden": (("dg1", "dg2"),), "required": (("dg2", "dg1"),)}, "both"),
    ],
)
def test_says_why_no_links_fit(wanted, reason):
    with pytest.raises(GridloopError, match=reason):
        design_grid(linked("ring-230v", **wanted))


@pytest.mark.parametrize(("method", "links"), [("lines", 7), ("droop", 0), ("dense", 15)])
def test_baselines_are_valid_designs_and_only_consensus_shares(method, links):
    design = designed("six-dg", method)
    assert len(design.links) == links
    assert all(check.passed for check in verify_design(design))
    assert gain_of(design, closed=True) <= design.certificate.gamma
    shares = simulate(design, {"dg4": 5.0}, 7, seed=0).spread()[-1] < 0.1
    assert shares == (method == "lines") == (design.verification.settling_time is not None)
