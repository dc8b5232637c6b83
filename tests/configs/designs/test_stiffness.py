import pytest
from msgspec.structs import replace

from gridloop.configs.designs.stiffness import ohms_from, ramp_rates, stiffness
from support.designs import grid_from
from support.round_numbers import FILTER, GRID, SUPPLY, round_design

STIFF = GRID.replace("resistance = 10.0", "resistance = 0.1").replace(
    "resistance = 20.0", "resistance = 0.1"
)
NO_LAG = [0.0] * 3


def start_rates(grid, design, lags):
    return ramp_rates(grid, stiffness(grid, design), lags)[:2]


def rates_of(text, lags=NO_LAG, designed=False):
    return start_rates(grid_from(text), round_design(text) if designed else None, lags)


def test_soft_lines_allow_the_whole_way_in_one_soft_start():
    assert rates_of(GRID.replace("soft_start = 1.0", "soft_start = 2.0")) == (5, 50)


# 42% of a's 25 A may flow through its filter, the line and b's filter: 10.5 A · 1.1 Ω = 11.55 V.
@pytest.mark.parametrize(
    ("lags", "alone", "together"),
    [
        ([0.0, 0.0, 0.0], 10, 11.55 / 0.125),
        ([0.75, 0.75, 0.75], 10, 11.55 / 0.5),
        ([0.125, 1.0, 0.5], 10, 11.55 / 1.0),
        ([0.0, 0.0, 3.875], 11.55 / 4, 11.55 / 4),
    ],
)
def test_lags_on_stiff_lines_slow_the_ramp(lags, alone, together):
    assert rates_of(STIFF, lags) == pytest.approx((alone, together))


def test_a_short_soft_start_hurries_no_ramp_on_stiff_lines():
    hasty = STIFF.replace("soft_start = 1.0", "soft_start = 0.05")
    assert rates_of(hasty) == pytest.approx((11.55 / 0.125,) * 2)


def gap_of(text, designed=False):
    """The volts by which a converter may lead: its rate when it leads by 100 s."""
    return 100 * rates_of(text, [0.0, 0.0, 99.875], designed)[1]


def test_the_gap_counts_a_current_gain_only_where_it_runs_in_the_converter():
    assert gap_of(STIFF, designed=True) == pytest.approx(10.5 * (1.0 / 1.25 + 0.6))
    assert gap_of(STIFF.replace('"converter"', '"node"'), designed=True) == pytest.approx(11.55)


def test_the_gap_of_a_converter_between_two_others():
    small = STIFF.replace("rated_current = 20.0", "rated_current = 1.0")
    assert gap_of(small) == pytest.approx(1.05 * (0.5 + 0.6 / 2))


def test_without_known_filters_only_the_lines_count():
    grid = grid_from(STIFF)
    bare = replace(grid, generators=tuple(replace(dg, filter=None) for dg in grid.generators))
    assert start_rates(bare, None, [0, 0, 0.875])[1] == pytest.approx(10.5 * 0.1)
    short = replace(bare, lines=tuple(replace(line, resistance=0.01) for line in grid.lines))
    assert start_rates(short, None, [0, 0, 0.875])[1] == pytest.approx(10.5 * 0.01)


def test_supplies_limit_their_own_current():
    assert rates_of(STIFF.replace(FILTER, SUPPLY), [0, 0, 100]) == (10, 100)
    assert gap_of(STIFF.replace(FILTER, SUPPLY, 1)) == pytest.approx(21 * 0.8)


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
    assert gap_of(text) == pytest.approx(10.5 * ohms)


def test_where_no_resistance_is_known_the_ramp_still_moves():
    grid = grid_from(on_buses("x", "x", "x"))
    bare = replace(grid, generators=tuple(replace(dg, filter=None) for dg in grid.generators))
    assert start_rates(bare, None, [0, 0, 0.875]) == (10, 100)


def test_a_lone_converter_has_nobody_to_lead():
    text = GRID[: GRID.index('[[dg]]\nname = "b"')] + 'bus = "x"\n[[bus]]\nname = "x"\n'
    assert rates_of(text, [100.0]) == (10, 100)


def test_a_set_voltage_moves_by_less_than_half_a_rating_before_a_stall_is_missed():
    grid = grid_from(STIFF)
    rate = ramp_rates(grid, stiffness(grid, None), NO_LAG).running
    assert rate * (grid.max_age + 0.125) == pytest.approx(0.4 * 10 * 1.1)


def test_the_ohms_to_a_generator_are_those_of_the_best_path():
    ring = grid_from(GRID + '[[line]]\nbetween = ["a", "c"]\nresistance = 40.0\n')
    assert ohms_from(ring, "a", "bc") == {"b": 10, "c": 30}
    assert ohms_from(grid_from(on_buses("x", "x", "y", "xy")), "a", "bc") == {"b": 0, "c": 0.1}
