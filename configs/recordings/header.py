"""Finds a record's header row, and the delimiter, columns and units that it shows."""

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..parsing.schema import listed, suggest
from ..parsing.units import unit_factor
from .sampling import Sampling, is_sampling_key, stated_sampling

MAX_TITLE_LINES = 200

_UNITS = {
    "time": "s",
    "voltage": "V",
    "current": "A",
    "line_current": "A",
    "command": "V",
    "power": "W",
}
# In lower case, and without spaces or punctuation.
_USUAL_TITLES = {
    "time": "timestamp t datetime elapsed elapsedtime relativetime x xaxis xvalue zeit",
    "voltage": "vout uout v vbus vmeas outputvoltage busvoltage measuredvoltage spannung",
    "current": "iout i imeas outputcurrent measuredcurrent strom",
    "line_current": "iline",
    "command": "vset uset vref vcmd setpoint setvoltage voltageset voltagesetpoint voltagecommand",
    "power": "p pout pvpower loadpower leistung",
}
_CHOSEN, _OWN, _USUAL = range(3)
_WITH_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.*)[)\]]|\s*[/,]\s*(\S+)|\s+in\s+(\S+))", re.IGNORECASE)
_WITH_LAST_WORD = re.compile(r"(.+)[\s_-](\S+)")
_MAX_TITLE = 100
_CLOCK_FORMAT = re.compile(r".*(h:m|m:s|utc|gmt|iso|local).*", re.IGNORECASE)

Line = tuple[int, str]
"""A line's number and its text."""


class Choice(NamedTuple):
    """The user's word on which column holds a quantity."""

    title: str
    scale: float | None = None
    """Turns its numbers into SI units, whatever unit the file states."""


class _Title(NamedTuple):
    rank: int
    """A chosen title goes before our own name, and that before a usual one."""
    place: int
    stem: str
    unit: str


_Found = dict[str, list[_Title]]
"""For each quantity in a row, the titles of the best rank that stand for it."""


@dataclass
class Header:
    delimiter: str
    """A space stands for any run of white space."""
    width: int = 0
    places: dict[str, int] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)
    """To SI, for the columns that state a unit."""
    sampling: Sampling | None = None
    """Gives the times where no column does."""

    def split(self, line: str) -> list[str]:
        """The line's cells, or none if its quotes are broken."""
        if self.delimiter == " ":
            return re.split(r"\s+(?![\s(\[])", line.strip())
        if '"' not in line:
            return line.rstrip("\n").split(self.delimiter)
        try:
            rows = csv.reader([line.rstrip("\n")], delimiter=self.delimiter, skipinitialspace=True)
            return next(rows)
        except csv.Error:
            return []

    def holds_cells(self, line: str) -> bool:
        """Whether the line is neither empty nor a comment."""
        filled = line.strip(f' \t\n"\x1a\u00a0{self.delimiter}')
        return bool(filled) and not line.startswith(("# ", "#\n"))


def parse_choices(columns: Mapping[str, str], names: Sequence[str]) -> dict[str, Choice]:
    """From entries such as "current": "CH2*10". `names` are the quantities that may be chosen."""
    choices = {}
    for name, text in columns.items():
        if name not in names:
            raise InputError(f"--column: a record has no {name!r:.40}. {suggest(name, names)}")
        title, star, scale = text.partition("*")
        try:
            factor = float(scale) if star else None
        except ValueError:
            factor = 0.0
        if not _stem(title) or not (factor is None or 0 < abs(factor) < math.inf):
            raise InputError(
                f"--column {name}={text:.60}: write the column's title, and any factor after a "
                f"star, as in {name}=CH2*10."
            )
        if _stem(title) in (_stem(each.title) for each in choices.values()):
            raise InputError(f"--column: {title:.40} is given twice. Give each its own column.")
        choices[name] = Choice(title.strip(), factor)
    return choices


def find_header(
    lines: Sequence[Line],
    path: Path,
    required: Sequence[str],
    optional: Sequence[str],
    choices: Mapping[str, Choice],
) -> tuple[Header, Sequence[Line]]:
    """The header among a file's first lines, and the lines of values that follow it."""
    needed, wanted = {*required, *choices}, [*required, *optional]
    row, header, cells, found = _best_row(lines, _known_titles(wanted, choices), needed)
    place, header.width = f"{path}: line {lines[row][0] if lines else 1}", len(cells)
    rest = [line for line in lines[row + 1 :] if header.holds_cells(line[1])]
    below = (header.split(rest[0][1]) if rest else []) + [""] * len(cells)

    if "time" not in choices and not _holds_times(found, below):
        header.sampling = _sampling(header, lines[:row], cells, below, path)
    if header.sampling:
        found.pop("time", None)
        needed.discard("time")
    if missing := [name for name in wanted if name in needed and name not in found]:
        raise InputError(f"{place}: {_missing(missing, choices, cells)}")

    titles = {name: _only_title(name, each, cells, place) for name, each in found.items()}
    header.places = {name: title.place for name, title in titles.items()}
    _set_units(header, {name: title.unit for name, title in titles.items()}, choices, place)
    if units := _row_of_units(header, below):
        _set_units(header, units, choices, f"{path}: line {rest.pop(0)[0]}")
    return header, rest


def _best_row(
    lines: Sequence[Line], known: dict[str, tuple[str, int]], needed: set[str]
) -> tuple[int, Header, list[str], _Found]:
    """The first of the candidates that name the most needed columns, and then the most in all."""
    row, header, cells, found = max(
        _candidates(lines[:MAX_TITLE_LINES], known),
        key=lambda each: (len(each[3].keys() & needed - {"time"}), len(each[3])),
        default=(0, Header(","), [], {}),
    )
    if any(each[0].rank != _USUAL for name, each in found.items() if name not in needed):
        # The file names an optional column as we do, so another such as "I" is something else.
        found = {n: each for n, each in found.items() if n in needed or each[0].rank != _USUAL}
    return row, header, cells, found


def _sampling(
    header: Header, above: Sequence[Line], cells: list[str], below: list[str], path: Path
) -> Sampling | None:
    """What the file states of its times: above the header, in it, or under one of its titles."""
    rows = [[text] if header.delimiter == " " else header.split(text) for _, text in above]
    try:
        return stated_sampling([*rows, cells, *zip(cells, below, strict=False)])
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _only_title(name: str, titles: list[_Title], cells: list[str], place: str) -> _Title:
    """Only a usual title of the time may be repeated, as some files give each channel its own."""
    first, *others = titles
    is_repeated_time = name == "time" and all(title.stem == first.stem for title in others)
    if others and not (is_repeated_time and first.rank == _USUAL):
        raise InputError(
            f"{place}: two columns are named {name}, or stand for it: "
            f"{listed(cells[title.place].strip() for title in titles)}. Rename or remove one."
        )
    return first


def _row_of_units(header: Header, below: list[str]) -> dict[str, str]:
    """Each column's unit, if the row below the header holds units in place of values."""
    units = {name: below[index].strip(" ()[]-") for name, index in header.places.items()}
    is_units = any(unit_factor(unit, base) for unit in units.values() for base in _UNITS.values())
    return units if is_units else {}


def _known_titles(
    wanted: Sequence[str], choices: Mapping[str, Choice]
) -> dict[str, tuple[str, int]]:
    """For each title that we know, its quantity and its rank."""
    free = [name for name in wanted if name not in choices]
    known = {title: (name, _USUAL) for name in free for title in _USUAL_TITLES[name].split()}
    known |= {_stem(name): (name, _OWN) for name in free}
    return known | {_stem(choice.title): (name, _CHOSEN) for name, choice in choices.items()}


def _candidates(
    lines: Sequence[Line], known: dict[str, tuple[str, int]]
) -> Iterator[tuple[int, Header, list[str], _Found]]:
    """Each way to read each line as a header, with the titles of the best rank that it has."""
    for row, (_, line) in enumerate(lines):
        for delimiter in ",;\t| ":
            header = Header(delimiter)
            cells = header.split(line.lstrip("#%\ufeff"))
            titles = sorted(filter(None, (_title(*each, known) for each in enumerate(cells))))
            # Prose in a title row may well hold all the names, among other words.
            if delimiter == " " and len(titles) < len(cells):
                continue
            found: _Found = {}
            for name, title in titles:
                if (
                    title.rank == found.setdefault(name, [title])[0].rank
                    and title != found[name][0]
                ):
                    found[name].append(title)
            if found or (len(cells) > 1 and any(map(is_sampling_key, cells[1:]))):
                yield row, header, cells, found


def _title(place: int, cell: str, known: dict[str, tuple[str, int]]) -> tuple[str, _Title] | None:
    """The column's quantity and what its title says, if it is one of ours."""
    text = cell.strip().strip("'\u200b").rstrip(" :*")
    if len(text) > _MAX_TITLE:
        return None
    readings = [(text, "", True)]
    if match := _WITH_UNIT.fullmatch(text):
        readings.append((match[1], next(filter(None, match.groups()[1:]), "").strip(), True))
    if match := _WITH_LAST_WORD.fullmatch(text):
        readings.append((match[1], match[2], False))
    for stem, unit, surely_a_unit in readings:
        if entry := known.get(_stem(stem)):
            name, rank = entry
            # A bare last word that is no unit makes it another column, such as "current limit".
            if surely_a_unit or unit_factor(unit, _UNITS[name]):
                return name, _Title(rank, place, _stem(stem), unit)
    return None


def _stem(title: str) -> str:
    return re.sub(r"[\s_./-]", "", title.lower())


def _holds_times(found: _Found, below: list[str]) -> bool:
    """An oscilloscope's X may only count the rows, and LabVIEW's time column may be empty."""
    if "time" not in found:
        return False
    title = found["time"][0]
    return title.stem != "x" and below[title.place].strip().lower() not in ("", "sequence")


def _missing(missing: list[str], choices: Mapping[str, Choice], cells: list[str]) -> str:
    names = " or ".join(choices[name].title if name in choices else name for name in missing)
    titles = listed(f"{cell.strip()!r:.30}" for cell in cells if cell.strip())
    there = f"The titles there are {titles}" if titles else "No line looks like a header"
    increment = ", or state an increment above the header" * ("time" in missing)
    return (
        f"no column is named {names}. {there}. Name the columns so within the first "
        f"{MAX_TITLE_LINES} lines{increment}. `gridloop design` also takes any other title, as in "
        f"--column {missing[-1]}=CH1."
    )


def _set_units(
    header: Header, units: Mapping[str, str], choices: Mapping[str, Choice], place: str
) -> None:
    for name, unit in units.items():
        base = _UNITS[name]
        if name in choices and (scale := choices[name].scale):
            header.factors[name] = scale
        elif factor := unit_factor(unit, base):
            if header.factors.setdefault(name, float(factor)) != float(factor):
                raise InputError(f"{place}: {name} has two different units. Keep the right one.")
        elif unit and not (name == "time" and _CLOCK_FORMAT.fullmatch(unit)):
            raise InputError(
                f"{place}: {unit!r:.40} is not a known unit of {name}. Write {base}, m{base} or "
                f"u{base}, and convert the values if need be. For a probe's output, give "
                f"`gridloop design` the factor to {base}, as in --column {name}=CH2*10."
            )
