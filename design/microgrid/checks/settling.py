"""Load steps on the linear loop: how soon the shares and the mean voltage come back."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....configs.experiments.metrics import share_spread
from ...norm import Array
from ..model.closed_loop import LinearLaw

TEST_STEP = 0.75
"""Each bus in turn takes this part of `GridModel.load_ratings` as a new load."""
_COMMAND_DELAY = 0.5
_MAX_TICKS = 1 << 24
_TINY = 1e-18  # products of smaller numbers underflow in single precision, which is slow
_NARROWEST_BAND = 0.1


class StepResponse(NamedTuple):
    """The worst of the load steps, at growing intervals."""

    time: Array
    spread: Array
    """Between the highest and the lowest share, in points."""
    voltage_error: Array
    """Of the mean voltage, in percent."""


class Settling(NamedTuple):
    """Seconds; infinite where the loop doesn't get there."""

    coarse: float
    """Shares within 1 point."""
    fine: float
    """Shares within 0.1 point."""
    voltage: float
    """Mean voltage within 0.1%."""

    @property
    def keys(self) -> dict[str, Any]:
        """As a design's `Verification` has them."""
        names = "settling_time", "fine_settling_time", "voltage_settling_time"
        return {
            name: each if each < math.inf else None for name, each in zip(names, self, strict=True)
        }


BANDS = Settling(1.0, _NARROWEST_BAND, _NARROWEST_BAND)
NEVER = Settling(math.inf, math.inf, math.inf)


def predicted_settling(
    law: LinearLaw, meter_error: float = 0.0, *, rough: bool = False
) -> Settling:
    """The later of two predictions: for devices as slow as declared, and for instant ones."""
    times = [settling(step_response(law, meter_error=meter_error, rough=rough))]
    if law.plant.is_slow:
        instant = law.on(law.plant.with_instant_devices)
        times.append(settling(step_response(instant, meter_error=meter_error, rough=rough)))
    return Settling(*np.max(times, axis=0).tolist())


def step_response(
    law: LinearLaw,
    samples_per_octave: int = 12,
    meter_error: float = 0.0,
    *,
    rough: bool = False,
) -> StepResponse:
    """The response to the test steps, with messages a tick old and commands half a tick late.

    It runs until the loop is at rest, and the interval between its samples doubles every octave.
    With `meter_error`, each voltmeter in turn also becomes that fraction off the others.
    A `rough` response serves a search: it is in single precision, and ends once a whole octave is
    back within the narrowest band.
    """
    model = law.plant.model
    rated, voltage, current = model.circuit.rated_current, *model.measured.reshape(-1, 2).T
    mean_voltage = model.voltage.mean()
    a, terms, load, *_ = law.loop(_COMMAND_DELAY, age=1, held=True)
    push = load * TEST_STEP * model.load_ratings
    if meter_error:
        count, steps = law.count, np.s_[: -law.count]
        volts = meter_error * mean_voltage * (np.eye(count) - 1 / count)
        misread = (law.own + law.heard)[steps, 0 : 2 * count : 2] @ volts
        push = np.hstack([push, terms[:, steps] @ misread])
    if rough:
        a, push = (np.where(np.abs(each) < _TINY, 0, each).astype(np.float32) for each in (a, push))
    state, tick, stride = np.zeros_like(push), 0, 1
    rows = np.zeros((1, 3))
    while True:
        states = np.stack(
            [
                (state := a @ state + push)[: model.readings.shape[1]]
                for _ in range(samples_per_octave)
            ],
            axis=1,
        )
        ticks = tick + stride * np.arange(1, samples_per_octave + 1)
        spread = share_spread(states[current] / rated[:, None, None], np.maximum, np.minimum)
        error = 100 * np.abs(states[voltage].mean(axis=0)) / mean_voltage
        octave = np.column_stack([ticks * law.plant.period, spread.max(axis=1), error.max(axis=1)])
        rows, tick = np.vstack([rows, octave]), ticks[-1]
        moved = np.abs(np.diff(rows[-samples_per_octave - 1 :, 1:], axis=0)).max()
        at_rest = moved < 1e-3 and (not law.shares or rows[-1, 1:].max() < 0.01)
        within = rough and octave[:, 1:].max() < _NARROWEST_BAND <= rows[:, 1:].max()
        if at_rest or within or tick > _MAX_TICKS or not moved < 1e6:
            return StepResponse(*rows.T)
        a, push, stride = a @ a, a @ push + push, 2 * stride


def settling(response: StepResponse) -> Settling:
    """When the response last leaves each of the three bands."""
    errors = response.spread, response.spread, response.voltage_error
    return Settling(*map(partial(last_above, response.time), errors, BANDS))


def slowest_loads(law: LinearLaw, seconds: float) -> Array:
    """The load inputs, first those whose test steps leave the shares furthest apart by then."""
    model = law.plant.model
    a, _, push, *_ = law.loop(_COMMAND_DELAY, age=1, held=True)
    for _ in range(int(math.log2(max(seconds / law.plant.period, 1)))):
        a, push = a @ a, a @ push + push
    shares = push[model.measured[1::2]] * model.load_ratings / model.circuit.rated_current[:, None]
    return np.argsort(-np.ptp(shares, axis=0), kind="stable")


def last_above(time: Array, error: Array, level: float) -> float:
    """When the error last falls to this level, between samples; infinite if it ends above it."""
    above = np.flatnonzero(~(error <= level))
    if not len(above):
        return 0.0
    last = above[-1]
    if last == len(time) - 1:
        return math.inf
    part = math.log(error[last] / level) / math.log(error[last] / max(error[last + 1], 1e-9))
    return float(time[last] + part * (time[last + 1] - time[last]))
