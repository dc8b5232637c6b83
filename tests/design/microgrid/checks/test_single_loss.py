"""What a design states about each loss, against the nodes on the simulated circuit."""

import math

import pytest
from msgspec.structs import replace

from gridloop.configs.designs.design_file import sealed
from gridloop.design import summarize, verify_design
from gridloop.design.microgrid.checks import single_loss
from gridloop.design.microgrid.checks.single_loss import single_losses, summed_up
from support.designs import SIX, TRIO, design_from
from support.losses import recovery


def loss_of(design, name):
    return next(each for each in single_losses(design) if each.name == name)


def failures(design):
    return [check.name for check in verify_design(design) if not check.passed]


def test_the_predicted_time_is_that_of_the_nodes(gridloop_testbed):
    design, lost = design_from(SIX), "dg1"
    bed = gridloop_testbed(design.grid, design)
    bed.inject("node_crash", dg=lost)
    simulated, _ = recovery(bed.run(3.5), design, [lost], after=1.0)  # the watchdog's second
    assert loss_of(design, lost).settling_time == pytest.approx(simulated, rel=0.25)


def test_a_loss_that_overloads_the_rest_is_named_with_their_true_share(gridloop_testbed):
    design = design_from(TRIO.replace("resistance = 10.0, current = 1.0", "current = 17.0"))
    bed = gridloop_testbed(design.grid, design)
    bed.inject("unplug", dg="a")
    share = bed.run(8.0).share[-1, 1]
    (row,) = (line for line in summarize(design) if "one loss" in line)
    assert row.endswith(f"can't carry the load evenly without a ({share:.0%} of their rating)")


def test_gains_that_a_loss_leaves_unstable_are_named():
    design = design_from(TRIO)
    weights = tuple(50 * each for each in design.sharing.share_weights)
    design = replace(design, sharing=replace(design.sharing, share_weights=weights))
    assert loss_of(design, "b").settling_time == math.inf
    assert "b (unstable)" in str(summed_up(design))


def test_on_a_large_grid_the_note_says_how_few_losses_were_timed(monkeypatch):
    monkeypatch.setattr(single_loss, "LARGE", 4)
    monkeypatch.setattr(single_loss, "_TIMED", 1)
    assert "at worst of the 1 tried, without dg1" in str(summed_up(design_from(SIX)))


def test_verify_holds_a_design_to_what_it_states_and_an_earlier_one_to_nothing():
    design = design_from(TRIO)
    false = design.single_loss_note.replace("point in ", "point in 1")
    assert failures(design) == []
    assert failures(sealed(replace(design, notes=(false,)))) == ["one loss"]
    assert failures(sealed(replace(design, notes=()))) == []
