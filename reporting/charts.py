"""The data of a report's charts: a run's signals, downsampled without losing a peak."""

from typing import NamedTuple

import numpy as np

from .record import Array
from .run_reader import Run

Table = list[list[float]]
"""Times, then one list of values for each series. What is not finite is a gap."""

_POINTS_PER_CHART = 100_000
_MOST_POINTS = 6000


class Charts(NamedTuple):
    """The table of each chart. `curve_names` says whose curves they are."""

    voltage: Table
    current: Table
    share: Table
    spread: Table
    command: Table
    charge: Table
    pv: Table
    timing: Table


def charts_of(run: Run, offset: float = 0.0) -> Charts:
    """Volts, amperes, shares and charges in percent, points of spread, watts, and milliseconds.

    `offset` is added to the times.
    """
    signals, names = run.signals, curve_names(run)
    points = min(_MOST_POINTS, _POINTS_PER_CHART // len(names["voltage"]))

    def columns(by_name: dict[str, Array], names: list[str]) -> Array:
        return np.array([by_name[name] for name in names]).reshape(len(names), len(signals.time)).T

    buses = columns(signals.bus_voltage, names["voltage"][len(run.nodes) :])
    curves = (
        np.hstack([signals.voltage, buses]),
        signals.current,
        100 * signals.share,
        signals.sharing_error[:, None],
        signals.command,
        100 * columns(signals.charge, names["charge"]),
        columns(run.pv, names["pv"]),
    )
    time, (stretches, timing) = signals.time + offset, _worst_timing(run)
    tables = [_table(*envelope(time, each, points)) if each.shape[1] else [] for each in curves]
    return Charts(*tables, timing=_table(stretches + offset, timing))


def curve_names(run: Run) -> dict[str, list[str]]:
    """For each chart of generators or buses, the name of each curve. Unmeasured ones have none."""

    def known(by_name: dict[str, Array]) -> list[str]:
        return [name for name, values in by_name.items() if np.isfinite(values).any()]

    generators = list(run.grid.names)
    return {
        "voltage": generators + known(run.signals.bus_voltage),
        "current": generators,
        "share": generators,
        "command": generators,
        "charge": known(run.signals.charge),
        "pv": list(run.pv),
    }


def envelope(time: Array, values: Array, points: int) -> tuple[Array, Array]:
    """At most `points` rows: each stretch's least and greatest value, in the order they came."""
    if len(time) <= points:
        return time, values
    starts = np.linspace(0, len(time), points // 2, endpoint=False).astype(int)
    lasts = np.append(starts[1:], len(time)) - 1
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    rising = values[lasts] >= values[starts]
    pairs = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=1)
    return np.stack([time[starts], time[lasts]], axis=1).ravel(), pairs.reshape(-1, values.shape[1])


def _worst_timing(run: Run) -> tuple[Array, Array]:
    """The worst lateness and latency of any node in each short stretch, in milliseconds."""
    time = run.signals.time
    if not len(time):
        return time, np.empty((0, 2))
    start, span = time.min(), np.ptp(time)
    step = max(2 * run.grid.control.period, span / 1000)
    worst = np.full((int(span / step) + 1, 2), np.nan)
    for record in run.nodes.values():
        shown = (record.time >= start) & (record.time <= start + span)
        stretch = np.minimum((record.time[shown] - start) / step, len(worst) - 1).astype(int)
        np.fmax.at(worst, stretch, np.column_stack([record.lateness, record.latency])[shown])
    return start + step * np.arange(len(worst)), 1e3 * worst


def _table(time: Array, values: Array) -> Table:
    return [time.round(7).tolist(), *values.T.round(4).tolist()]
