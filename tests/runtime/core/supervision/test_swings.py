import math

import pytest

from gridloop.runtime.core.supervision.swings import Swings


def first_rhythm(signal, seconds=60):
    """When a rhythm is first found in a signal sampled every 0.1 s, and the rhythm."""
    swings = Swings(threshold=1.0, period=0.1, longest=6.0)
    for tick in range(10 * seconds):
        if swings.turned(tick / 10, signal(tick / 10)) and (rhythm := swings.rhythm()):
            return tick / 10, rhythm
    return None


def wave(size, period=2.0, growth=0.0):
    return lambda time: size / 2 * math.exp(growth * time) * math.sin(2 * math.pi * time / period)


@pytest.mark.parametrize("period", [0.4, 2.0, 10.0])
def test_a_steady_wave_is_found_with_its_size_and_period(period):
    time, rhythm = first_rhythm(wave(3.0, period))
    assert (rhythm.size, rhythm.half_period) == pytest.approx((3.0, period / 2), rel=0.02)
    assert time < max(3.2 * period, 4)


def test_a_large_growing_wave_is_found_sooner():
    assert first_rhythm(wave(5.0, growth=0.4))[0] < first_rhythm(wave(5.0))[0] - 1.5


@pytest.mark.parametrize(
    "signal",
    [wave(0.9), wave(3.0, period=14.0), wave(50.0, growth=-0.15), lambda time: 9.0 * (time // 2)],
    ids=["small", "slow", "dying away", "stairs"],
)
def test_these_are_no_rhythm(signal):
    assert first_rhythm(signal) is None
