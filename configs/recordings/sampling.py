"""The start and the increment that oscilloscopes and LabVIEW give in place of a time column."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from ..parsing.units import parse_quantity
from .clock_times import Origin, StampReader, is_clock_time

_KEY = re.compile(
    r"""(?:(?P<start>start(?:[ _]?time)?|[tx]0|x[ _]?org|x[ _]?origin|wf_start_offset)
    |(?P<increment>(?:x[ _]?|wf_|time[ _])?increment|[tx][ _]?inc|dt|delta[ _]?[tx]
        |(?:sample|sampling|time)[ _]?(?:interval|period|step))
    |(?P<rate>(?:sample|sampling)[ _]?(?:rate|frequency)))
    \s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?\s*(?:[:=]\s*(?P<value>.*))?""",
    re.IGNORECASE | re.VERBOSE,
)


class Sampling(NamedTuple):
    """Row k was taken `start + k·increment` seconds after the origin, if there is one."""

    increment: float
    start: float = 0.0
    origin: Origin | None = None


def is_sampling_key(cell: str) -> bool:
    return _key(cell) is not None


def stated_sampling(rows: Iterable[Sequence[str]]) -> Sampling | None:
    """From rows of cells, in which each key is followed by one value or one for each channel.

    A ValueError names an increment that can't be used, or channels that disagree.
    """
    found: dict[str, set[float | Origin]] = {"start": set(), "increment": set(), "rate": set()}
    for cells in rows:
        for place, cell in enumerate(cells):
            if key := _key(cell):
                kind = next(name for name in found if key[name])
                after = takewhile(lambda each: not is_sampling_key(each), cells[place + 1 :])
                for text in [key["value"]] if key["value"] else after:
                    with suppress(ValueError):
                        found[kind].add(_value(text.strip(), kind, key["unit"]))
    rates = {1 / rate for rate in found["rate"] if isinstance(rate, float) and rate}
    steps = sorted(each for each in found["increment"] or rates if isinstance(each, float))
    if not steps:
        return None
    if len(steps) > 1 or len(found["start"]) > 1:
        raise ValueError("its channels have different starts or increments. Add a time column.")
    if not 0 < steps[0] < 1e9:
        raise ValueError(f"its increment is {steps[0]:g} s. Correct it, or add a time column.")
    start = next(iter(found["start"]), 0.0)
    return (
        Sampling(steps[0], 0.0, start) if isinstance(start, Origin) else Sampling(steps[0], start)
    )


def _key(cell: str) -> re.Match[str] | None:
    return _KEY.fullmatch(cell.strip(' #%"\n'))


def _value(text: str, kind: str, unit: str | None) -> float | Origin:
    if kind == "start" and is_clock_time(text):
        (clock := StampReader()).seconds(text)
        return clock.origin or 0.0
    base = "Hz" if kind == "rate" else "s"
    if text[-1:].isdigit():
        # In an export a comma marks decimals, as its numbers have no thousands.
        text = f"{text.replace(',', '.')} {unit or base}"
    return parse_quantity(text, base)
