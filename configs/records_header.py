"""Finds a record's header row, and the delimiter, columns and units that it shows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from .errors import InputError

MAX_TITLE_LINES = 200

_BASE_UNITS = {
    "time": "s",
    "voltage": "v",
    "current": "a",
    "line_current": "a",
    "command": "v",
    "power": "w",
}
_SPELLINGS = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "v": ("v", "volt", "volts"),
    "a": ("a", "amp", "amps", "ampere", "amperes"),
    "w": ("w", "watt", "watts"),
}
# A capital M is left out: it may be mega, or milli in a header that was put in capitals.
# U+DCB5 is the micro sign of the Windows code pages, read as UTF-8.
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "m": 1e-3, "milli": 1e-3, "n": 1e-9} | dict.fromkeys(
    ("u", "µ", "μ", "\udcb5", "micro"), 1e-6
)
_TITLE = re.compile(
    r"(time|voltage|current|line[\s_.-]*current|command|power)"
    r"(?:\s*[(\[](.*)[)\]]|\s*[/,]\s*(\S+)|\s+in\s+(\S+)|[\s_-]+(\S+))?[\s:*]*",
    re.IGNORECASE,
)


@dataclass
class Header:
    delimiter: str
    """A space stands for any run of white space."""
    width: int = 0
    places: dict[str, int] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)
    """To SI, for the columns that state a unit."""

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return re.split(r"\s+(?![\s(\[])", line.strip())
        if '"' in line:
            return next(
                csv.reader([line.rstrip("\n")], delimiter=self.delimiter, skipinitialspace=True)
            )
        return line.rstrip("\n").split(self.delimiter)

    def take_units(self, cells: list[str], place: str) -> bool:
        """Read `cells` as a row of units under the names, if that is what they are."""
        units = {name: cells[index].strip(" ()[]-") for name, index in self.places.items()}
        if not any(_factor(unit, name) for name, unit in units.items()):
            return False
        for name, unit in units.items():
            self.set_unit(name, unit, place)
        return True

    def set_unit(self, name: str, unit: str, place: str) -> None:
        if not unit:
            return
        factor = _factor(unit, name)
        if factor is None:
            base = "s" if name == "time" else _BASE_UNITS[name].upper()
            raise InputError(
                f"{place}: {unit!r:.40} is not a known unit of {name}. Write {base}, m{base} or "
                f"u{base}, and convert the values if need be."
            )
        if self.factors.setdefault(name, factor) != factor:
            raise InputError(f"{place}: {name} has two different units. Keep the right one.")


def find_header(
    lines: Iterator[tuple[int, str]], path: Path, required: Sequence[str], optional: Sequence[str]
) -> Header:
    """Consume the title rows and the header row."""
    missing, nearest, wanted = list(required), 1, [*required, *optional]
    for number, line in islice(lines, MAX_TITLE_LINES):
        for delimiter in ",;\t| ":
            header = Header(delimiter)
            try:
                cells = header.split(line.lstrip("#%\ufeff"))
            except csv.Error:
                continue
            titles = [title for title in map(_title, cells, range(len(cells))) if title]
            absent = [name for name in required if all(name != title[0] for title in titles)]
            # Prose in a title row may well hold all the names, among other words.
            if not absent and (delimiter != " " or len(titles) == len(cells)):
                header.width = len(cells)
                return _filled(
                    header,
                    [title for title in titles if title[0] in wanted],
                    f"{path}: line {number}",
                )
            if 0 < len(absent) < len(missing):
                missing, nearest = absent, number
    raise InputError(
        f"{path}: line {nearest}: no column is named {' or '.join(missing)}. The first "
        f"{MAX_TITLE_LINES} lines must hold a header such as: {', '.join(wanted)}."
    )


def _title(cell: str, index: int) -> tuple[str, str, int] | None:
    """The column's name, its unit and its place, if it is one of ours."""
    match = _TITLE.fullmatch(cell.strip().strip("'\u200b"))
    if not match:
        return None
    name = "line_current" if match[1].lower().startswith("line") else match[1].lower()
    # A bare last word that is no unit makes it another column, such as "current limit".
    if match[5] and not _factor(match[5], name):
        return None
    return name, next(filter(None, match.groups()[1:]), "").strip(), index


def _filled(header: Header, titles: list[tuple[str, str, int]], place: str) -> Header:
    for name, unit, index in titles:
        if header.places.setdefault(name, index) != index:
            raise InputError(f"{place}: two columns are named {name}. Rename or remove one.")
        header.set_unit(name, unit, place)
    return header


def _factor(unit: str, name: str) -> float | None:
    for prefix, factor in _PREFIXES.items():
        if unit.startswith(prefix) and unit[len(prefix) :].lower() in _SPELLINGS[_BASE_UNITS[name]]:
            return factor
    return None
