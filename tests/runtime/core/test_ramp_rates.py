import pytest
from msgspec.structs import replace

from gridloop.runtime.core.ramp_rates import ramp_rates
from support.designs import grid_from
from support.round_numbers import FILTER, GRID, SUPPLY, round_design

STIFF = GRID.replace("resistance = 10.0", "resistance = 0.1").replace(
    "resistance = 20.0", "resistance = 0.1"
)
NO_LAG = [0.0] * 3


def rates_of(text, lags=NO_LAG, designed=False):
    return ramp_rates(grid_from(text), round_design(text) if designed else None, lags)


def test_soft_lines_allow_the_whole_way_in_one_soft_start():
    assert rates_of(GRID.replace("soft_start = 1.0", "soft_start = 2.0")) == (5, 50)


# 60% of a's 25 A may flow through its filter, the line and b's filter: 15 A · 1.1 Ω = 16.5 V.
@pytest.mark.parametrize(
    ("lags", "alone", "together"),
    [
        ([0.0, 0.0, 0.0], 10, 100),
        ([0.75, 0.75, 0.75], 10, 16.5 / 0.5),
        ([0.125, 1.0, 0.5], 10, 16.5 / 1.0),
        ([0.0, 0.0, 3.875], 16.5 / 4, 16.5 / 4),
    ],
)
def test_lags_on_stiff_lines_slow_the_ramp(lags, alone, together):
    assert rates_of(STIFF, lags) == pytest.approx((alone, together))


def test_a_joint_ramp_of_quick_devices_is_never_slower_than_a_lone_one():
    hasty = STIFF.replace("soft_start = 1.0", "soft_start = 0.05")
    assert rates_of(hasty) == pytest.approx((200, 200))


def gap_of(text, designed=False):
    """The volts by which a converter may lead: its rate when it leads by 100 s."""
    return 100 * rates_of(text, [0.0, 0.0, 99.875], designed).together


def test_the_gap_counts_a_current_gain_only_where_it_runs_in_the_converter():
    assert gap_of(STIFF, designed=True) == pytest.approx(15 * 1.6)
    assert gap_of(STIFF.replace('"converter"', '"node"'), designed=True) == pytest.approx(16.5)


def test_the_gap_of_a_converter_between_two_others():
    small = STIFF.replace("rated_current = 20.0", "rated_current = 1.0")
    assert gap_of(small) == pytest.approx(1.5 * (0.5 + 0.6 / 2))


def test_without_known_filters_only_the_lines_count():
    grid = grid_from(STIFF)
    bare = replace(grid, generators=tuple(replace(dg, filter=None) for dg in grid.generators))
    assert ramp_rates(bare, None, [0, 0, 0.875]).together == pytest.approx(15 * 0.1)
    short = replace(bare, lines=tuple(replace(line, resistance=0.01) for line in grid.lines))
    assert ramp_rates(short, None, [0, 0, 0.875]).together == pytest.approx(15 * 0.01)


def test_supplies_limit_their_own_current():
    assert rates_of(STIFF.replace(FILTER, SUPPLY), [0, 0, 100]) == (10, 100)
    assert gap_of(STIFF.replace(FILTER, SUPPLY, 1)) == pytest.approx(30 * 0.8)


def on_buses(a, b, c, *lines):
    text = GRID[: GRID.index("[[line]]")]
    for name, bus in zip("abc", (a, b, c), strict=True):
        text = text.replace(f'name = "{name}"', f'name = "{name}"\nbus = "{bus}"')
    for bus in sorted({a, b, c}.union(*lines)):
        text += f'[[bus]]\nname = "{bus}"\n'
    for one, other in lines:
        text += f'[[line]]\nbetween = ["{one}", "{other}"]\nresistance = 0.1\n'
    return text


@pytest.mark.parametrize(
    ("text", "ohms"),
    [
        (on_buses("x", "x", "x"), 0.5 + 0.25),
        (on_buses("x", "y", "y", "xy"), 0.5 + 0.1 + 0.25),
        (on_buses("x", "x", "y", "xy"), 0.5 + 1 / (1 / 0.5 + 1 / 0.6)),
        (on_buses("x", "y", "y", "xz", "zy"), 0.5 + 0.1),  # as if the load bus were stiff
    ],
)
def test_converters_on_shared_buses_drive_current_through_each_other(text, ohms):
    assert gap_of(text) == pytest.approx(15 * ohms)


def test_where_no_resistance_is_known_the_ramp_still_moves():
    grid = grid_from(on_buses("x", "x", "x"))
    bare = replace(grid, generators=tuple(replace(dg, filter=None) for dg in grid.generators))
    assert ramp_rates(bare, None, [0, 0, 0.875]) == (10, 100)


def test_a_lone_converter_has_nobody_to_lead():
    text = GRID[: GRID.index('[[dg]]\nname = "b"')] + 'bus = "x"\n[[bus]]\nname = "x"\n'
    assert rates_of(text, [100.0]) == (10, 100)
