"""How far two runs of one experiment differ, such as its simulation and its measurement."""

from typing import NamedTuple

import numpy as np

from ..configs.microgrid.devices import device_timing
from .formatting import number
from .record import Array
from .run_reader import Run

_MAX_POINTS = 200_000
_LEAST_LIKENESS = 0.5  # the correlation of two runs' changes from which they count as the same
_END = 0.1  # the last part of the common time, over which "at the end" is averaged


class SignalDifference(NamedTuple):
    """Of the second run's signal from the first's."""

    rms: float
    largest: float
    at_end: float
    """The mean over the last tenth, with its sign."""


class DifferenceRow(NamedTuple):
    """One generator, in volts and in amperes. None where the runs never both have a value."""

    name: str
    voltage: SignalDifference | None
    current: SignalDifference | None


class Difference(NamedTuple):
    """Two runs on one clock."""

    offset: float
    """Seconds that are added to the second run's times."""
    alignment: str
    """How that offset was found, as a sentence."""
    start: float
    end: float
    """The time that both cover, on the first run's clock."""
    rows: list[DifferenceRow]

    @property
    def verdict(self) -> str:
        """The worst generator's figures, as a sentence."""
        parts = []
        for quantity, unit in ("voltage", "V"), ("current", "A"):
            if known := [each for row in self.rows if (each := getattr(row, quantity))]:
                rms, largest, at_end = (number(each, 3) for each in np.abs(known).max(axis=0))
                parts.append(
                    f"{quantity}s by up to {rms} {unit} rms ({largest} {unit} at most, "
                    f"{at_end} {unit} at the end)"
                )
        if not parts:
            return "The runs have no generator and time in common, so no difference is stated."
        return (
            f"From {self.start:.4g} to {self.end:.4g} s, the runs differ in {' and '.join(parts)}."
        )


def difference(first: Run, second: Run, offset: float | None = None) -> Difference:
    """Compares the generators of one name. Without `offset`, it aligns the runs itself."""
    names = [name for name in first.grid.names if name in second.nodes]
    if offset is not None:
        alignment = f"The second run is moved by {offset:+g} s, as asked."
    elif _is_on_scenario_clock(first) and _is_on_scenario_clock(second):
        offset, alignment = 0.0, "Both runs count from the start of their scenario."
    elif (offset := _matching_offset(first, second, names)) is None:
        offset = 0.0
        alignment = (
            "The runs have no change of current in common, so each counts from its own start. "
            "`gridloop report --offset` moves the second."
        )
    else:
        alignment = (
            f"The second run is moved by {offset:+.3f} s, where the changes of current match "
            "best. A delay that all generators share is therefore not seen."
        )
    start = max(0.0, offset)
    end = min(first.summary.duration, second.summary.duration + offset)
    time = second.signals.time + offset
    time = time[(time >= start) & (time <= end + 1e-9)]

    def deviation(name: str, quantity: str) -> SignalDifference | None:
        apart = _at(time - offset, second, name, quantity) - _at(time, first, name, quantity)
        if not len(apart := apart[np.isfinite(apart)]):
            return None
        last = apart[-max(round(_END * len(apart)), 1) :]
        return SignalDifference(np.sqrt(np.mean(apart**2)), np.abs(apart).max(), last.mean())

    rows = [DifferenceRow(n, deviation(n, "voltage"), deviation(n, "current")) for n in names]
    return Difference(offset, alignment, start, end, rows)


def _is_on_scenario_clock(run: Run) -> bool:
    """Only `gridloop record` leaves its nodes' times as they are: it knows of no scenario."""
    summary = run.summary
    return summary.mode != "recorded" or any(each.clock_offset for each in summary.nodes.values())


def _at(time: Array, run: Run, name: str, quantity: str) -> Array:
    """A generator's signal at these times; NaN in a gap and outside the run."""
    if not len(run.signals.time):
        return np.full(len(time), np.nan)
    values = getattr(run.signals, quantity)[:, run.grid.place(name)]
    return np.interp(time, run.signals.time, values, np.nan, np.nan)


def _matching_offset(first: Run, second: Run, names: list[str]) -> float | None:
    """Where the shorter run's changes of current correlate best with the longer one's."""
    runs = first, second
    longest = max(run.summary.duration for run in runs)
    step = max(min(run.grid.control.period for run in runs), longest / _MAX_POINTS)
    timings = [device_timing(first.grid, name) for name in names]
    slowest = max((each.refresh + each.response_time for each in timings), default=0.0)
    span = max(round((3 * first.grid.control.period + slowest) / step), 1)
    one, other = (_changes(run, names, step, span) for run in runs)
    if not (one.any() and other.any()):
        return None
    swapped = len(one) > len(other)
    short, long = (other, one) if swapped else (one, other)
    products = _correlation(long, short)
    energy = _correlation((long**2).sum(axis=1, keepdims=True), np.ones((len(short), 1)))
    own = (short**2).sum()
    # The floor keeps a stretch in which nothing happens from matching by its noise alone.
    likeness = products / np.sqrt(own * np.maximum(energy, 0.1 * own))
    if likeness.max() < _LEAST_LIKENESS:
        return None
    lag = step * (int(likeness.argmax()) - len(short) + 1)
    return lag if swapped else -lag


def _changes(run: Run, names: list[str], step: float, span: int) -> Array:
    """Each current's change over `span` steps, from time 0 on. It is 0 in a start or a stop."""
    time = np.arange(0, run.summary.duration, step)
    changes = np.zeros((len(time), len(names)))
    at_work = np.ones(len(time), bool)
    for index, name in enumerate(names):
        current, node = _at(time, run, name, "current"), run.nodes[name]
        changes[span:, index] = current[span:] - current[:-span]
        if len(node.time):
            tick = np.minimum(node.time.searchsorted(time), len(node.time) - 1)
            at_work &= np.isin(node.state[tick], ("running", "limited", "holding"))
    at_work[span:] &= at_work[:-span].copy()
    return np.nan_to_num(changes) * at_work[:, None]


def _correlation(long: Array, short: Array) -> Array:
    """Entry k is the sum of products with `short` placed at row k − len(short) + 1 of `long`."""
    size = len(long) + len(short) - 1
    padded = 1 << size.bit_length()
    spectrum = sum(
        np.fft.rfft(one, padded) * np.fft.rfft(other[::-1], padded)
        for one, other in zip(long.T, short.T, strict=True)
    )
    return np.fft.irfft(spectrum, padded)[:size]
