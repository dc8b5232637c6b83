"""Which bound wins, on round numbers: 20 V drive a's rated 10 A, and a tick may move 10 V."""

import pytest

from gridloop.configs.designs.weights import Weights
from gridloop.configs.hardware.signals import Reading
from gridloop.protocol.messages import Output
from gridloop.runtime.core.arbiter.precedence import Arbiter
from gridloop.runtime.core.values import FULL_ROOM, Bounds, View
from support.round_numbers import GRID, round_plan

PLAIN = GRID.replace('"converter"', '"node"').replace("resistance = 10.0", "resistance = 1.0")
ALONE = View({}, {})
BESIDE_A_FULL_ONE = View({"b": Output(100.0, 22.0, 1.1, 0.0)}, {})


@pytest.fixture
def arbiter():
    plan = round_plan(PLAIN, gain={})
    arbiter = Arbiter(plan)
    arbiter.begin(100.0, plan.local_loop)
    return arbiter


def share(arbiter, wish, amps, volts=100.0, view=ALONE, room=FULL_ROOM):
    write, _ = arbiter.share(wish, Reading(volts, amps), view, room)
    arbiter.confirm(write, done=True)
    return pytest.approx(write.command, abs=0.01)


@pytest.mark.parametrize(
    ("wish", "amps", "command", "held_back", "yielded"),
    [
        (103.0, 6.0, 103.0, False, False),
        (109.0, 6.0, 106.0, True, False),
        (91.0, -6.0, 94.0, True, False),
        (100.0, 16.0, 94.0, True, True),
        (100.0, -16.0, 106.0, True, True),
        (100.0, 24.0, 90.0, True, True),
    ],
)
def test_the_law_is_kept_within_the_rating(arbiter, wish, amps, command, held_back, yielded):
    assert share(arbiter, wish, amps) == command
    assert (arbiter.held_back, arbiter.yielded) == (held_back, yielded)


def test_neither_the_law_nor_a_start_sheds_onto_a_neighbour_that_is_at_its_bound(arbiter):
    assert share(arbiter, 95.0, 5.0, view=BESIDE_A_FULL_ONE) == 100
    for view, command in (BESIDE_A_FULL_ONE, 100), (ALONE, 95):
        write = arbiter.ramp((95.0, None), Reading(100.0, 5.0), view, Bounds(0.0, 0.9), True)
        assert write.command == pytest.approx(command)


@pytest.mark.parametrize(
    ("volts", "amps", "command"), [(114.9, 5.0, 102.0), (115.1, 5.0, 100.0), (115.1, -10.5, 100.6)]
)
def test_a_bus_near_its_trip_is_raised_only_to_keep_the_rating(arbiter, volts, amps, command):
    assert share(arbiter, 102.0, amps, volts) == command


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("room", "sag", "moved"), [(0.1, 0.0, 2.4), (0.0, 7.9, 6.0), (0.0, 8.1, 0.0), (0.34, 0.0, 0.0)]
)
def test_a_pack_gives_way_to_its_room_while_its_bus_allows(arbiter, side, room, sag, moved):
    weights = Weights(room, 1.0) if side > 0 else Weights(1.0, room)
    reading = Reading(100 - side * sag, side * 5.0)
    assert arbiter.hold(None, reading, weights).command == pytest.approx(
        100 - side * moved, abs=0.01
    )
    arbiter.begin(100.0, None)
    view = BESIDE_A_FULL_ONE if side > 0 else ALONE
    assert (
        share(arbiter, 100.0, reading.current, reading.voltage, view, weights) == 100 - side * moved
    )


def test_a_pack_that_nobody_relieves_stops_giving_way(arbiter):
    for tick in range(9):
        command = share(arbiter, 100.0, 2.0, 100 + tick / 100, room=Weights(0.0, 1.0))
    assert command == 80  # its range ends before the 30 V of one and a half ratings


def test_only_small_moves_pass_unchecked_and_only_for_a_few_ticks(arbiter):
    share(arbiter, 100.0, 5.0)
    passed = [share(arbiter, 99.9 - k / 100, 5.0, view=BESIDE_A_FULL_ONE) for k in range(10)]
    assert passed[8] == 99.82
    assert passed[9].expected > 99.815
    for wish, amps in (99.0, 5.0), (99.9, 5.5):
        arbiter.begin(100.0, None)
        share(arbiter, 100.0, 4.0)
        share(arbiter, 100.0, 5.0)
        assert share(arbiter, wish, amps, view=BESIDE_A_FULL_ONE) == 100
