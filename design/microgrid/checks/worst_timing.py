"""Searches for the timing with which the test steps settle last, or trip a node.

The instant of the step, the command delay and each meter's clock and refresh time are free. A
first round draws them, with refresh times that beat with the filters' ringing among them. Each
further round varies the worst cases so far.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....configs.designs.design_file import Design
from ...norm import Array
from ..model.closed_loop import LinearLaw
from ..model.grid_model import GridModel
from ..model.sampled_plant import LARGE, SampledPlant
from ..model.timed_loop import Cases, Tick, TimedLoop
from ..model.weighted_shares import rest_currents
from .message_age import usual_worst_samples
from .settling import BANDS, TEST_STEP, Settling, slowest_loads
from .trips import TripTimers

_ROOM = 0.85
"""A stated time is for bands this much narrower, so it covers a case a little worse than found."""
_ROUNDS, _LONGER = 3, 1.1
"""With overshoots or held readings there are more rounds, and the times get room as well."""
_AT_REST, _DIVERGED = 0.4, 1e6  # in bands
_PATIENCE, _LEAST_TICKS = 10, 2000  # a run may last this many predicted times, and these ticks
_MOST_PREDICTED_TICKS = 5000
_TRIP_TICKS = 300
# For grids of up to this many generators: the cases of a round, and the instants of a tick.
_EFFORT = ((12, 64, 61), (LARGE, 32, 31), (math.inf, 16, 7))


class WorstTiming(NamedTuple):
    """What the search found."""

    bound: Settling
    """The times to state. Infinite if a case does not come to rest."""
    far_off: Settling
    """Until when a case is still at twice each band. A prediction well before that is false."""
    tripped: str | None
    """A node that a test step trips."""
    predicted: Settling
    """The times for one usual timing, from which the search began."""


def worst_timing(design: Design, law: LinearLaw, predicted: Settling) -> WorstTiming:
    """On the file's circuit, with the set-points' lags as declared and without any.

    Where readings are held, the loop must also come to rest on the tolerance's stiffest circuit.
    A loop that takes thousands of ticks is only tried for trips, and keeps its `predicted` times.
    """
    plant, timers, times = law.plant, TripTimers(design), [np.zeros((2, 3))]
    if math.inf in predicted:
        return WorstTiming(predicted, Settling(0.0, 0.0, 0.0), None, predicted)
    ticks, loads = max(predicted) / plant.period, slowest_loads(law, predicted.coarse)
    most = round(_PATIENCE * ticks) + _LEAST_TICKS
    for each in plant, *[SampledPlant(plant.model, plant.gain, 0.0)] * bool(plant.lags.any()):
        if ticks <= _MOST_PREDICTED_TICKS:
            times.append(plant.period * _searched(law.on(each), loads, most, timers))
        else:
            _try_for_trips(law.on(each), loads, TEST_STEP * plant.model.load_ratings[loads], timers)
    if len(times) > 1 and plant.model.refresh.any() and plant.grid.control.tolerance:
        stiffest = law.on(plant.samples[usual_worst_samples(plant)[-1]])
        times.append(np.where(np.isinf(_searched(stiffest, loads, most, None)), math.inf, 0.0))
    step = TEST_STEP * float(plant.model.load_ratings.max())
    timers.note_rest(rest_currents(design, step) - rest_currents(design))
    far_off, bound = np.max(times, axis=0)
    bound = Settling(*np.maximum(bound, predicted).tolist())
    return WorstTiming(bound, Settling(*far_off.tolist()), timers.tripped, predicted)


def surge_trips(design: Design, law: LinearLaw, lost: int) -> bool:
    """Whether a node can trip when this generator's current stops. `law` is the one without it."""
    timers, only = TripTimers(design, lost), np.s_[lost : lost + 1]
    _try_for_trips(law, law.plant.model.circuit.bus_of[only], rest_currents(design)[only], timers)
    return timers.tripped is not None


def _try_for_trips(law: LinearLaw, buses: Array, amperes: Array, timers: TripTimers) -> None:
    """Runs these load steps with drawn timings, for a little longer than an overload may last."""
    grid, (count, slots) = law.plant.grid, _effort(law)
    cases = _drawn(law.plant, np.resize(buses, count // 2), np.random.RandomState(0))
    cases = cases._replace(amperes=np.resize(amperes, count // 2))
    longest = max(grid.limits_of(each).overload_time for each in grid.generators)
    ticks = min(round(1.5 * longest / law.plant.period) + 20, _TRIP_TICKS)
    timers.clear()
    for tick in islice(TimedLoop(law, slots // 2).ticks(cases), ticks):
        timers.note(tick.read)
        if timers.tripped:
            break


def _effort(law: LinearLaw) -> tuple[int, int]:
    return next((cases, slots) for most, cases, slots in _EFFORT if law.count <= most)


def _searched(law: LinearLaw, loads: Array, ticks: int, timers: TripTimers | None) -> Array:
    """The ticks until twice each band, and each narrower band, is met for good: 2×3."""
    plant, (count, slots) = law.plant, _effort(law)
    is_erratic = _is_erratic(plant)
    count *= 1 + is_erratic
    # Instants half a radian apart miss little of an overshoot.
    slots = int(np.clip(2 * _overshoots(plant).max(initial=0), slots, 8 * slots))
    # RandomState's stream is fixed for good, so a stored design meets the same cases again.
    loop, random = TimedLoop(law, slots), np.random.RandomState(0)
    likely = np.resize(loads[: max(count // 16, 2)], count // 2)
    cases = _drawn(plant, np.append(likely, np.resize(loads, count // 2)), random)
    worst = np.zeros((2, 3))
    for _ in range(_ROUNDS if is_erratic else 1):
        found = _run(loop.ticks(cases), plant.model, ticks, timers)
        worst = np.maximum(worst, found.max(axis=2))
        if np.isinf(worst).any():
            break
        order = np.argsort(-found[1], axis=1, kind="stable")[:, : count // 16].ravel()
        cases = _varied(plant, cases.taken(np.resize(order, count)), len(order), random)
    return worst * [[1.0], [_LONGER if is_erratic else 1.0]]


def _is_erratic(plant: SampledPlant) -> bool:
    """Whether a small change of timing can make a large one in the settling time."""
    return bool(_overshoots(plant).size or plant.model.refresh.any())


def _overshoots(plant: SampledPlant) -> Array:
    """The radians per tick of the modes whose overshoot is over a tenth of a step."""
    modes = plant.overshooting
    return np.imag(modes[np.imag(modes) > 1.4 * np.abs(np.real(modes))])


def _drawn(plant: SampledPlant, buses: Array, random: np.random.RandomState) -> Cases:
    """Half of the cases have the meters as declared. The others have quicker ones."""
    count, declared = len(buses), plant.model.refresh / plant.period
    kind = random.choice(4, (count, 1), p=[0.5, 0.25, 0.15, 0.1])
    shape, beating = (count, len(declared)), declared
    if len(ringing := plant.ringing()):
        cycle = 2 * math.pi / random.choice(np.imag(ringing), (count, 1))
        beating = cycle * np.ceil(
            np.floor(declared / cycle) * random.uniform(size=(count, 1)) ** 0.3
        )
    quicker = declared * random.uniform(size=shape)
    refresh = np.select([kind == 0, kind == 1, kind == 2], [declared, beating, quicker])
    instant, delay = np.clip(random.uniform(-0.2, 1.2, (2, count)), 0, 1)
    if len(radians := _overshoots(plant)):
        # A command that lands just before a reading is seen at the top of its overshoot.
        just_before = 1 - random.uniform(0, 2.5 * math.pi, count) / random.choice(radians, count)
        delay = np.where((random.uniform(size=count) < 0.4) & (just_before > 0), just_before, delay)
    amperes = TEST_STEP * plant.model.load_ratings[buses]
    return Cases(buses, amperes, instant, delay, refresh, random.uniform(size=shape))


def _varied(plant: SampledPlant, cases: Cases, kept: int, random: np.random.RandomState) -> Cases:
    """With about half of the timing moved, by a little or a lot, in all but the first cases."""
    size = 10 ** random.uniform(-2, -0.3, len(cases.bus)) * (np.arange(len(cases.bus)) >= kept)

    def move(like: Array) -> Array:
        return (random.normal(size=like.shape).T * size).T * random.randint(2, size=like.shape)

    refresh = (cases.refresh.T * np.exp(0.1 * move(size))).T
    elsewhere = (random.uniform(size=len(size)) < 0.25) & (size > 0)
    bus = np.where(
        elsewhere, random.randint(len(plant.model.load_ratings), size=len(size)), cases.bus
    )
    return cases._replace(
        bus=bus,
        amperes=TEST_STEP * plant.model.load_ratings[bus],
        instant=np.clip(cases.instant + move(size), 0, 1),
        delay=np.clip(cases.delay + move(size), 0, 1),
        refresh=np.minimum(refresh, plant.model.refresh / plant.period),
        phase=(cases.phase + move(cases.phase)) % 1,
    )


def _run(run: Iterator[Tick], model: GridModel, ticks: int, timers: TripTimers | None) -> Array:
    """Those ticks for each case; infinite if the cases have not come to rest after `ticks`."""
    rated, mean = model.circuit.rated_current[:, None, None], model.voltage.mean()
    bands = np.outer([2, _ROOM], BANDS)[:, :, None]
    last, moving = np.zeros(1), 0
    if timers:
        timers.clear()
    for tick, (inside, true, read) in enumerate(run, 1):
        if timers:
            timers.note(read)
        both = np.concatenate([inside, true[None]]).swapaxes(0, 1)
        spread = 100 * np.ptp(both[1::2] / rated, axis=0).max(axis=0)
        error = 100 * np.abs(both[0::2].mean(axis=0)).max(axis=0) / mean
        size = np.array([spread, spread, error]) / bands
        last = np.where(size > 1, tick + 1, last)
        if (largest := size.max()) > _AT_REST:
            moving = tick
        if largest > _DIVERGED or moving > ticks:
            return last + math.inf
        if tick > 1.25 * moving + 20:
            break
    return last
