"""What a design states about each loss, against the nodes on the simulated circuit."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.designs.design_file import sealed
from gridloop.configs.designs.notes import Cause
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


def with_a(keys, text=TRIO):
    return text.replace('name = "a"\n', f'name = "a"\n{keys}\n')


PACK = "battery = {{ capacity = 40.0, charge = {} }}"
B_AS_PACK = TRIO.replace('name = "b"\n', f'name = "b"\n{PACK.format(0.1)}\n')
STIFF_NEIGHBOUR = TRIO.replace("resistance = 0.3\n", "resistance = 0.02\n").replace(
    'name = "b"\n', 'name = "b"\nlimits = { over_current = 7.0, overload_time = 0.0 }\n'
)
PAIR = TRIO[: TRIO.index('[[dg]]\nname = "c"')].replace('forbidden = [["a", "c"]]', "") + (
    '[[line]]\nbetween = ["a", "b"]\nresistance = 0.05\n'
)


@pytest.mark.parametrize(
    ("text", "lost", "cause"),
    [
        (with_a("limits = { over_current = 9.0 }"), "c", Cause.CURRENT_LIMIT),
        (
            with_a(f"limits = {{ over_current = 12.5 }}\n{PACK.format(0.9)}"),
            "c",
            Cause.CURRENT_LIMIT,
        ),
        (with_a("limits = { command_max = 52.0 }"), "c", Cause.COMMAND),
        (TRIO.replace("[limits]", "[limits]\nunder_voltage = 47.3"), "a", Cause.VOLTAGE_TRIP),
        (with_a(PACK.format(0.1), B_AS_PACK), "c", Cause.EMPTY),
        (STIFF_NEIGHBOUR, "a", Cause.SURGE),
        (
            PAIR.replace("= 10.0\n", "= 12.0\nlimits = { command_max = 70.0 }\n").replace(
                "= 0.25,", "= 1.2,"
            ),
            "a",
            Cause.VOLTAGE,
        ),
    ],
    ids=["trip", "full pack", "command", "voltage", "empty", "surge", "alone"],
)
def test_each_limit_that_a_loss_breaks_is_named(gridloop_testbed, text, lost, cause):
    design = design_from(text)
    assert loss_of(design, lost).shortfall.cause is cause
    assert dict(design.stated.single_losses.shortfalls)[lost].cause is cause
    bed = gridloop_testbed(design.grid, design)
    bed.inject("node_crash", dg=lost)
    record = bed.run(20.0)
    left = [name != lost for name in design.grid.names]
    current = record.current[-1, left]
    is_low = record.voltage[-1, left].min() < 0.905 * 48
    is_uneven = np.ptp(record.share[-1, left]) > 0.02 and not design.grid.generator("a").battery
    assert bed.trips or is_low or is_uneven or (cause is Cause.EMPTY and current.min() > 1)


def test_a_lost_generators_own_bus_is_named_where_it_sags(gridloop_testbed):
    design = design_from(SIX)
    bed = gridloop_testbed(design.grid, design)
    bed.inject("unplug", dg="dg1")
    off = 1 - bed.run(6.0).voltage[-1, 0] / 48
    assert "Without dg1, that bus is 28.7% off" in design.remarks[-1]
    assert off == pytest.approx(0.287, abs=0.002)
