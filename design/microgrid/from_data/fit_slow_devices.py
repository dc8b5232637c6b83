"""Fits records of slow devices, whose set-points lag and whose readings repeat.

A repeated reading says nothing new, so only the rows in which a reading changes are used. Each is
explained by the commands so far, passed through one first-order lag for each converter. The lags
are searched for, and the DC gain from the lagged commands to the readings is a linear fit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import minimize_scalar

from ....configs.hardware.wiring import DeviceTiming
from ....configs.microgrid.grid import Grid
from ...network import PoorExcitation
from ...network.data import Fit
from ...norm import Array
from ..model.devices import declared_timing
from .fit_grid import RECORD_MORE, GridFit, aligned_rows, dithered
from .records import Capture

_FRESH_ROWS_PER_REGRESSOR = 5
_SEARCHED_ROWS = 20_000
_LAG_MARGIN = 1.15
"""A fitted lag counts this many times, for the fit's own error."""
_UNSEEN_LAG = 0.7
"""In rows. A shorter lag can't be told from a command that lands late in its row."""


class _Rows(NamedTuple):
    """The records on an unbroken grid of rows. Over a gap, the last command is taken to hold."""

    commands: Array
    ticks: NDArray[np.int64]
    """The place of each recorded row on that grid."""
    states: Array
    since_doubt: Array
    """For each recorded row, the rows since the commands were last unknown."""


def held_for(capture: Capture) -> float:
    """The refresh time that a record shows, in seconds; 0 if its readings follow at once.

    It is how long a reading usually stays as it is, at most, after its own command has moved.
    """
    moves = 1 + np.flatnonzero(np.diff(capture.command))
    changes = 1 + np.flatnonzero(np.diff(capture.states, axis=0).any(axis=1))
    moves = moves[moves < changes[-1]]
    following = changes[np.searchsorted(changes, moves, "right")]
    waits = capture.ticks[following] - capture.ticks[moves]
    unbroken = waits[waits == following - moves]
    rows = int(np.quantile(unbroken, 0.95, method="higher")) if len(unbroken) else 0
    return rows * capture.step if rows > 1 else 0.0


def shows_slow_devices(grid: Grid, captures: Sequence[Capture]) -> bool:
    """Whether the grid file declares slow devices, or readings outlast a tick in the records."""
    period = grid.control.period
    return bool(declared_timing(grid)) or any(held_for(each) > 1.5 * period for each in captures)


def fit_slow_devices(
    grid: Grid, captures: Sequence[Capture]
) -> tuple[GridFit, dict[str, DeviceTiming]]:
    """The grid's DC gain as a model, and each device's times: as declared, or as seen if slower."""
    rows, step = _on_unbroken_grid(captures), captures[0].step
    declared = [(declared_timing(grid) or {}).get(name, DeviceTiming()) for name in grid.names]
    centre = np.concatenate([rows.states.mean(axis=0), rows.commands.mean(axis=0)])
    size = rows.states.shape[1]
    fresh = [
        1 + np.flatnonzero(np.diff(own, axis=0).any(axis=1) & (np.diff(rows.ticks) == 1))
        for own in np.hsplit(rows.states, len(captures))
    ]
    rows = rows._replace(
        states=dithered(rows.states - centre[:size]), commands=rows.commands - centre[size:]
    )
    lags = np.array([each.response_time / step for each in declared])
    used = fresh
    # Twice, as the lags decide which rows come too soon after a gap.
    for _ in range(2):
        used = [each[rows.since_doubt[each] > 1 + 2 * lags.max()] for each in fresh]
        _require_enough(used, captures)
        lags = np.array([_best_lag(rows, own, index, lags) for index, own in enumerate(used)])
    set_points = _set_points(rows.commands, lags)
    fits = [_fit(rows, set_points, own, index) for index, own in enumerate(used)]
    timing = {
        name: _at_least(told, held_for(capture), lag * step, step)
        for name, told, capture, lag in zip(grid.names, declared, captures, lags, strict=True)
    }
    return _joined(fits, centre), {k: each for k, each in timing.items() if each != DeviceTiming()}


def _on_unbroken_grid(captures: Sequence[Capture]) -> _Rows:
    states, commands, ticks = aligned_rows(captures)
    if len(ticks) < 2:
        raise PoorExcitation(f"{captures[0].path.parent}: no rows in common. {RECORD_MORE}")
    ticks = ticks - ticks[0]
    changed = np.diff(commands, axis=0).any(axis=1)
    # Commands that were the same on both sides of a gap, and seldom change, stayed so within it.
    doubtful = np.append(True, (np.diff(ticks) > 1) & (changed | (changed.mean() > 0.9)))
    since_doubt = ticks - np.maximum.accumulate(np.where(doubtful, ticks, 0))
    filled = commands[np.searchsorted(ticks, np.arange(ticks[-1] + 1), "right") - 1]
    return _Rows(filled, ticks, states, since_doubt)


def _require_enough(used: Sequence[Array], captures: Sequence[Capture]) -> None:
    needed = _FRESH_ROWS_PER_REGRESSOR * (2 * len(captures) + 1)
    for rows, capture in zip(used, captures, strict=True):
        if len(rows) < needed:
            raise PoorExcitation(
                f"{capture.path}: only {len(rows)} fresh readings away from gaps, as the others "
                f"repeat, and {len(captures)} generators need {needed}. {RECORD_MORE}"
            )


def _set_points(commands: Array, lags: Array) -> Array:
    """What each converter has reached at the start of each row. `lags` are in rows."""
    # scipy.signal takes longer to import than all the rest of a design's code.
    from scipy.signal import lfilter

    kept = np.exp(-1 / np.maximum(lags, 1e-3))
    pairs = zip(kept, commands.T, strict=True)
    return np.column_stack([lfilter([0, 1 - a], [1, -a], column) for a, column in pairs])


def _fit(rows: _Rows, set_points: Array, fresh: Array, index: int) -> Fit:
    """One generator's readings. Each was taken at some instant between its row and the last."""
    now, before = set_points[rows.ticks[fresh]], set_points[rows.ticks[fresh] - 1]
    regressors = np.column_stack([now, now - before, np.ones(len(now))])
    try:
        return Fit.of(regressors, rows.states[fresh, 2 * index : 2 * index + 2])
    except PoorExcitation:
        raise PoorExcitation(
            f"poor excitation: some commands only repeat others, or never change just before a "
            f"fresh reading. {RECORD_MORE}"
        ) from None


def _best_lag(rows: _Rows, fresh: Array, index: int, lags: Array) -> float:
    """The lag of one converter, in rows, that explains its own readings best."""
    fresh = fresh[:_SEARCHED_ROWS]
    commands = rows.commands[: rows.ticks[fresh[-1]] + 1]
    set_points = _set_points(commands, lags)
    spread = rows.states[fresh, 2 * index : 2 * index + 2].var(axis=0)

    def unexplained(logarithm: float) -> float:
        set_points[:, [index]] = _set_points(commands[:, [index]], np.exp([logarithm]))
        return float(np.diag(_fit(rows, set_points, fresh, index).residual) @ (1 / spread))

    tried = np.linspace(np.log(0.1), np.log(max(len(commands) / 20, 1.0)), 12)
    best = int(np.argmin([unexplained(each) for each in tried]))
    around = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
    found: Any = minimize_scalar(unexplained, bounds=around, options={"xatol": 0.01})
    return float(np.exp(found.x))


def _at_least(declared: DeviceTiming, refresh: float, lag: float, step: float) -> DeviceTiming:
    """The declared times, but for those that the records clearly contradict."""
    slower = lag > max(_LAG_MARGIN * declared.response_time, _UNSEEN_LAG * step)
    return DeviceTiming(
        round(refresh, 9) if refresh > declared.refresh + 1.5 * step else declared.refresh,
        float(f"{_LAG_MARGIN * lag:.2g}") if slower else declared.response_time,
    )


def _joined(fits: Sequence[Fit], centre: Array) -> GridFit:
    """The generators' fits as one of the whole grid, whose states follow the set-points at once.

    Each fit has its own rows, and so its own uncertainty. The common one is no smaller than any.
    """
    count, steps = len(fits), min(fit.steps for fit in fits)
    spreads = [fit.spread[:, :count] * np.sqrt(fit.steps / steps) for fit in fits]
    common = cholesky(np.mean([each.T @ each for each in spreads], axis=0))
    widest = max(np.linalg.norm(solve_triangular(common, s.T, trans=1), 2) for s in spreads)
    each_row = np.vstack([fit.coefficients for fit in fits])
    gain, offset = each_row[:, :count], each_row[:, -1]
    whole = Fit(
        coefficients=gain,
        residual=np.array(block_diag(*(fit.residual * steps / fit.steps for fit in fits)), float),
        spread=np.pad(widest * common, ((0, 0), (3 * count, 1))).astype(float),
        steps=steps,
    )
    a, b = np.zeros((3 * count, 3 * count)), np.vstack([gain, np.eye(count)])
    return GridFit(whole, a, b, centre + np.pad(offset, (0, count)))
