import pytest

from gridloop.configs.hardware.signals import Reading
from gridloop.runtime.core.supervision.sharing import SharingWatch

GOOD, HIGH, OFF = Reading(100.0, 5.0), Reading(126.0, 5.0), Reading(100.0, 0.0, enabled=False)


def apart_after(differences, settling=0.5, gain=1.0):
    """For one difference each second, the seconds at which the shares count as apart."""
    watch, seconds = SharingWatch(settling), []
    assert watch.apart is False
    for now, difference in enumerate(differences, 100):
        watch.observe(now, difference, gain)
        seconds += [now - 100] * watch.apart
    return seconds


@pytest.mark.parametrize("side", [1, -1])
def test_shares_are_apart_after_ten_settling_times_and_until_they_are_half_as_far(side):
    assert apart_after([side * 0.03] * 30) == []
    assert apart_after([side * 0.031] * 12 + [side * 0.016, side * 0.015]) == [11, 12]
    assert apart_after([side * 0.1] * 22, settling=2.0) == [21]
    assert apart_after([side * 0.1] * 22, gain=0.5) == [21]


def test_shares_that_change_sides_are_not_apart():
    assert apart_after(([0.2] * 9 + [-0.2] * 9) * 5) == []
