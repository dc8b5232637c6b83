"""Judges a schedule by the plant's true state. It reads no node's measurement or reasoning."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gridloop.design.microgrid.notes import start_notes
from gridloop.reporting.record import final_mean_deviation

from .play import Outcome, held_still, lasts, play

WARNED = "current that the design warns of"
MOST_CURRENT = 1.25  # in ratings
_OVER_BASELINE = 1.1  # a restored or a raised voltage draws this much more than a held one
_BEFORE, _AFTER = 100, 20  # periods round an instant, in which a baseline's current counts
_TRIP_LATER = 1.5  # seconds by which a baseline's trip may come later
_PACK_MARGIN = 0.01  # of the capacity
_PACK_LEAVES = 0.03  # this far before its limit
_PACK_RESERVE = 0.02  # what a pack may give beyond its limit while no other generator can
_MOST_SPREAD = 3.0  # points
_MOST_VOLTAGE_ERROR = 0.005
_MOST_SWING = 0.003  # of the rated voltage
_SWING_PERIODS = 750  # with lowered gains, one cycle takes 700
_STILL = 0.002  # of the rated voltage, and ten times that of a rating


class Violation(NamedTuple):
    rule: str
    size: float
    """Larger is worse, among those of one rule."""
    text: str


class Baseline(NamedTuple):
    outcome: Outcome
    since: float = 0.0
    """Until then it is the judged run itself, and excuses nothing."""
    in_step: bool = True
    """False where the same things happen at other times, so that only its peak compares."""
    is_midway: bool = False
    """The commands were held in the middle of a start, so the bus stays low."""


def violations(schedule):
    """Play the schedule and judge it. Baselines are played only if there is something to excuse."""
    events = schedule.events
    try:
        run = play_to_rest(schedule)
        found = harm(run, events, functools.partial(_baselines, schedule)) + pack_limits(run)
        if not run.trips:
            found += ending(run, events, functools.partial(_without_faults, schedule))
    except Exception as error:
        return [Violation("error", 0.0, repr(error))]
    if [each.rule for each in found] == ["current"] and is_warned_of(schedule, run, found[0].size):
        return [found[0]._replace(rule=WARNED)]
    return found


def is_warned_of(schedule, run, peak):
    """Whether a node dies or a line closes in a start, on a grid whose design warns of that."""
    starts = any(part.starts for part in schedule.parts.values())
    sudden = {"crash", "restarts", "island"} & set(schedule.faults)
    record = run.record
    at_peak = np.abs(_loading(record) - peak).min(axis=1).argmin()
    is_low = record.voltage[at_peak].min() < 0.95 * record.grid.rating.voltage
    return bool(starts and sudden and is_low and any(start_notes(run.design)))


def play_to_rest(schedule, folder=None):
    """The schedule's run, for as long as it takes to judge its ending."""
    return play(schedule, schedule.events, has_settled, folder)


def harm(run, events, baselines):
    """Trips and currents that the events would not have caused by themselves.

    `baselines(until)` yields runs up to that time. One of them must have come to the same.
    """
    time, loading = run.record.time, _loading(run.record)
    trips = [each for each in run.trips if not _is_due(run, each, events)][:1]
    # What follows a trip is that trip's doing.
    over = (time >= 0) & (time <= min((t.time for t in trips), default=math.inf))
    over &= loading.max(axis=1) > np.maximum(MOST_CURRENT, _left_by_packs(run.record))
    if not trips and not over.any():
        return []
    until = max([*time[over][-1:], *(each.time for each in trips)]) + 2 * _TRIP_LATER
    for baseline in baselines(until):
        wrecked = _wrecked_at(baseline, events)
        trips = [each for each in trips if each.time < wrecked]
        allowed = _OVER_BASELINE * _currents_near(baseline, time[over])
        allowed *= time[over] >= baseline.since
        over[over] = (loading[over].max(axis=1) > allowed) & (time[over] < wrecked)
        if not trips and not over.any():
            return []
    peak, found = loading[over].max(initial=0.0), []
    if over.any():
        row, column = np.argwhere(over[:, None] & (loading == peak))[0]
        name = run.record.grid.names[column]
        found.append(Violation("current", peak, f"{name} at {peak:.2f}× at {time[row]:.2f} s"))
    return found + [Violation("trip", peak, f"at {t.time:.2f} s {t.text}") for t in trips]


def pack_limits(run):
    """A pack passes a limit only while the others can't carry its part, and then by its reserve."""
    record, found = run.record, []
    ratings, demand = _ratings(record), np.abs(record.current.sum(axis=1))
    for name, charge in record.charge.items():
        place, beyond = record.grid.place(name), _beyond_limits(record, name).clip(0)
        others = record.live @ ratings - record.live[:, place] * ratings[place]
        # With the pack's current at zero, a drooping bus rises and its loads take a little more.
        needless = np.diff(beyond, prepend=beyond[0]).clip(0) @ (_OVER_BASELINE * demand < others)
        worst = f"{name} reached {charge[beyond.argmax()]:.1%}"
        if beyond.max() > _PACK_RESERVE + _PACK_MARGIN:
            found.append(Violation("pack", beyond.max(), f"{worst}, past its reserve"))
        elif needless > _PACK_MARGIN:
            found.append(Violation("pack", needless, f"{worst}, while others could take over"))
    return found


def ending(run, events, without_faults):
    """The grid comes to rest. It recovers once the faults are gone, and names what stays wrong.

    `without_faults()` gives the run of the features alone, which may rightly end at a limit.
    """
    # Messages that go on being lost at random keep a grid moving, which need only be named.
    stirred = any(e["kind"] == "message_loss" and lasts([e]) for e in events) and is_named(run)
    if not (has_settled(run) or stirred) and (swing := _swing(run.record)) > _MOST_SWING:
        volts = swing * run.record.grid.rating.voltage
        return [Violation("swing", swing, f"a bus still swings by {volts:.2f} V")]
    if not (wrong := what_is_wrong(run)):
        return []
    text = " and ".join(wrong.values())
    if not is_named(run):
        return [Violation("unnamed", len(wrong), f"{text}, with all running and no alarm")]
    if run.record.set_voltage:
        wrong.pop("voltage", None)  # A set-point that a node has missed may stay an alarm.
    if any("missed the weight" in text for texts in run.alarms.values() for text in texts):
        wrong.pop("shares", None)
    if wrong and not lasts(events) and wrong.keys() - what_is_wrong(without_faults()).keys():
        return [Violation("no recovery", len(wrong), f"{text} after the faults")]
    return []


def what_is_wrong(run):
    """By subject, how the end of a run differs from what the operator has asked for."""
    record, wrong = run.record, {}
    if off := [name for name, state in run.states.items() if state not in ("running", "limited")]:
        wrong["states"] = f"{off[0]} is {run.states[off[0]]}"
    if (spread := record.sharing_error[-1]) > _MOST_SPREAD:
        wrong["shares"] = f"the shares are {spread:.0f} points apart"
    error = final_mean_deviation(record, run.design)
    if run.restores and abs(error) > _MOST_VOLTAGE_ERROR:
        wrong["voltage"] = f"the mean voltage is {error:+.1%} off"
    return wrong


def is_named(run):
    """Whether an operator is told that something is wrong: by an alarm, or by a node's state."""
    return any(run.alarms.values()) or set(run.states.values()) != {"running"}


def has_settled(run):
    """Whether running on would change no verdict."""
    if run.trips:
        return True
    record, is_right = run.record, not what_is_wrong(run)
    rows = 100 if is_right else 500
    volts = np.ptp(record.voltage[-rows:], axis=0).max() / record.grid.rating.voltage
    amps = np.ptp(record.current[-rows:] / _ratings(record), axis=0).max()
    return max(volts, amps / 10) < _STILL and (is_right or is_named(run))


def _baselines(schedule, until):
    """Commands held from the start, and from each surprise. For a start, also no fault."""
    starts = [name for name, part in schedule.parts.items() if part.starts]
    if starts:
        yield Baseline(_without_faults(schedule), in_step=False)
    # Held still, the converters of a start would have stayed on. Its lines open all the same.
    orders = [e for name in starts for e in schedule.parts[name].events if e["kind"] == "order"]
    events = [each for each in schedule.events if not any(each is order for order in orders)]
    # Nobody can foresee a fault or a change of load, so the commands may have moved until then.
    onsets = {e["at"] for name in schedule.faults for e in schedule.parts[name].events[:1]}
    onsets |= {each["at"] for each in events if each["kind"] in ("load", "pv")}
    first = events[0]["at"] if events else 0.0
    for since in 0.0, *sorted(at for at in onsets if first < at < until):
        yield Baseline(play(schedule, held_still(events, since), until, frozen_from=since), since)
        if starts:
            midway = held_still(schedule.events, since)
            yield Baseline(play(schedule, midway, until, frozen_from=since), since, is_midway=True)


def _without_faults(schedule):
    return play_to_rest(schedule.without(*schedule.faults))


def _wrecked_at(baseline, events):
    """The time from which a trip of the baseline excuses everything; infinite without one."""
    run = baseline.outcome
    # A node whose commands don't act may trip for that alone.
    harms = [each for each in run.trips if "over-" in each.text or "battery" in each.text]
    harms += [each for each in run.trips if "under-" in each.text and not baseline.is_midway]
    times = [each.time for each in harms if not _is_due(run, each, events)]
    if not times or min(times) < baseline.since:
        return math.inf
    return max(min(times) - _TRIP_LATER, baseline.since) if baseline.in_step else 0.0


def _left_by_packs(record):
    """While a pack leaves the sharing, the load that the others must carry, in their ratings."""
    leaving = np.zeros_like(record.live)
    for name in record.charge:
        leaving[:, record.grid.place(name)] = _beyond_limits(record, name) > -_PACK_LEAVES
    others = (record.live & ~leaving) @ _ratings(record)
    demand = _OVER_BASELINE * np.abs(record.current.sum(axis=1)) * leaving.any(axis=1)
    return np.divide(demand, others, out=np.zeros_like(demand), where=others > 0)


def _currents_near(baseline, times):
    """The baseline's largest current round each of these times, in ratings."""
    record = baseline.outcome.record
    loading = _loading(record).max(axis=1) * (record.time >= 0)
    if not baseline.in_step:
        return loading.max()
    rows = record.time.searchsorted(times - 1e-9).clip(max=len(loading) - 1)
    padded = np.pad(loading, (_BEFORE, _AFTER))
    return np.lib.stride_tricks.sliding_window_view(padded, _BEFORE + _AFTER + 1)[rows].max(axis=1)


def _is_due(run, trip, events):
    """Whether the trip is a node's duty: its pack is spent, or it was armed while unplugged."""
    name, record = trip.text.split()[0], run.record
    row = record.time.searchsorted(trip.time).clip(max=len(record.time) - 1)
    if name in record.charge and _beyond_limits(record, name)[row] > _PACK_MARGIN:
        return True
    own = [each["kind"] for each in events if each.get("dg") == name and each["at"] <= trip.time]
    return own.count("unplug") > own.count("plug")


def _beyond_limits(record, name):
    pack, charge = record.grid.generator(name).battery, record.charge[name]
    return np.maximum(pack.min_charge - charge, charge - pack.max_charge)


def _swing(record):
    """How far a bus has lately gone both up and down, in rated voltages. A drift counts for 0."""
    volts = record.voltage[-_SWING_PERIODS:] / record.grid.rating.voltage
    rise = (volts - np.minimum.accumulate(volts)).max(axis=0)
    fall = (np.maximum.accumulate(volts) - volts).max(axis=0)
    return np.minimum(rise, fall).max()


def _ratings(record):
    return np.array([each.rated_current for each in record.grid.generators])


def _loading(record):
    return np.abs(record.current) / _ratings(record)
