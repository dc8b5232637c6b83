"""Reads SCPI replies strictly, so that the answer to another query is not taken for this one's.

Each function raises `ValueError` with what is wrong, in words that follow the query.
"""

import re

from ...configs.hardware.profile import MEASURED
from ...configs.hardware.scpi import Query

_NUMBER = re.compile(r"([+-]?(?:\d+\.?(\d*)|\.(\d+))(E[+-]?\d+)?) ?[VA]?", re.I | re.ASCII)
_ERROR = re.compile(r"([+-]?\d{1,9})(?:[, ].*)?", re.ASCII)
_FLAGS = {"1": True, "+1": True, "ON": True, "0": False, "+0": False, "OFF": False}
_NOT_A_NUMBER = 9.905e37  # between SCPI's 9.9E37 for infinity and its 9.91E37 for "not a number"
_INFINITE = 9.8e37


def number(reply: str, query: Query | None = None) -> float:
    """The reply's value in SI units."""
    match = _NUMBER.fullmatch(_field(reply, query))
    if not match:
        raise ValueError(f"got {reply!r:.80}, which is not a number")
    value = float(match[1])
    if value >= _NOT_A_NUMBER:
        raise ValueError(f'got {match[1]:.20}, which is SCPI for "not a number"')
    if abs(value) >= _INFINITE:
        raise ValueError(f"got {match[1]:.20}, which is SCPI for an overload. Check the range")
    return value * (query.scale if query else 1.0)


def last_digit(reply: str) -> float:
    """The value of a plain number's last decimal; 0 if it has an exponent or no decimals."""
    match = _NUMBER.fullmatch(reply)
    decimals = match and not match[4] and (match[2] or match[3])
    return 10.0 ** -len(decimals) if decimals else 0.0


def flag(reply: str, query: Query, channel: int) -> bool:
    """Whether the reply says yes."""
    text = _field(reply, query).strip('"').upper()
    if query.equals is not None:
        return text == query.equals.upper()
    if query.bit is None:
        if text not in _FLAGS:
            raise ValueError(f"got {reply!r:.80}, which is none of 1, 0, ON and OFF")
        return _FLAGS[text]
    try:
        word = int(text.removeprefix("#H"), 16) if query.hexadecimal else int(text)
    except ValueError:
        raise ValueError(f"got {reply!r:.80}, which is not a status word") from None
    return bool(word >> (query.bit[channel - 1] if isinstance(query.bit, tuple) else query.bit) & 1)


def value_of(name: str, reply: str, query: Query, channel: int) -> float:
    """The number or the flag that the reply gives for a profile's query of that name."""
    return number(reply, query) if name in MEASURED else flag(reply, query, channel)


def is_error(reply: str) -> bool:
    """Whether an entry of the error queue is an error, and not the mark of an empty queue."""
    if match := _ERROR.fullmatch(reply):
        return int(match[1]) != 0
    if _NUMBER.fullmatch(reply):
        raise ValueError(f"got {reply!r:.80}, which is no entry of an error queue")
    return "no error" not in reply.lower()


def is_identity(reply: str) -> bool:
    """Whether this can be a maker and a model, which no reading, flag or error looks like."""
    first = reply.partition(",")[0].strip('"')
    is_value = _NUMBER.fullmatch(first) or re.match(r"[+-]?\d+ |0x|#H|no error", first, re.I)
    return not is_value and len(reply) > 3 and "?" not in reply and "\ufffd" not in reply


def _field(reply: str, query: Query | None) -> str:
    if query is None or query.field is None:
        return reply
    if len(fields := reply.split(",")) < query.field:
        raise ValueError(f"got {reply!r:.80}, which has no field {query.field}")
    return fields[query.field - 1].strip()
