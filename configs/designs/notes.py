"""What a design states in its notes, as typed values.

Nodes refuse a design with keys that they don't know, so these findings are stored as sentences.
Only this file writes and reads those sentences.
"""

import re
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

WARNING = "Warning: "
"""Starts a remark about something that will keep the bench from working."""

STEP_REMEDY = "Add damping or capacitance, or raise the limit or limits.trip_delay"

_STEP_NOTE = (
    f"{WARNING}A load step of 75% of a rating can trip {{}} before it has settled. {STEP_REMEDY}."
)
_LOSS_NOTE = "After any one loss: {}."
_WEIGHT_NOTE = "Verified for weights from {} to {}."
_LATE_NOTE = "Verified for function 23, with its later commands, only at dg #{}."

_NUMBER = r"\d{1,9}(?:\.\d{1,9})?(?:e[+-]\d\d)?"
_NAME = ".{1,64}?"


def _pattern(template: str, *fields: str) -> str:
    """The regular expression for a template, with these in place of its braces."""
    return re.escape(template).replace(r"\{\}", "{}").format(*fields)


class WeightRange(NamedTuple):
    """The weights that a design is verified for. Each generator may have any of them."""

    lowest: float
    highest: float

    @property
    def note(self) -> str:
        """The range as a design stores it."""
        return _WEIGHT_NOTE.format(f"{self.lowest:g}", f"{self.highest:g}")


class Cause(Enum):
    """Why the rest can't carry the load. Each value is its wording, with a place for a figure."""

    UNSTABLE = "unstable"
    COLLAPSE = "the voltage collapses"
    OVERLOAD = "{}% of their rating"
    VOLTAGE = "a bus {}% off"
    CURRENT_LIMIT = "{}% of a current limit"
    VOLTAGE_TRIP = "a bus beyond a node's trip limit"
    COMMAND = "a command beyond its limit"
    SURPLUS = "nothing takes the surplus"
    EMPTY = "only empty packs are left"
    SURGE = "the surge can trip a node"


class Shortfall(NamedTuple):
    """What goes wrong after a loss."""

    cause: Cause
    percent: float = 0.0

    def __str__(self) -> str:
        return self.cause.value.format(f"{self.percent:.{int(self.cause is Cause.VOLTAGE)}f}")


class Recovery(NamedTuple):
    """The longest time until the shares are within 1 point again."""

    seconds: float
    without: str
    tried: int | None = None
    """How many losses were timed, unless all were."""


class SingleLosses(NamedTuple):
    """What follows the loss of each generator in turn."""

    recovery: Recovery | None = None
    left_on: bool = False
    """Whether the loop is only known to be stable with the lost converter on, as from records."""
    some_tried: bool = False
    """Whether that is known for only some of the losses."""
    shortfalls: tuple[tuple[str, Shortfall], ...] = ()
    """By the lost generator's name."""
    unlisted: int = 0
    """How many more there are."""

    def __str__(self) -> str:
        parts = []
        if self.left_on:
            parts.append(_LEFT_ON.format(_SOME_TRIED * self.some_tried))
        if self.recovery:
            seconds, without, tried = self.recovery
            among = _AMONG.format(tried) if tried else ""
            parts.append(_RECOVERY.format(f"{seconds:.3g}", among, without))
        listed = [f"{name} ({shortfall})" for name, shortfall in self.shortfalls]
        listed += [f"{self.unlisted} more"] * bool(self.unlisted)
        return "; ".join([*parts, _SHORT.format(", ".join(listed)) if listed else _CARRIED])


_LEFT_ON = "stable{} with its converter left on; records don't show it off"
_SOME_TRIED = ", of those tried,"
_RECOVERY = "shares within 1 point in {} s at worst{}, without {}"
_AMONG = " of the {} tried"
_CARRIED = "the rest carry the load"
_SHORT = "the rest can't carry the load evenly without {}"

_WEIGHTS = _pattern(_WEIGHT_NOTE, r"(0\.\d{1,6})", r"([1-9]\d?(?:\.\d{1,6})?)")
_LATE_PLACES = _pattern(_LATE_NOTE, r"(\d{1,9}(?:, #\d{1,9})*)")
_LOSSES = _pattern(
    _LOSS_NOTE,
    "(?P<left_on>{}; )?(?:{}; )?(?:{}|{})".format(
        _pattern(_LEFT_ON, f"(?P<some>{_SOME_TRIED})?"),
        _pattern(
            _RECOVERY,
            f"(?P<seconds>{_NUMBER})",
            "(?:{})?".format(_pattern(_AMONG, r"(?P<tried>\d{1,9})")),
            f"(?P<without>{_NAME})",
        ),
        _CARRIED,
        _pattern(_SHORT, r"(?P<listed>.{1,1000}?\))(?:, (?P<unlisted>\d{1,9}) more)?"),
    ),
)
_CAUSES = "|".join(
    f"(?P<{cause.name}>{_pattern(cause.value, f'(?P<{cause.name}_PERCENT>{_NUMBER})')})"
    for cause in Cause
)


class Notes(NamedTuple):
    """A design's notes, sorted by what they say."""

    remarks: tuple[str, ...] = ()
    """Those that are only for the user to read."""
    weight_range: WeightRange | None = None
    single_losses: SingleLosses | None = None
    late_places: frozenset[int] | None = None
    """The generators that were verified for function 23, counted from 1; None for all or none."""
    step_trips: str | None = None
    """A node that a test step can trip."""

    @classmethod
    def read(cls, sentences: Iterable[str]) -> "Notes":
        """A sentence that states nothing known is a remark."""
        notes, remarks = cls(), []
        for sentence in sentences:
            if found := re.fullmatch(_WEIGHTS, sentence):
                notes = notes._replace(weight_range=WeightRange(*map(float, found.groups())))
            elif found := re.fullmatch(_LATE_PLACES, sentence):
                notes = notes._replace(late_places=frozenset(map(int, found[1].split(", #"))))
            elif found := re.fullmatch(_pattern(_STEP_NOTE, f"({_NAME})"), sentence):
                notes = notes._replace(step_trips=found[1])
            elif losses := _read_losses(sentence):
                notes = notes._replace(single_losses=losses)
            else:
                remarks.append(sentence)
        return notes._replace(remarks=(*remarks,))

    def written(self) -> tuple[str, ...]:
        """The sentences that a design stores."""
        weights = [self.weight_range.note] if self.weight_range else []
        losses = [_LOSS_NOTE.format(self.single_losses)] if self.single_losses else []
        return *self.remarks, *weights, *losses, *self.findings_to_read

    @property
    def findings_to_read(self) -> tuple[str, ...]:
        """The sentences on function 23 and on a step that trips a node, if there are any."""
        places = ", #".join(map(str, sorted(self.late_places or ())))
        found = (_LATE_NOTE, places), (_STEP_NOTE, self.step_trips)
        return tuple(note.format(value) for note, value in found if value)


def _read_losses(sentence: str) -> SingleLosses | None:
    if not (found := re.fullmatch(_LOSSES, sentence)):
        return None
    recovery, shortfalls = None, []
    if found["seconds"]:
        recovery = Recovery(
            float(found["seconds"]), found["without"], int(found["tried"] or 0) or None
        )
    for each in re.finditer(rf"(?P<name>{_NAME}) \((?:{_CAUSES})\)(?:, |$)", found["listed"] or ""):
        cause = next(cause for cause in Cause if each[cause.name])
        percent = each.groupdict().get(f"{cause.name}_PERCENT") or 0
        shortfalls.append((each["name"], Shortfall(cause, float(percent))))
    left_on, some, unlisted = bool(found["left_on"]), bool(found["some"]), found["unlisted"] or 0
    if found["listed"] and not shortfalls:
        return None  # a cause that only a later release knows must not pass for none
    return SingleLosses(recovery, left_on, some, (*shortfalls,), int(unlisted))
