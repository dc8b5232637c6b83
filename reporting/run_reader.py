"""Reads a run folder into arrays, whether the run was simulated, recorded or cut short."""

import csv
import math
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..configs.designs.design_file import Design, load_design
from ..configs.errors import InputError
from ..configs.experiments import run_folder
from ..configs.experiments.run_folder import Sample, Summary
from ..configs.microgrid.grid import Grid
from ..configs.parsing.files import encoding_of, read_text
from ..configs.parsing.schema import convert, parse_json
from ..runtime.core.safety.states import LATCHED
from .record import Array, Record
from .weights import with_set_points

GAP_PERIODS = 2.5
"""A node's ticks further apart than this have a gap between them."""

_MAX_ALIGNED_VALUES = 20_000_000
_MAX_MAGNITUDE = 1e100


class NodeRecord(NamedTuple):
    """One node's ticks on the run's clock. NaN stands for what was not read or written."""

    time: Array
    voltage: Array
    current: Array
    command: Array
    lateness: Array
    latency: Array
    state: NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class Run:
    """Everything that a run folder holds."""

    folder: Path
    grid: Grid
    design: Design | None
    summary: Summary
    nodes: dict[str, NodeRecord]
    signals: Record
    from_plant: bool
    """Whether the signals are the plant's true state, or what the nodes measured."""
    pv: dict[str, Array]
    """For each bus with PV in a simulated run, the watts available at each time of `signals`."""


def load_run(folder: Path) -> Run:
    """Read a run folder. Its signals are the plant's if it has them, and else the nodes'."""
    if not (folder / run_folder.SUMMARY).is_file():
        raise InputError(
            f"{folder}: not a run folder, as it has no {run_folder.SUMMARY}. Name a folder that "
            "`gridloop sil` or `gridloop record` wrote."
        )
    summary = run_folder.load_summary(folder)
    grid, design = _load_bench(folder)
    nodes = {}
    for name in grid.names:
        offset = summary.nodes[name].clock_offset if name in summary.nodes else 0.0
        nodes[name] = _read_node(run_folder.node_record(folder, name), offset)
    plant = _read_plant(folder / run_folder.PLANT_RECORD, grid)
    table = plant if len(plant) else _align(list(nodes.values()), grid)
    signals = with_set_points(Record.from_table(grid, table), design, summary.set_points or ())
    if not len(plant):
        off = [_switched_off(record, signals.time) for record in nodes.values()]
        signals = replace(signals, off=np.column_stack(off))
    pv = _read_pv(folder / run_folder.PV_RECORD, grid, signals.time)
    return Run(folder, grid, design, summary, nodes, signals, len(plant) > 0, pv)


def _load_bench(folder: Path) -> tuple[Grid, Design | None]:
    grid = None
    if (path := folder / run_folder.GRID).exists():
        grid = convert(parse_json(read_text(path), str(path)), Grid, str(path))
    if grid and not (folder / run_folder.DESIGN).exists():
        return grid, None
    design = load_design(folder / run_folder.DESIGN)
    return grid or design.grid, design


def _read_plant(path: Path, grid: Grid) -> Array:
    header, values = run_folder.plant_columns(grid), array("d")
    for numbers, _ in _rows(path, header, len(header)):
        values.extend(numbers)
    return _finite(values, len(header))


def _read_pv(path: Path, grid: Grid, time: Array) -> dict[str, Array]:
    changes: dict[str, list[list[float]]] = {}
    for numbers, (cell,) in _rows(path, run_folder.PV_COLUMNS, 2):
        changes.setdefault(cell, [[-math.inf, 0.0]]).append(numbers)
    power = {}
    for name in grid.bus_names:
        if rows := changes.get(run_folder.as_cell(name)):
            times, watts = np.array(sorted(rows, key=lambda row: row[0])).T
            power[name] = watts[times.searchsorted(time, "right") - 1]
    return power


def _read_node(path: Path, clock_offset: float) -> NodeRecord:
    width, values, states, known = len(Sample._fields) - 1, array("d"), [], {}
    for part in (*run_folder.earlier_parts(path).values(), path):
        for numbers, (state,) in _rows(part, list(Sample._fields), width):
            values.extend(numbers)
            states.append(known.setdefault(state, state))
    table = _finite(values, width)
    order = np.argsort(table[:, 0], kind="stable")
    time, voltage, current, command, lateness, latency = table[order].T
    state = np.array(states, object)[order]
    return NodeRecord(time + clock_offset, voltage, current, command, lateness, latency, state)


def _rows(path: Path, header: list[str], numeric: int) -> Iterator[tuple[list[float], list[str]]]:
    """Each row's leading numbers and the cells after them. A last row cut short is left out."""
    if not path.exists():
        return
    number = 1
    try:
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(4))
        with path.open(encoding=encoding, newline="") as file:
            reader = csv.reader(line for line in file if line.endswith(("\n", "\r")))
            if next(reader, header) != header:
                raise ValueError(f"the columns are not {', '.join(header[:4])}, …")
            for row in filter(None, reader):
                number = reader.line_num
                if len(row) != len(header):
                    raise ValueError(f"{len(row)} cells where {len(header)} belong")
                numbers = [float(cell or "nan") for cell in row[:numeric]]
                if not abs(numbers[0]) < _MAX_MAGNITUDE:
                    raise ValueError("no time")
                yield numbers, row[numeric:]
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the file.") from None
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"{path}: line {number}: {error}. Restore the file as the run wrote it."
        ) from None


def _finite(values: array, width: int) -> Array:
    table = np.array(values).reshape(-1, width)
    table[np.abs(table) > _MAX_MAGNITUDE] = np.nan
    return table


def _switched_off(record: NodeRecord, time: Array) -> NDArray[np.bool_]:
    """Whether the node's latest tick at each of these times had it stopped or tripped."""
    latched = [False, *(state in LATCHED for state in record.state)]
    return np.array(latched)[np.searchsorted(record.time, time, "right")]


def _align(records: list[NodeRecord], grid: Grid) -> Array:
    """The nodes' records in the layout of the plant's: each one's latest tick at even times.

    The columns of buses and charges, which these records lack, hold NaN.
    """
    period, width = grid.control.period, len(run_folder.plant_columns(grid))
    ends = [end for record in records if len(record.time) for end in record.time[[0, -1]]]
    if not ends:
        return np.empty((0, width))
    span = max(ends) - min(ends)
    step = max(period, span * len(records) / _MAX_ALIGNED_VALUES)
    time = min(ends) + step * np.arange(math.floor(span / step) + 1)
    table = np.full((len(time), width), np.nan)
    table[:, 0] = time
    for index, record in enumerate(records):
        if len(record.time):
            tick = np.searchsorted(record.time, time + period / 100, "right") - 1
            fresh = (tick >= 0) & (time - record.time[tick] <= GAP_PERIODS * period)
            for column, signal in enumerate(record[1:4], 1 + 3 * index):
                table[fresh, column] = signal[tick[fresh]]
    return table
