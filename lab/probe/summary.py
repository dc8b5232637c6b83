"""Describes a probe's findings, and turns its timings into a period and a max_age."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from ...configs.hardware.wiring import DeviceTiming
from .dc_response import DcComparison, MeasuredShift, MeasuredStep
from .scpi_survey import Answer
from .step import StepResult
from .survey import Findings, Row, Survey, Timing
from .timing import TimeBounds

_MARGIN = 2  # times the slowest tick or message that was seen
_SHORTEST_PERIOD = 0.005
_UNITS = {"voltage": "V", "current": "A", "command": "V", "watchdog": "s"}


class Advice(NamedTuple):
    """Recommended values for [control], in seconds."""

    period: float
    max_age: float


def recommend(findings: Sequence[Findings], broker: Timing, declared: float = 0.0) -> Advice:
    """A period of twice the slowest tick, and an age that outlasts the broker and one lost message.

    Generators on one serial line take turns, so their ticks add up. The period is at least
    `declared`, the seconds that the profiles ask for.
    """
    busy: dict[str, float] = defaultdict(float)
    for found in findings:
        endpoints = (survey.connection.endpoint for survey in found.surveys)
        for key in {at.bus for at in endpoints if at.holds_line} or {f"dg {found.name}"}:
            busy[key] += _tick_time(found)
    period = max(_round_up(max(_MARGIN * max(busy.values()), _SHORTEST_PERIOD)), declared)
    transit = _MARGIN * max(broker.seconds, default=period / _MARGIN)
    return Advice(period, round((2 + max(math.ceil(transit / period), 1)) * period, 9))


def describe(found: Findings) -> Iterator[str]:
    """The lines that show one generator's registers, latency and problems."""
    for survey, role in zip(found.surveys, ("device", "meter"), strict=False):
        yield from _describe_survey(f"{found.name} {role}", survey)
    if found.timing.seconds:
        yield f"  A tick's reads take {describe_timing(found.timing)}."
    if found.busy_replies:
        yield (
            f"  Warning: the device was busy for {found.busy_replies} of the requests, which were "
            "repeated. A node would lose those readings. Set gap in the profile."
        )
    if found.reading and found.reading.enabled is False:
        yield "  The output is off, so the readings say little about scales and word order."
    if found.surveys[0].connection.endpoint.driver:
        yield "  Unless its driver arms a watchdog, it stays on if its node is killed."
    elif not found.surveys[0].connection.profile.has_watchdog:
        yield "  No watchdog: if its node is killed, this device keeps its last command."
    yield from (f"  PROBLEM: {problem}" for problem in found.problems)


def describe_load(name: str, survey: Survey) -> Iterator[str]:
    """The lines that show an electronic load's answers and problems."""
    yield from _describe_survey(f"{name} load_device", survey)
    yield from (f"  PROBLEM: {problem}" for problem in survey.problems)


def describe_timing(timing: Timing) -> str:
    """The median and the longest of the times."""
    seconds = timing.seconds
    return f"{1e3 * median(seconds):.2f} ms, at most {1e3 * max(seconds):.2f} ms in {len(seconds)}"


def describe_refresh(name: str, refresh: TimeBounds | None, declared: DeviceTiming) -> str:
    """What reading alone has shown of a generator's refresh time."""
    if refresh is None:
        return f"{name}: its readings change too little to show its refresh time. Use --step."
    return f"{name}: refresh {_describe_time(refresh, declared.refresh)}, by reading alone."


def describe_step(result: StepResult, declared: DeviceTiming) -> Iterator[str]:
    """The lines that show the size of one generator's step, and its times."""
    why = f", as {result.limited_by}" if result.limited_by else ""
    yield f"  step           {result.dc.volts:+.3g} V{why}; the set-point is back"
    yield f"  refresh        {_describe_time(result.refresh, declared.refresh)}"
    yield f"  response_time  {_describe_time(result.response_time, declared.response_time)}"


def describe_dc_response(step: MeasuredStep, comparison: DcComparison) -> Iterator[str]:
    """A line for each bus that the step moved, and for each generator where a bus has several."""
    for bus, names in comparison.members.items():
        shift, expected = comparison.measured[bus], comparison.expected[bus]
        parts = {name: step.shifts[name] for name in names}
        moved = any(abs(part.current) > part.current_error for part in parts.values())
        if not moved and abs(expected) <= shift.current_error:
            continue
        if len(parts) > 1:
            yield from (f"  {_describe_shift(name, part)}" for name, part in parts.items())
        yield (
            f"  {_describe_shift(comparison.label(bus), shift)}; the file's lines and loads give "
            f"{expected:+.3f} A"
        )


def _describe_shift(subject: str, shift: MeasuredShift) -> str:
    return f"DC response of {subject}: {shift.voltage:+.3f} V, {shift.current:+.3f} A"


def _describe_time(bounds: TimeBounds, declared: float) -> str:
    start = f"{bounds.lower:.3f} to" if bounds.lower else "at most"
    return f"{start} {bounds.upper:.3f} s (declared: {declared:g} s)"


def _describe_survey(subject: str, survey: Survey) -> Iterator[str]:
    at = survey.connection
    yield f"{subject}: {at.summary}"
    units = _UNITS | {"command": "A"} if subject.endswith("load_device") else _UNITS
    for row in survey.rows:
        yield f"  {_describe_row(row) if isinstance(row, Row) else _describe_answer(row, units)}"


def _describe_answer(answer: Answer, units: dict[str, str]) -> str:
    reply = "".join(filter(str.isprintable, answer.reply[:200]))
    value = "" if answer.value is None else f"{answer.value:.6g} {units.get(answer.name, '')}"
    return f"{answer.name:9} {answer.query:16} {reply:19}  {value}".rstrip()


def _describe_row(row: Row) -> str:
    cell = row.cell
    place = f"{cell.name:18} {cell.table:8} {cell.address:5}"
    if row.raw is None:
        return f"{place}  refused"
    unit = _UNITS.get(cell.name, "")
    return f"{place}  {row.raw.hex(' ', 2):19}  {cell.value():.6g} {unit}".rstrip()


def _tick_time(found: Findings) -> float:
    """Nothing is written, so each write is counted as taking as long as the reads."""
    profile = found.surveys[0].connection.profile
    heartbeat = profile.scpi.heartbeat if profile.scpi else profile.heartbeat
    writes = len(heartbeat) + (not profile.command_lag)
    return max(found.timing.seconds) * (1 + writes)


def _round_up(seconds: float) -> float:
    """To the next of 1, 2, 5, 10, 20, ..."""
    decade = 10.0 ** math.floor(math.log10(seconds))
    return round(next(step * decade for step in (1, 2, 5, 10) if step * decade >= seconds), 9)
