import pytest

from gridloop.configs.hardware.signals import Reading
from gridloop.configs.hardware.wiring import DeviceTiming
from gridloop.runtime.core.supervision.frozen import FrozenWatch
from support.round_numbers import PERIOD

GOOD, HIGH, OFF = Reading(100.0, 5.0), Reading(126.0, 5.0), Reading(100.0, 0.0, enabled=False)


class Metered:
    """A command that jumps from 100 V. With no times declared, the patience is 2.375 s."""

    def __init__(self, timing=None, reading=GOOD):
        self.watch = FrozenWatch(100.0, 10.0, PERIOD, timing or DeviceTiming())
        self.now = 0.0
        self.feed([reading], 100.0)

    def feed(self, readings, command, at_limit=False, apart=False):
        """The number of the first reading that counts as frozen; None if none does."""
        for number, reading in enumerate(readings, 1):
            self.now += PERIOD
            self.watch.observe(self.now, reading, command, at_limit, apart)
            if self.watch.frozen:
                return number
        return None

    @property
    def found(self):
        return self.watch.frozen, self.watch.slow_meter, self.watch.held_command


def test_a_reading_that_ignores_the_command_is_first_waited_for_and_then_frozen():
    meter = Metered()
    fresh = FrozenWatch(100.0, 10.0, PERIOD, DeviceTiming())
    assert (fresh.frozen, fresh.held_command) == ("", None)
    meter.feed([GOOD] * 2, 102.1)
    assert meter.found == ("", False, None)
    meter.feed([GOOD], 102.1)
    assert meter.found == ("", True, 102.1)
    assert meter.feed([GOOD] * 50, 102.1) == 18
    assert meter.feed([GOOD], 100.0) == 1
    assert meter.found == ("voltage and current", True, 100.0)


@pytest.mark.parametrize("change", [{"voltage": 100.1}, {"current": 5.1}])
def test_any_change_thaws_it(change):
    meter = Metered()
    meter.feed([GOOD] * 50, 97.0)
    meter.feed([GOOD._replace(**change)], 100.0)
    assert meter.found == ("", True, None)


def test_declared_times_are_waited_for_three_times_over():
    assert Metered(DeviceTiming(1.0, 0.5)).feed([GOOD] * 99, 103.0) == 2 + (2 + 3 * 1.625) / PERIOD


def test_a_command_that_comes_back_starts_the_wait_afresh():
    meter = Metered()
    meter.feed([GOOD] * 15, 103.0)
    meter.feed([GOOD], 100.0)
    assert meter.feed([GOOD] * 50, 103.0) == 21


@pytest.mark.parametrize(("step", "move"), [(0, 2.0), (1.0, 2.0), (0.25, 1.0), (0.0625, 0.5)])
def test_a_meter_must_show_four_of_its_steps_but_never_under_half_a_percent(step, move):
    meter = Metered(reading=GOOD._replace(voltage=100 - step))
    meter.feed([GOOD], 100.0)
    assert meter.feed([GOOD] * 50, 100 + move) is None
    meter.feed([GOOD] * 5, 100.01 + move)
    assert meter.found == ("", True, 102.01 if move == 2 else None)
    assert meter.feed([GOOD] * 50, 100.01 + move) == 16


def test_the_law_waits_for_an_overdue_reading_only_after_a_move_of_over_two_percent():
    meter = Metered(reading=GOOD._replace(voltage=99.75))
    meter.feed([GOOD], 100.0)
    meter.feed([GOOD] * 5, 102.0)
    assert meter.found == ("", True, None)


def test_a_converter_at_its_limit_or_an_idle_supply_need_not_follow():
    assert Metered().feed([GOOD] * 50, 110.0, at_limit=True) is None
    for reading, command, frozen in [
        (Reading(110.0, 0.1), 110.0, False),
        (Reading(110.0, 0.1), 110.1, True),
        (Reading(110.0, -0.11), 110.0, True),
    ]:
        meter = Metered(reading=reading._replace(current=1.0))
        meter.feed([reading], 120.0)
        assert bool(meter.feed([reading] * 50, command)) is frozen


def moving(quantity, count=50):
    return [GOOD._replace(**{quantity: getattr(GOOD, quantity) + k % 2}) for k in range(1, count)]


@pytest.mark.parametrize(("stuck", "other"), [("voltage", "current"), ("current", "voltage")])
def test_one_quantity_alone_is_frozen_after_a_larger_move(stuck, other):
    meter = Metered()
    meter.feed([GOOD], 100.0, apart=True)
    assert meter.feed(moving(other), 105.0, apart=True) is None
    assert meter.feed(moving(other), 105.1, apart=True) == 21
    assert meter.feed([GOOD._replace(**{other: 70.0})], 100.0, apart=True) == 1
    assert meter.found == (stuck, True, 100.0)
    assert meter.feed(moving(stuck, 2), 100.0, apart=True) is None


def test_a_current_may_stay_the_same_while_the_shares_are_equal():
    assert Metered().feed(moving("voltage"), 110.0) is None
