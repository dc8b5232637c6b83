"""The whole grid as one linear system, fitted to records that were taken together.

The previous commands are states too, because a real command lands a little after its row's reading.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from ....configs.errors import InputError
from ...network import PoorExcitation
from ...network.data import Fit
from ...norm import Array
from .records import Capture

RECORD_MORE = (
    "Record all generators at once and for longer, on one time base, with steady loads and "
    "timing, and a larger, independent random signal on each command, as "
    "`gridloop collect` does."
)
_DITHER = 1e-4
_MAX_SCATTER = 0.6


class GridFit(NamedTuple):
    """x⁺ = a·x + b·u around a rest point, where x is V1, I1, … and the previous commands."""

    fit: Fit
    a: Array
    b: Array
    rest: Array
    """x at that point."""

    @property
    def rest_gain(self) -> Array:
        """The DC gain from the commands to the states, 3N×N."""
        return solve(np.eye(len(self.a)) - self.a, self.b)

    def rest_error(self, rows: Array) -> Array:
        """A factor of the covariance of rows·(the DC gain to V and I), for a unit command."""
        size, count = len(self.fit.residual), self.b.shape[1]
        settled = np.linalg.inv(np.eye(size) - self.a[:size, :size])
        cause = self.fit.spread[:, :-1] @ np.vstack([self.rest_gain, np.eye(count)])
        disturbance = np.linalg.cholesky(self.fit.residual / self.fit.steps)
        return rows @ settled @ disturbance * np.linalg.norm(cause, 2)


def fit_grid(captures: Sequence[Capture]) -> GridFit:
    """The model of records in which every row holds fresh readings."""
    states, commands, ticks = aligned_rows(captures)
    now = 1 + np.flatnonzero(ticks[2:] - ticks[:-2] == 2)
    count = len(captures)
    needed = math.ceil((math.sqrt(4 * count + 1) + math.sqrt(2 * count)) ** 2 / _MAX_SCATTER**2)
    folder = captures[0].path.parent
    if len(now) < needed:
        raise PoorExcitation(
            f"{folder}: the files have {len(now)} complete steps in common, and {count} "
            f"generators need {needed}. {RECORD_MORE}"
        )
    centre = np.concatenate([states.mean(axis=0), commands.mean(axis=0)])
    states -= centre[: 2 * count]
    commands -= centre[2 * count :]
    states = dithered(states)

    def take(part: slice) -> tuple[Array, Array]:
        rows = now[part]
        known = states[rows], commands[rows - 1], commands[rows], np.ones((len(rows), 1))
        return np.hstack(known), states[rows + 1]

    try:
        fit = Fit.of_rows(take, len(now))
    except PoorExcitation:
        raise PoorExcitation(
            f"{folder}: poor excitation: some commands or readings only repeat others, or follow "
            f"a short pattern. {RECORD_MORE}"
        ) from None
    remembered = np.eye(count, 4 * count + 1, 3 * count)
    a, b, offset = np.hsplit(np.vstack([fit.coefficients, remembered]), [3 * count, 4 * count])
    if np.abs(np.linalg.eigvals(a)).max() >= 1:
        raise PoorExcitation(f"{folder}: the model that fits best is unstable. {RECORD_MORE}")
    return GridFit(fit, a, b, centre + solve(np.eye(len(a)) - a, offset[:, 0]))


def dithered(states: Array) -> Array:
    """Adds a trace of noise in place, the same every time, so that no fit is singular.

    A grid may settle within a row, and exact readings then only repeat the last commands.
    """
    random = np.random.default_rng(0)
    for column in states.T:
        column += random.uniform(-_DITHER, _DITHER, len(column)) * column.std()
    return states


def aligned_rows(captures: Sequence[Capture]) -> tuple[Array, Array, np.ndarray]:
    """The states and commands of the rows that all files have, and the number of each row."""
    first = captures[0]
    ticks = []
    for capture in captures:
        shift = (capture.start - first.start) / first.step
        if abs(shift - round(shift)) > 0.3 or abs(shift) > first.ticks[-1] + capture.ticks[-1]:
            raise InputError(
                f"{capture.path}: starts at {capture.start:.10g} s, so its rows are not taken "
                f"with those of {first.path.name}, from {first.start:.10g} s. Record all "
                "generators at the same instants, on one time base."
            )
        ticks.append(capture.ticks + round(shift))
    common = first.ticks
    for each in ticks:
        common = np.intersect1d(common, each, assume_unique=True)
    states, commands = np.empty((len(common), 2 * len(ticks))), np.empty((len(common), len(ticks)))
    for index, (capture, each) in enumerate(zip(captures, ticks, strict=True)):
        rows = np.searchsorted(each, common)
        states[:, 2 * index : 2 * index + 2] = capture.states[rows]
        commands[:, index] = capture.command[rows]
    return states, commands, common
