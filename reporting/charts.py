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
    voltage: Table
    share: Table
    spread: Table
    command: Table
    timing: Table


def charts_of(run: Run) -> Charts:
    """Volts, shares in percent, their spread in points, and tick timing in milliseconds."""
    points = min(_MOST_POINTS, _POINTS_PER_CHART // len(run.nodes))
    signals = run.signals
    curves = signals.voltage, 100 * signals.share, signals.sharing_error[:, None], signals.command
    thinned = [envelope(signals.time, values, points) for values in curves]
    return Charts(*(_table(*chart) for chart in [*thinned, _worst_timing(run)]))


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
