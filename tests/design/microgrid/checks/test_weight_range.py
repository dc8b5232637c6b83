"""The stated range of weights, against the nodes' own code on the simulator."""

import numpy as np
import pytest
from msgspec.structs import replace

from gridloop.configs.designs import design_file
from gridloop.configs.designs.design_file import WeightRange, sealed
from gridloop.design import verify_design
from gridloop.design.microgrid.checks.weight_range import weight_gain
from gridloop.design.microgrid.model.closed_loop import law_of
from support.designs import TRIO, design_from, designed


def late_swing(testbed, weights):
    """Of the currents, in rated currents, well after a load step with messages nearly too old."""
    grid = testbed.grid
    for name, weight in zip(grid.names, weights, strict=True):
        testbed.inject("set", dg=name, weight=weight)
    testbed.inject("message_delay", delay=0.8 * grid.max_age - grid.control.period, duration=1e3)
    record = testbed.run(1000 * grid.control.period)
    return (
        np.ptp(record.current[-100:], axis=0) / [g.rated_current for g in grid.generators]
    ).max()


@pytest.mark.parametrize("weights", [(5, 5, 5), (5, 0.2, 5), (0.2, 0.2, 0.2)])
def test_the_loop_comes_to_rest_at_the_ends_of_the_range(gridloop_testbed, weights):
    design = design_from(TRIO)
    assert design.weight_range == (0.2, 5)
    assert late_swing(gridloop_testbed(design.grid, design), weights) < 0.002


def test_the_check_fails_for_a_filter_that_makes_the_real_loop_oscillate(
    gridloop_testbed, monkeypatch
):
    design = design_from(TRIO)
    monkeypatch.setattr(design_file.Sharing, "weight_rate", 0.5)
    assert weight_gain(law_of(design), design.weight_range) > 1
    assert late_swing(gridloop_testbed(design.grid, design), (5, 5, 5)) > 0.02


def test_verify_refuses_a_range_that_was_widened():
    design = sealed(replace(design_from(TRIO), notes=(WeightRange(0.001, 99).note,)))
    assert [check.name for check in verify_design(design) if not check.passed] == ["weights"]


def test_droop_states_no_range():
    assert designed("six-dg", "droop").weight_range is None
