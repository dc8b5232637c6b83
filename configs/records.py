"""Recorded data for a design: one CSV file for each generator, as labs save them."""

import csv
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from .errors import InputError
from .files import encoding_of, slug
from .records_header import Header, find_header

MAX_ROWS = 5_000_000
MAX_FILE_BYTES = 1 << 30
MAX_GAP = 10
"""Rows in a row that a record at the nodes' rate may lack, as when a node misses some ticks."""
MAX_MISSING = 0.45
"""The part of such a record's rows that may be missing in all."""
_MAX_LINE = 1 << 16
_BATCH_ROWS = 4096
_MAX_MAGNITUDE = 1e15

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ ])\d{3}(\1\d{3})*(?!\1)[.,]\d*")
_PLAIN = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " "})


@dataclass(frozen=True)
class RecordedColumns:
    """One generator's columns in SI units, a value for each row."""

    path: Path
    time: "array[float]"
    voltage: "array[float]"
    current: "array[float]"
    command: "array[float]"
    line_current: "array[float] | None" = None


def record_path(folder: Path, name: str) -> Path:
    """NAME.csv in any letter case, or the file that `slug` names."""
    try:
        files = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be read as a folder ({error.strerror}). Name the folder that "
            "holds one CSV file for each generator."
        ) from None
    for spelling in (str, str.casefold):
        for stem in (slug(name), name):
            for path in files:
                if spelling(path.name) == spelling(f"{stem}.csv"):
                    return path
    raise InputError(f"{folder}: has no {slug(name)}.csv. Record the generator {name!r} too.")


def read_record(path: Path) -> RecordedColumns:
    required = "time", "voltage", "current", "command"
    return RecordedColumns(path, **read_columns(path, required, ("line_current",)))


def read_columns(
    path: Path, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, "array[float]"]:
    """The named columns that a CSV file has, in SI units. `time` must be among the required."""
    try:
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path}: not a file of at most {MAX_FILE_BYTES >> 30} GiB. Save a shorter record."
            )
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(4))
        # Titles and notes may be in any code page; numbers and column names are plain ASCII.
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        with path.open(encoding=encoding, errors=errors) as file:
            lines = _lines(file, path)
            header = find_header(lines, path, required, optional)
            return _Table(path, header).read(lines)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def _lines(file: TextIO, path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), ""), 1):
        if len(line) == _MAX_LINE:
            raise InputError(f"{path}: line {number} is too long for a CSV row. Save it as CSV.")
        yield number, line


class _Table:
    """Reads the rows under a header, and holds the file to one decimal mark."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header = path, header
        self._marks: set[str] = set()

    def read(self, lines: Iterator[tuple[int, str]]) -> dict[str, "array[float]"]:
        rows, header = self._rows(lines), self._header
        columns = {name: array("d") for name in header.places}
        batch = list(islice(rows, _BATCH_ROWS))
        if batch and header.take_units(batch[0][1], f"{self._path}: line {batch[0][0]}"):
            del batch[0]
        while batch:
            for name, column in columns.items():
                values, factor = self._numbers(batch, name), header.factors.get(name, 1.0)
                column.extend(values if factor == 1 else (each * factor for each in values))
            if len(columns["time"]) > MAX_ROWS:
                raise InputError(f"{self._path}: has over {MAX_ROWS:,} rows. Save a shorter part.")
            batch = list(islice(rows, _BATCH_ROWS))
        if not columns["time"]:
            raise InputError(f"{self._path}: has a header but no rows. Record again.")
        return columns

    def _rows(self, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
        header = self._header
        needed, blank = max(header.places.values()) + 1, f' \t\n"\x1a\u00a0{header.delimiter}'
        for number, line in lines:
            if not line.strip(blank) or line.startswith(("# ", "#\n")):
                continue
            try:
                cells = header.split(line)
            except csv.Error:
                cells = []
            if len(cells) < needed or "".join(cells[header.width :]).strip():
                raise InputError(
                    f"{self._path}: line {number}: {len(cells)} cells under a header of "
                    f"{header.width}. Complete or remove the row; with decimal commas, separate "
                    "the cells by semicolons."
                )
            yield number, cells

    def _numbers(self, batch: Sequence[tuple[int, list[str]]], name: str) -> list[float]:
        """A column of a batch: at once if it is clean, else cell by cell."""
        place = self._header.places[name]
        text = "\n".join([cells[place] for _, cells in batch])
        marks = self._marks | {mark for mark in ".," if mark in text}
        if len(marks) < 2 and "_" not in text:
            try:
                values = list(map(float, text.replace(",", ".").split("\n")))
            except ValueError:
                values = [math.nan]
            if math.hypot(*values) < _MAX_MAGNITUDE:
                self._marks = marks
                return values
        return [self._number(cells[place], number, name) for number, cells in batch]

    def _number(self, cell: str, line: int, name: str) -> float:
        place, text = f"{self._path}: line {line}: {name}", cell.translate(_PLAIN).strip()
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        try:
            value = float(text.replace(",", ".").replace("_", "?") or "nan")
        except ValueError:
            raise InputError(
                f"{place} is {cell.strip()!r:.40}, which is not a number. Write plain numbers, "
                "with times as seconds and any unit in the header, and record again where a "
                "value is missing."
            ) from None
        if not abs(value) < _MAX_MAGNITUDE:
            raise InputError(
                f"{place} is {text or 'empty':.40}, not a finite reading. Record again without "
                "dropouts or over-range, or keep only an unbroken part of the record."
            )
        self._marks |= {mark for mark in ".," if mark in text}
        if len(self._marks) > 1:
            raise InputError(
                f"{place} is {text!r:.40}, but earlier cells use the other decimal mark. Save the "
                "file with one decimal mark and no thousands separators."
            )
        return value
