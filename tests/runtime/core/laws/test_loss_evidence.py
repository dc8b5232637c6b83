import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.wiring import Broker
from gridloop.runtime.core.laws.loss_evidence import LossEvidence, LossVerdict, stiff_sources
from support.campaign import SUPPLIES
from support.designs import SIX, design_from, each_generator

NOBODY = frozenset()


def verdict(design, silent, before, after, *, shut_down="", wait=0.0):
    """The share goes from `before` to `after`, `wait` seconds after these nodes were lost."""
    evidence = LossEvidence(design, design.grid.names[0])
    lost = frozenset(silent.split()), frozenset(shut_down.split())
    for tick in range(-40, round(10 * wait) + 40):
        share = after if tick / 10 >= wait else before
        found = evidence.weigh(tick / 10, *(lost if tick >= 0 else (NOBODY,) * 2), share, share)
    return found


@pytest.mark.parametrize(
    ("silent", "before", "after", "expected"),
    [
        ("dg1", 0.5, 0.62, LossVerdict.OFF),
        ("dg1", -0.5, -0.62, LossVerdict.OFF),
        ("dg1", 0.5, 0.52, LossVerdict.MAY_BE_ON),
        ("dg1", 0.5, -0.62, LossVerdict.WOULD_PUSH),
        ("dg1 dg2 dg3", 0.3, 0.7, LossVerdict.MAY_BE_ON),
        ("dg1 dg2 dg3", 0.3, 0.4, LossVerdict.SPLIT),
        ("dg1 dg2 dg3 dg4", 0.1, 0.9, LossVerdict.SPLIT),
        ("dg1 dg2 dg3", 0.5, 1.2, LossVerdict.WOULD_PUSH),
    ],
)
def test_a_converter_counts_as_off_if_the_others_took_its_current(silent, before, after, expected):
    assert verdict(design_from(SIX), silent, before, after) is expected


def test_a_rise_long_after_the_loss_is_a_load():
    assert verdict(design_from(SIX), "dg1", 0.5, 0.7, wait=11) is LossVerdict.MAY_BE_ON


def test_nodes_that_said_goodbye_are_off_and_have_no_vote():
    design, gone = design_from(SIX), "dg1 dg2 dg3"
    assert verdict(design, "", 0.2, 0.2, shut_down=gone) is LossVerdict.OFF
    assert verdict(design, "dg4", 0.2, 0.2, shut_down=gone) is LossVerdict.MAY_BE_ON


def test_no_rise_shows_that_a_converter_without_a_watchdog_is_off():
    assert verdict(design_from(SUPPLIES), "psu1", 0.3, 0.9) is LossVerdict.MAY_BE_ON


def test_nobody_restores_while_a_broker_with_several_nodes_is_not_heard():
    design = design_from(SIX)
    grid = each_generator(design.grid, lambda dg: {"broker": Broker(min(dg.name, "dg5"))})
    assert verdict(replace(design, grid=grid), "dg1", 0.3, 0.7) is LossVerdict.OFF
    assert verdict(replace(design, grid=grid), "dg5 dg6", 0.3, 0.7) is LossVerdict.SPLIT


def test_nobody_restores_against_a_source_that_would_not_yield():
    design = design_from(SUPPLIES)
    assert not stiff_sources(design)
    lines = tuple(replace(line, resistance=0.02) for line in design.grid.lines)
    design = replace(design, grid=replace(design.grid, lines=lines))
    assert stiff_sources(design) == {"psu1"}  # 60 mΩ: 1.25, 2.5 and 3.75% of 24 V
    assert verdict(design, "psu1", 0.3, 0.3) is LossVerdict.WOULD_PUSH
