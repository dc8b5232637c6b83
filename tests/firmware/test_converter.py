"""The compiled converter by itself: its registers, limits, trips and watchdog."""

import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs.hardware.profile import load_profile
from support.compiled import NO_TRIP, OVER_CURRENT, OVER_VOLTAGE, SENSOR, WATCHDOG, Board
from support.designs import TRIO, design_from

pytestmark = pytest.mark.needs("cc")

ON, OFF = b"\0\1", b"\0\0"
BAD_ADDRESS, BAD_VALUE, TRIPPED = 2, 3, 4


def floats(*values):
    return struct.pack(f">{len(values)}f", *values)


def running(library):
    board, gain = Board(library), design_from(TRIO).local_gain("a")
    assert board.put(0, floats(49, *gain, 48, 7, 1) + ON) == 0
    return board


@pytest.fixture
def board(trio_libraries):
    return running(trio_libraries["a"])


def samples_until_off(board, readings):
    for count in range(1, 10_000):
        board.put(0, floats(49))
        drive = board.step(*readings[count % len(readings)])
        if not board.converter.enabled:
            assert drive == 0
            return count
    return None


def test_the_registers_are_where_the_shipped_profile_says(board):
    board.step(47.5, 6.25)
    profile, found = load_profile("gridloop-sim"), {}
    for register in profile.registers:
        table, span = profile.span(register)
        (value,) = struct.unpack(
            ">f" if len(span) == 2 else ">H", board.get(table, span[0], len(span))[1]
        )
        found[register.name] = value if register.bit is None else value >> register.bit & 1
    voltage_gain, current_gain = design_from(TRIO).local_gain("a")
    assert found == pytest.approx(
        {"voltage": 47.5, "current": 6.25, "enabled": 1, "limited": 0, "command": 49}
        | {"voltage_gain": voltage_gain, "current_gain": current_gain, "watchdog": 1, "output": 1}
        | {"operating_voltage": 48, "operating_current": 7}
    )


@pytest.mark.parametrize(
    ("address", "data", "code"),
    [
        (0, floats(math.nan), BAD_VALUE),
        (0, floats(57.7), BAD_VALUE),
        (0, floats(-0.1), BAD_VALUE),
        (0, floats(50, -0.5, -5), BAD_VALUE),
        (6, floats(math.inf), BAD_VALUE),
        (10, floats(-1), BAD_VALUE),
        (0, ON, BAD_ADDRESS),
        (1, floats(48), BAD_ADDRESS),
        (12, ON + ON, BAD_ADDRESS),
        (65535, ON + ON, BAD_ADDRESS),
    ],
)
def test_a_bad_write_changes_nothing(board, address, data, code):
    before = board.get("holding", 0, 13)
    assert (board.put(address, data), board.get("holding", 0, 13)) == (code, before)
    assert (board.get("holding", 1, 13)[0], board.get("input", 5, 1)[0]) == (BAD_ADDRESS,) * 2


def test_a_stop_acts_even_in_a_refused_write(board):
    assert (board.put(10, floats(math.nan) + OFF), board.converter.enabled) == (BAD_VALUE, False)


@pytest.mark.parametrize(
    ("readings", "trip", "count"),
    [
        ([(61, 7)], OVER_VOLTAGE, 401),  # trip_delay is 0.1 s
        ([(48, 7), (61, 7)], OVER_VOLTAGE, 889),
        ([(48, -51)], OVER_CURRENT, 4001),
        ([(48, 101)], OVER_CURRENT, 1),
        ([(math.nan, 7)], SENSOR, 1),
        ([(59, 49)], NO_TRIP, None),
    ],
)
def test_a_fault_trips_in_its_time_and_is_latched_until_a_stop(board, readings, trip, count):
    assert (samples_until_off(board, readings), board.converter.trip) == (count, trip)
    assert board.put(12, ON) == (TRIPPED if trip else 0)
    assert (board.put(12, OFF), board.converter.trip) == (0, trip)
    assert (board.put(12, ON), board.converter.enabled, board.converter.trip) == (0, True, NO_TRIP)


def test_the_watchdog_switches_off_and_a_late_command_does_not_switch_on(board):
    assert all(board.step(48, 7) > 0 for _ in range(4000))
    assert (board.step(48, 7), board.converter.trip) == (0, WATCHDOG)
    assert (board.put(0, floats(49)), board.step(48, 7)) == (0, 0)
    assert (board.put(12, ON), board.step(48, 7)) == (0, 49)


@given(
    st.lists(
        st.tuples(st.integers(0, 13), st.lists(st.floats(width=32), min_size=1, max_size=3)),
        max_size=4,
    ),
    st.floats(-5, 59, width=32) | st.floats(width=32),
    st.floats(-99, 99, width=32) | st.floats(width=32),
)
def test_no_write_and_no_reading_gives_a_voltage_out_of_range(trio_libraries, writes, volts, amps):
    board = running(trio_libraries["a"])
    for address, values in writes:
        board.put(address, floats(*values))
    assert 0 <= board.step(volts, amps) <= 57.600001
