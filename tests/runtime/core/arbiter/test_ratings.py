"""The bounds on currents, against a converter that is only a resistance to a stiff bus."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.configs.hardware.signals import Reading
from gridloop.configs.hardware.wiring import DeviceTiming
from gridloop.protocol.messages import Cues, Output, Role
from gridloop.runtime.core.arbiter.ratings import CurrentWindow, running_bounds
from gridloop.runtime.core.values import Bounds, View
from support.round_numbers import FILTER, GRID, SUPPLY, round_plan

RATINGS = {"a": 10.0, "b": 20.0, "c": 40.0}
PLAIN = GRID.replace('"converter"', '"node"').replace("resistance = 10.0", "resistance = 1.0")
VOLTS = 20.0
"""That drive a's 10 A through its filter, the line, and b's filter."""
RATED, YIELDING = Bounds(-1.0, 1.0), Bounds(-1.0, 1.0, (0.5, 0.25))


def bounds(own, relays=(), **loadings):
    outputs = {n: Output(100.0, u * RATINGS[n], u, 0.0) for n, u in loadings.items()}
    cues = {name: Cues(relayed=(100.0, loadings[name])) for name in relays}
    view = View(outputs, {}, cues, roles=dict.fromkeys(relays, Role.RELAY))
    return pytest.approx(running_bounds(own, 10.0, view, RATINGS))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("own", "others", "lowest", "highest"),
    [
        (0.5, {}, -1.1, 1.1),
        (0.5, {"c": 0.1}, -1.1, 1.1),
        (0.5, {"b": 0.6}, 0.1, 1.1),
        (0.5, {"b": 1.5, "c": 0.1}, 0.5, 1.55),
        (1.3, {"b": 1.3}, 1.26, 1.35),
    ],
)
def test_a_rating_gives_way_only_to_a_neighbour_that_carries_more(
    side, own, others, lowest, highest
):
    others = {name: side * each for name, each in others.items()}
    assert bounds(side * own, **others) == tuple(sorted((side * lowest, side * highest)))


def test_a_relay_widens_the_bounds_only_where_no_other_neighbour_is_heard():
    assert bounds(1.2, relays="b", b=1.2) == (1.16, 1.25)
    assert bounds(1.2, relays="b", b=1.2, c=0.0) == (1.16, 1.1)


class Bench:
    """The bus is at `bus` volts, and the meter refreshes every so many ticks."""

    def __init__(self, text=PLAIN, refresh=1, stiffer=1.0, **changes):
        self.window = CurrentWindow(round_plan(text, **{"gain": {}} | changes))
        self.bus = self.drive = 100.0
        self._ohms, self._refresh, self._ticks = 2.0 / stiffer, refresh, 0
        self.window.begin(self.drive)

    @property
    def loading(self):
        return (self.drive - self.bus) / self._ohms / 10

    def run(self, ticks, wish, bounds=RATED, rise=0.0, reading=None):
        loadings = []
        for _ in range(ticks):
            if self._ticks % self._refresh == 0:
                self._reading = reading or Reading(self.bus, 10 * self.loading)
            self._ticks += 1
            self.window.observe(self._reading, self.drive)
            self.drive = self.window.clip(wish, self.drive, bounds)
            self.bus += rise
            loadings.append(self.loading)
        return loadings


@pytest.mark.parametrize("side", [1, -1])
def test_each_reading_lets_the_current_go_six_tenths_of_the_way_to_its_bound(side):
    assert Bench().run(3, 100 + side * 99) == pytest.approx(
        [side * 0.6, side * 0.84, side * 0.936], abs=1e-3
    )
    assert Bench().run(1, 100 + side * 5) == [side * 0.25]


@given(st.lists(st.floats(0, 200), min_size=1, max_size=30), st.integers(1, 9), st.floats(0.2, 1.6))
def test_no_law_passes_a_bound_however_slow_the_meter(wishes, refresh, stiffer):
    bench = Bench(refresh=refresh, stiffer=stiffer)
    assert max(abs(each) for wish in wishes for each in bench.run(3, wish)) <= 1


def test_a_lagging_converter_is_allowed_what_it_has_yet_to_show():
    bench = Bench(timing={"a": DeviceTiming(0.0, 0.125 / math.log(2) - 0.0005)})
    stuck = Reading(100.0, 0.0)
    assert bench.run(1, 200, reading=stuck) == pytest.approx([0.8])
    assert bench.run(1, 200, reading=stuck._replace(voltage=100.1)) == pytest.approx([1.2])


@pytest.mark.parametrize(("amps", "moved"), [(20.0, -0.5), (-20.0, 0.25)])
def test_a_converter_gives_way_only_so_far_while_its_current_does_not_answer(amps, moved):
    bench = Bench()
    for _ in range(2):
        start = bench.drive
        for tick in range(9):
            bench.run(1, bench.drive, YIELDING, reading=Reading(100.0 + tick, amps))
        assert bench.drive - start == pytest.approx(moved * VOLTS)
        bench.run(1, bench.drive, YIELDING, reading=Reading(100.0, 0.43 * amps))
        bench.run(1, bench.drive, YIELDING, reading=Reading(100.0, amps))
        assert bench.drive - start == pytest.approx(moved * VOLTS)
        bench.run(1, bench.drive, YIELDING, reading=Reading(100.0, 0.42 * amps))


def test_without_leave_to_give_way_the_command_only_goes_no_further():
    bench = Bench()
    bench.bus = 60.0
    assert bench.run(2, 110.0) + bench.run(1, 90.0) == [2.0, 2.0, 1.5]


def test_a_ramp_keeps_up_with_a_rising_bus_and_stops_with_it():
    rising, bench = Bounds(-0.3, 0.3, (math.inf, math.inf), rising=True), Bench()
    assert bench.run(30, 1e4, rising, rise=10.0)[-1] == pytest.approx(0.3, abs=1e-3)
    after = bench.run(9, 1e4, rising)
    assert (max(after), after[-1]) == pytest.approx((0.8, 0.3), abs=0.01)
    assert Bench().run(30, 1e4, Bounds(-9.0, 0.3), rise=10.0)[-1] == pytest.approx(-0.53, abs=0.01)


def test_an_idle_supply_may_always_come_up_to_its_bus_and_beyond():
    bench = Bench(PLAIN.replace(FILTER, SUPPLY, 1))
    bench.run(1, 200.0, reading=Reading(150.0, 0.0))
    assert bench.drive == pytest.approx(150 + 0.6 * VOLTS, abs=0.01)


def test_a_local_gain_in_the_node_gets_through_beyond_the_bounds():
    bench = Bench(gain={"a": {"a": (0.0, -0.5)}})
    bench.run(1, 100.0, reading=Reading(100.0, 30.0))
    bench.run(1, 200.0, reading=Reading(100.0, 28.0))
    assert bench.drive == pytest.approx(101.0)


def test_without_a_known_filter_there_are_no_bounds():
    plan = round_plan(PLAIN)
    bare = tuple(replace(each, filter=None) for each in plan.grid.generators)
    window = CurrentWindow(plan._replace(grid=replace(plan.grid, generators=bare), design=None))
    window.observe(Reading(100.0, 50.0), 100.0)
    assert window.clip(200.0, 100.0, YIELDING) == 200
