"""A design from records at the nodes' rate: the whole grid as one system, with no local gain.

Such records can't show what a gain would do between two rows, so none is used. The previous
commands are states too, because a real command lands a little after its row's reading.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ...configs.data_evidence import DataEvidence, GridEvidence, Noise
from ...configs.design_file import Design, Equilibrium, Identified
from ...configs.errors import InputError
from ...configs.grid import Grid
from ..network import BoundContradicted, PoorExcitation
from ..network.data import Fit
from ..norm import Array
from .certificate import Frame
from .circuit import Demand
from .data_checks import error_gain, robust_gamma
from .data_records import Capture, contradiction, noise_energy, rows_of
from .equilibrium import solve_equilibrium
from .pipeline import Progress, complete, verified
from .plant import Model
from .rules import unfit_devices
from .verification import measure

_SAFETY = 1.1
_MAX_SCATTER = 0.6
"""Of the residual, the part that chance may put into the fit."""
_MAX_REST_ERROR = 0.2
_HEADROOM = 0.9
_RECORD_MORE = (
    "Record all generators at once and for longer, on one time base, with steady loads and a "
    "larger, independent random signal on each command, as `gridloop collect` does."
)


class _Whole(NamedTuple):
    """x⁺ = a·x + b·u around a rest point, where x is V1, I1, … and the previous commands."""

    fit: Fit
    a: Array
    b: Array
    rest: Array
    """x at that point."""

    @property
    def scatter(self) -> float:
        """How much of a white disturbance a fit of this size absorbs, in amplitude."""
        return sum(map(math.sqrt, self.fit.coefficients.shape)) / math.sqrt(self.fit.steps)

    @property
    def rest_gain(self) -> Array:
        return np.linalg.solve(np.eye(len(self.a)) - self.a, self.b)


def design_from_records(
    grid: Grid,
    captures: Sequence[Capture],
    noise: Noise | None,
    links: int | None,
    progress: Progress,
) -> Design:
    for problem in unfit_devices(grid):
        raise InputError(f"{problem}.")
    step, count = _step(grid, captures[0]), len(captures)
    progress("fitting the whole grid")
    whole = _fitted(captures)
    _require_informative(whole, captures)
    safety, left = _radius(whole, noise, captures)
    identified = Identified(step, rows_of(whole.a), rows_of(whole.b))
    model, gain = Model(grid, _equilibrium(grid, whole), identified), np.zeros((count, 2 * count))
    frame = Frame(model, np.ones(2 * count), step, discrete=True)
    design = complete(
        grid,
        model.equilibrium,
        gain,
        frame.analysed(gain),
        identified=identified,
        notes=_notes(grid, captures),
        links=links,
        progress=progress,
    )
    progress("checking every consistent model")
    right = np.linalg.qr(whole.fit.spread[:, :-1]).R
    by_chance = whole.scatter * np.linalg.cholesky(whole.fit.residual)
    if error_gain(design, by_chance, right) >= _HEADROOM:
        raise PoorExcitation(
            f"{captures[0].path.parent}: poor excitation: the fit's own scatter could make the "
            f"loop unstable. {_RECORD_MORE}"
        )
    coverage = min(1.0, _HEADROOM / error_gain(design, left, right))
    gamma = 1.001 * robust_gamma(design, coverage * left, right)
    evidence = GridEvidence(rows_of(left), rows_of(right), coverage)
    data = DataEvidence(step, whole.fit.steps, noise, safety, whole_grid=evidence)
    design = replace(design, certificate=frame.certificate(gamma), data=data)
    return verified(design, measure(design))


def _step(grid: Grid, capture: Capture) -> float:
    period = grid.control.period
    step = period / round(period / capture.step)
    if abs(capture.step / step - 1) > 0.01:
        raise InputError(
            f"{capture.path}: sampled every {capture.step:.4g} s, which doesn't divide "
            f"control.period ({period:g} s). Record at that period, or change it."
        )
    return step


def _fitted(captures: Sequence[Capture]) -> _Whole:
    states, commands, now = _aligned(captures)
    count = len(captures)
    needed = math.ceil((math.sqrt(4 * count + 1) + math.sqrt(2 * count)) ** 2 / _MAX_SCATTER**2)
    folder = captures[0].path.parent
    if len(now) < needed:
        raise PoorExcitation(
            f"{folder}: the files have {len(now)} complete steps in common, and {count} "
            f"generators need {needed}. {_RECORD_MORE}"
        )
    centre = np.concatenate([states.mean(axis=0), commands.mean(axis=0)])
    states -= centre[: 2 * count]
    commands -= centre[2 * count :]
    # Some states die out within a row. Readings of finite resolution keep those from making a
    # simulator's exact records singular.
    resolution = np.exp2(np.floor(np.log2(1e-4 * np.ptp(states, axis=0) + 1e-300)))
    states /= resolution
    np.rint(states, out=states)
    states *= resolution

    def take(part: slice) -> tuple[Array, Array]:
        rows = now[part]
        known = states[rows], commands[rows - 1], commands[rows], np.ones((len(rows), 1))
        return np.hstack(known), states[rows + 1]

    try:
        fit = Fit.of_rows(take, len(now))
    except PoorExcitation:
        raise PoorExcitation(
            f"{folder}: poor excitation: some commands or readings only repeat others, or follow "
            f"a short pattern. {_RECORD_MORE}"
        ) from None
    remembered = np.eye(count, 4 * count + 1, 3 * count)
    a, b, offset = np.hsplit(np.vstack([fit.coefficients, remembered]), [3 * count, 4 * count])
    if np.abs(np.linalg.eigvals(a)).max() >= 1:
        raise PoorExcitation(f"{folder}: the model that fits best is unstable. {_RECORD_MORE}")
    return _Whole(fit, a, b, centre + np.linalg.solve(np.eye(len(a)) - a, offset[:, 0]))


def _aligned(captures: Sequence[Capture]) -> tuple[Array, Array, np.ndarray]:
    """The rows that all files have, and those of them with a row before and after."""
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
    return states, commands, 1 + np.flatnonzero(common[2:] - common[:-2] == 2)


def _require_informative(whole: _Whole, captures: Sequence[Capture]) -> None:
    """The sharing layer rests on the DC gain, so that must be well known and a grid's."""
    count, rest_gain = len(captures), whole.rest_gain
    settled = np.linalg.solve(np.eye(3 * count) - whole.a, np.eye(3 * count, 2 * count))
    effect = np.linalg.pinv(rest_gain[: 2 * count]) @ settled[: 2 * count]
    cause = whole.fit.spread[:, :-1] @ np.vstack([rest_gain, np.eye(count)])
    variance = np.linalg.norm(effect @ whole.fit.residual @ effect.T, 2) / whole.fit.steps
    error = 2 * math.sqrt(count * variance) * np.linalg.norm(cause, 2)
    if error > _MAX_REST_ERROR:
        raise PoorExcitation(
            f"{captures[0].path.parent}: poor excitation: the records leave the grid's DC gain "
            f"uncertain by {error:.0%}, and at most {_MAX_REST_ERROR:.0%} will do. {_RECORD_MORE}"
        )
    for index, capture in enumerate(captures):
        if rest_gain[2 * index : 2 * index + 2, index].min() <= 0:
            raise InputError(
                f"{capture.path}: raising the command doesn't raise both voltage and current. "
                "Check that the columns are one generator's, and that current flows out of it."
            )


def _radius(
    whole: _Whole, noise: Noise | None, captures: Sequence[Capture]
) -> tuple[float | None, Array]:
    """The safety factor, if the bound is estimated, and the set's left factor."""
    fit = whole.fit
    if not noise:
        safety = math.ceil(100 * max(_SAFETY, math.hypot(1, 1.2 * whole.scatter)) - 1e-9) / 100
        return safety, fit.radius(safety**2 * fit.residual)
    try:
        return None, fit.radius(noise_energy(noise, fit.steps, len(captures)))
    except BoundContradicted as error:
        raise contradiction(error, noise, [capture.path for capture in captures]) from None


def _equilibrium(grid: Grid, whole: _Whole) -> Equilibrium:
    size, rest_gain = 2 * len(grid.names), whole.rest_gain
    to_voltage, to_current = rest_gain[0:size:2], rest_gain[1:size:2]
    voltage, current, command = whole.rest[0:size:2], whole.rest[1:size:2], whole.rest[size:]
    admittance = np.linalg.solve(to_voltage.T, to_current.T).T
    drop = np.eye(len(voltage)) - to_voltage
    resistance = np.sum(drop * to_current, axis=1) / np.sum(to_current**2, axis=1)
    demand = Demand(admittance, current - admittance @ voltage, 0 * voltage, resistance)
    found = solve_equilibrium(grid, demand)
    # From the recorded commands, so that a converter's or sensor's offset is taken into account.
    wanted = np.array([found.voltage[name] for name in grid.names])
    command = command + np.linalg.solve(to_voltage, wanted - voltage)
    return replace(found, command=dict(zip(grid.names, command.tolist(), strict=True)))


def _notes(grid: Grid, captures: Sequence[Capture]) -> tuple[str, ...]:
    notes = []
    if grid.control.local_loop == "converter":
        notes.append(
            "The converters get zero gain, as during the recording: this form of the data can't "
            "show what a gain would do between two rows. For a gain, capture at about 50 rows "
            "per period of the filters' ringing, with line_current."
        )
    if missing := max(capture.missing for capture in captures):
        notes.append(
            f"The records have gaps, up to {missing} rows in a file. The steps next to them were "
            "left out; record without gaps to use them all."
        )
    return (*notes,)
