"""Dates and times of day in a record, as seconds from its first row."""

import re
from datetime import date
from typing import NamedTuple

DAY = 86_400

_STAMP = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d{1,2}[-./]\d{1,4}|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}),?(?:T|_|\s+))?"
    r"(?P<first>\d{1,3}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d{1,30}))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?|UTC|GMT)?",
    re.IGNORECASE | re.ASCII,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_EXAMPLES = "Write times as seconds, or as 2026-05-04T10:15:00.020 or 10:15:00.020."


class Origin(NamedTuple):
    """The instant that a record's times count from."""

    whole: int
    fraction: float
    cycle: int = 0
    """The seconds after which the clock repeats; 0 if its date is known."""

    def since(self, other: "Origin") -> float:
        """Seconds after `other`. Where a clock repeats, the nearest way counts."""
        whole = self.whole - other.whole
        if cycle := min(filter(None, (self.cycle, other.cycle)), default=0):
            whole = (whole + cycle // 2) % cycle - cycle // 2
        return whole + (self.fraction - other.fraction)


def is_clock_time(cell: str) -> bool:
    """Whether the cell tries to be a time of day, and not a number of seconds."""
    return ":" in cell


class StampReader:
    """Reads one file's stamps in their order. A ValueError says what is wrong with one."""

    def __init__(self) -> None:
        self.origin: Origin | None = None
        self._form: tuple[bool, ...] | None = None
        self._date, self._days = "", (0,)
        self._base = self._last = 0

    def seconds(self, cell: str) -> float:
        """From the first stamp to this one."""
        stamp = _STAMP.fullmatch(cell.strip().replace("\u202f", " "))
        if not stamp:
            raise ValueError(f"which is not a known form of time. {_EXAMPLES}")
        form = tuple(stamp[part] is None for part in ("date", "third", "zone"))
        if form != (self._form or form):
            raise ValueError("but the first row's time has another form. Write all alike.")
        self._form, (whole, cycle) = form, _time_of_day(stamp)
        if stamp["date"]:
            self._turn_to(stamp["date"])
            cycle = DAY if len(self._days) > 1 else 0
        elif self.origin and self._last - whole >= cycle // 2:
            self._base += cycle
        self._last, fraction = whole, float(f"0.{stamp['fraction'] or 0}")
        self.origin = self.origin or Origin(self._base + whole, fraction, cycle)
        return self._base + whole - self.origin.whole + (fraction - self.origin.fraction)

    def _turn_to(self, text: str) -> None:
        """Where day and month could be either way round, a step of one day decides."""
        if text == self._date:
            return
        days = _days(text)
        if self._date:
            steps = {new - old for new in days for old in self._days}
            if len(steps) > 1 and 1 not in steps:
                raise ValueError(
                    "whose day and month could be either way round. Write dates as 2026-05-04."
                )
            self._base += DAY * (1 if 1 in steps else steps.pop())
        else:
            self._base = DAY * days[0]
        self._date, self._days = text, days


def _time_of_day(stamp: re.Match[str]) -> tuple[int, int]:
    """Whole seconds, in UTC if the stamp has a zone, and the seconds after which they repeat."""
    first, second = int(stamp["first"]), int(stamp["second"])
    if not (stamp["third"] or stamp["date"] or stamp["half"]):
        if stamp["fraction"]:  # as a spreadsheet shows a time with decimals
            return 60 * first + second, 3600
        raise ValueError(
            "which may be hours and minutes, or minutes and seconds. Write it as hh:mm:ss."
        )
    if half := stamp["half"]:
        first = first % 12 + 12 * (half.upper() == "PM")
    offset = (stamp["zone"] or "").upper().lstrip("ZUTCGM").replace(":", "")
    east = 3600 * int(offset[:3]) + 60 * int(offset[0] + (offset[3:] or "0")) if offset else 0
    return 3600 * first + 60 * second + int(stamp["third"] or 0) - east, DAY


def _days(text: str) -> tuple[int, ...]:
    """The day numbers that a date can stand for. One with dots has its day first."""
    if name := re.search("[a-z]{3}", text.lower()):
        month = (_MONTHS.find(name[0]) + 4) // 4  # 0 if it is none
        text = re.sub("[^0-9]+", f".{month}.", text)
    parts = re.split("[-./]", text)
    one, two, three = map(int, parts)
    year = three + 2000 * (three < 100)
    if len(parts[0]) == 4:
        readings = [(one, two, three)]
    else:
        readings = [(year, two, one)] + [(year, one, two)] * ("." not in text and one != two)
    days = []
    for reading in readings:
        try:
            days.append(date(*reading).toordinal())
        except ValueError:
            continue
    if not days:
        raise ValueError("which is no date of the calendar. Write dates as 2026-05-04.")
    return tuple(days)
