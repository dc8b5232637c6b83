"""Recorded data for a design: one CSV file for each generator, as labs save them."""

import math
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from ..errors import InputError
from ..parsing.files import encoding_of, slug
from .clock_times import Origin, StampReader, is_clock_time
from .header import MAX_TITLE_LINES, Choice, Header, Line, find_header

MAX_ROWS = 5_000_000
MAX_FILE_BYTES = 1 << 30
MAX_GAP = 10
"""Rows in a row that a record at the nodes' rate may lack, as when a node misses some ticks."""
MAX_MISSING = 0.45
"""The part of such a record's rows that may be missing in all."""
RECORD_COLUMNS = "time", "voltage", "current", "command", "line_current"
"""The last is optional."""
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
    origin: Origin | None = None
    """Where the file gives times of day, the instant that `time` counts from."""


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


def read_record(path: Path, choices: Mapping[str, Choice] | None = None) -> RecordedColumns:
    """A generator's record. `choices` name the columns whose titles are not usual ones."""
    columns, origin = read_columns(path, RECORD_COLUMNS[:-1], RECORD_COLUMNS[-1:], choices)
    return RecordedColumns(path, **columns, origin=origin)


def read_columns(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    choices: Mapping[str, Choice] | None = None,
) -> tuple[dict[str, "array[float]"], Origin | None]:
    """The named columns that a CSV file has, in SI units. `time` must be among the required.

    Times of day become seconds from the first row, whose own instant is returned too.
    """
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
            first = list(islice(lines, 2 * MAX_TITLE_LINES))
            header, rest = find_header(first, path, required, optional, choices or {})
            return _Table(path, header).read(chain(rest, lines))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def _lines(file: TextIO, path: Path) -> Iterator[Line]:
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), ""), 1):
        if len(line) == _MAX_LINE:
            raise InputError(f"{path}: line {number} is too long for a CSV row. Save it as CSV.")
        yield number, line


class _Table:
    """Reads the rows under a header, and holds the file to one decimal mark."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header = path, header
        self._marks: set[str] = set()
        self._clock, self._has_clock = StampReader(), False

    def read(self, lines: Iterator[Line]) -> tuple[dict[str, "array[float]"], Origin | None]:
        rows, header = self._rows(lines), self._header
        columns, count = {name: array("d") for name in header.places}, 0
        while batch := list(islice(rows, _BATCH_ROWS)):
            if not count and "time" in columns:
                self._has_clock = is_clock_time(batch[0][1][header.places["time"]])
            for name, column in columns.items():
                column.extend(self._values(batch, name))
            if (count := count + len(batch)) > MAX_ROWS:
                raise InputError(f"{self._path}: has over {MAX_ROWS:,} rows. Save a shorter part.")
        if not count:
            raise InputError(f"{self._path}: has a header but no rows. Record again.")
        if sampling := header.sampling:
            times = (sampling.start + row * sampling.increment for row in range(count))
            return columns | {"time": array("d", times)}, sampling.origin
        return columns, self._clock.origin

    def _values(self, batch: Sequence[tuple[int, list[str]]], name: str) -> list[float]:
        """A column of a batch, in SI units."""
        if name == "time" and self._has_clock:
            place = self._header.places[name]
            return [self._seconds(cells[place], number) for number, cells in batch]
        values, factor = self._numbers(batch, name), self._header.factors.get(name, 1.0)
        return values if factor == 1 else [each * factor for each in values]

    def _seconds(self, cell: str, line: int) -> float:
        try:
            return self._clock.seconds(cell)
        except ValueError as error:
            raise InputError(
                f"{self._path}: line {line}: time is {cell.strip()!r:.50}, {error}"
            ) from None

    def _rows(self, lines: Iterator[Line]) -> Iterator[tuple[int, list[str]]]:
        header = self._header
        needed = max(header.places.values(), default=0) + 1
        for number, line in lines:
            if not header.holds_cells(line):
                continue
            cells = header.split(line)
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
                "with any unit in the header, and record again where a value is missing."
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
