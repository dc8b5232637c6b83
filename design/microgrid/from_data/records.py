"""A folder of records as arrays, checked for even sampling, plausible units and excitation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....configs.designs.data_evidence import Noise, Rows
from ....configs.errors import InputError
from ....configs.microgrid.grid import Generator, Grid
from ....configs.recordings.header import parse_choices
from ....configs.recordings.records import (
    MAX_GAP,
    MAX_MISSING,
    RECORD_COLUMNS,
    RecordedColumns,
    read_record,
    record_path,
)
from ...network import BoundContradicted, PoorExcitation
from ...norm import Array
from ..progress import Progress, Stage
from ..workload import reading_work

MAX_TOTAL_ROWS = 20_000_000
_MIN_ROWS = 30
_TIMING = 0.15
"""How far a row's time may be from the even grid, in steps."""
_UNITS = "Records are absolute volts and amps; name any other unit in the header, as in"


@dataclass(frozen=True)
class Capture:
    """One generator's record. Row k was taken at start + ticks[k]·step."""

    path: Path
    start: float
    step: float
    ticks: NDArray[np.int64]
    states: Array
    """Voltage and current."""
    command: Array
    line_current: Array | None

    @property
    def missing(self) -> int:
        """How many rows the gaps leave out."""
        return int(self.ticks[-1]) + 1 - len(self.ticks)


def read_captures(
    grid: Grid, folder: Path, progress: Progress, columns: Mapping[str, str]
) -> list[Capture]:
    """Each generator's record, in the order of the grid file."""
    paths = [record_path(folder, name) for name in grid.names]
    captures: list[Capture] = []
    choices, origin = parse_choices(columns, RECORD_COLUMNS), None
    work = [reading_work(path) for path in paths]
    for generator, path in zip(grid.generators, paths, strict=True):
        progress(Stage(f"reading {path.name}", work.pop(0), sum(work)))
        record = read_record(path, choices)
        origin = origin or record.origin
        offset = record.origin.since(origin) if record.origin and origin else 0.0
        captures.append(_capture(record, offset, grid, generator))
        first, new = captures[0], captures[-1]
        if len(new.ticks) * len(paths) > MAX_TOTAL_ROWS:
            raise InputError(
                f"{path}: over {MAX_TOTAL_ROWS // len(paths):,} rows, the limit for "
                f"{len(paths)} generators. Save a shorter part."
            )
        if abs(new.step / first.step - 1) > 0.005:
            raise InputError(
                f"{path}: sampled every {new.step:.4g} s, but {first.path.name} every "
                f"{first.step:.4g} s. Record all generators at one rate."
            )
    step, period = captures[0].step, grid.control.period
    if step > 1.01 * period:
        raise InputError(
            f"{paths[0]}: sampled every {step:.4g} s, but control.period is {period:g} s. Record "
            f"at that period or faster, or set control.period = {step:.4g}. If the times are not "
            "seconds, name their unit in the header, as in 'time (ms)'."
        )
    return captures


def noise_energy(noise: Noise, steps: int, generators: int) -> Array:
    """The bound on W·Wᵀ. The factor 2 covers any correlation of one generator's V and I."""
    return 2 * steps * np.diag(np.tile([noise.volts, noise.amps], generators) ** 2)


def contradiction(
    error: BoundContradicted, noise: Noise, paths: Sequence[Path]
) -> BoundContradicted:
    """The error for a noise bound that is too low, with one that would do."""
    needed = 1.2 * error.factor
    return BoundContradicted(
        f"{paths[0] if len(paths) == 1 else paths[0].parent}: the records contradict the noise "
        f"bound: even the best model leaves {error.factor:.3g} times as much unexplained. Give "
        f"about --noise {needed * noise.volts:.2g} {needed * noise.amps:.2g}, leave it out to have "
        "it estimated, or record again with steady loads and less noise.",
        error.factor,
    )


def rows_of(matrix: Array) -> Rows:
    """A matrix as the nested tuples of a design file."""
    return (*map(tuple, matrix.tolist()),)


def _capture(record: RecordedColumns, offset: float, grid: Grid, generator: Generator) -> Capture:
    """`offset` is the seconds by which its clock started after the first record's."""
    path, time = record.path, np.asarray(record.time)
    if len(time) < _MIN_ROWS:
        raise PoorExcitation(f"{path}: only {len(time)} rows. Record a thousand or more.")
    step, ticks = _sampling(time, path)
    states, command = np.column_stack([record.voltage, record.current]), np.asarray(record.command)
    lines = None if record.line_current is None else np.asarray(record.line_current)
    rated = grid.rating.voltage
    for name, column in (("voltage", states[:, 0]), ("command", command)):
        if not 0.5 * rated < column.mean() < 1.5 * rated:
            raise InputError(
                f"{path}: {name} averages {column.mean():.4g} V on a {rated:g} V grid. {_UNITS} "
                f"'{name} (mV)'."
            )
    if (amps := np.abs(states[:, 1]).mean()) > 20 * generator.rated_current:
        raise InputError(
            f"{path}: current averages {amps:.4g} A, but {generator.name!r} is rated for "
            f"{generator.rated_current:g} A. {_UNITS} 'current (mA)'."
        )
    if np.count_nonzero(np.diff(command)) < 5:
        raise PoorExcitation(
            f"{path}: poor excitation: the command hardly ever changes. Record again with a random "
            f"binary signal of about ±{0.01 * rated:.2g} V added to it, as `gridloop collect` does."
        )
    for name, column in zip(("voltage", "current"), states.T, strict=True):
        if not np.ptp(column):
            raise PoorExcitation(
                f"{path}: the {name} never changes. Check its sensor, and record again with a "
                "larger excitation."
            )
    return Capture(path, offset + float(time[0]), step, ticks, states, command, lines)


def _sampling(time: Array, path: Path) -> tuple[float, NDArray[np.int64]]:
    """The step, and each row's place on its grid."""
    intervals = np.diff(time)
    if (backwards := np.flatnonzero(intervals <= 0)).size:
        raise InputError(
            f"{path}: uneven sampling: time doesn't increase after {time[backwards[0]]:.10g} s. "
            "Record one run at a fixed rate, and save its times with enough digits."
        )
    usual = float(np.median(intervals))
    strides = np.rint(np.minimum(intervals / usual, 1e9)).astype(np.int64)
    if strides.max() > MAX_GAP + 1:
        where = int(strides.argmax())
        raise InputError(
            f"{path}: a gap of {intervals[where]:.4g} s after {time[where]:.10g} s, in rows "
            f"{usual:.4g} s apart. Record again without a pause, or keep one unbroken part."
        )
    ticks = np.append(0, np.cumsum(strides))
    step, start = np.polyfit(ticks, time - time[0], 1)
    if strides.min() == 0 or np.abs(time - time[0] - start - step * ticks).max() > _TIMING * step:
        where = int(np.abs(intervals / usual - np.maximum(strides, 1)).argmax())
        raise InputError(
            f"{path}: uneven sampling: rows are usually {usual:.4g} s apart, but "
            f"{intervals[where]:.4g} s after {time[where]:.10g} s. Record at a fixed rate, each "
            f"row within {_TIMING:.0%} of a step; don't interpolate."
        )
    if (missing := 1 - len(ticks) / (ticks[-1] + 1)) > MAX_MISSING:
        raise InputError(
            f"{path}: gaps: {missing:.0%} of the rows {usual:.4g} s apart are missing. Record "
            "again at a rate that the logger can hold."
        )
    return float(f"{step:.6g}"), ticks
