"""Messages as bytes, and all that older nodes need. docs/protocol.md describes the formats.

A broadcast is a fixed head, and then pairs of a key and a number. A key is a neighbour's session
or, below `FIRST_SESSION`, a cue. So a node passes over any cue that it doesn't know.
"""

import functools
import math
import struct
from collections.abc import Iterator, Sequence
from typing import Literal, TypeVar

import msgspec

from .messages import (
    MAX_VECTOR,
    MOST_REPORTS,
    NO_CUES,
    Broadcast,
    Cues,
    Identity,
    Order,
    Outage,
    OutageKind,
    Output,
    Reply,
    Status,
    TrialCue,
    TwinCue,
    with_vector,
)

VERSION = 1
FIRST_SESSION = 16
MAX_ORDER_BYTES = 2 << 20
MAX_STATUS_BYTES = 64 << 10

_HEAD = struct.Struct("<BB8sId4d")
_PAIR = struct.Struct("<Id")
_MOST_PAIRS = 246
_RAMPING, _TRIAL_LEFT, _CONVERTER, _COMMANDING, _OUTAGE, _GOODBYE, _VECTOR = 1, 2, 6, 7, 8, 9, 15
_RELAYED, _SET_VOLTAGE = (10, 11), 12
_TRIAL = range(_TRIAL_LEFT, _TRIAL_LEFT + len(TrialCue._fields))
_HOPS = 1 << 20  # an outage is one number: (place * kinds + kind) * _HOPS + hops

T = TypeVar("T")


def encode_broadcast(message: Broadcast) -> bytes:
    """The binary payload of a node's output."""
    output = message.output
    payload = _HEAD.pack(
        VERSION, message.role, message.design, message.session, message.stamp, *output
    )
    for pair in message.echoes.items():
        payload += _PAIR.pack(*pair)
    if message.cues is not NO_CUES or output.vector:
        payload += b"".join(_PAIR.pack(*pair) for pair in _pack_cues(message.cues, output.vector))
    return payload


def decode_broadcast(payload: bytes) -> Broadcast | None:
    """None for anything but a well-formed message whose head has finite numbers."""
    if (layout := _layout(len(payload))) is None:
        return None
    fields = layout.unpack(payload)
    version, role, design, session, stamp, voltage, current, share, consensus = fields[:9]
    finite = math.isfinite(stamp + voltage + current + share + consensus)
    if version != VERSION or role > 2 or not finite:
        return None
    output, cues = Output(voltage, current, share, consensus), NO_CUES
    echoes, cued = {}, []
    for at in range(9, len(fields), 2):
        key, value = fields[at], fields[at + 1]
        if key < FIRST_SESSION:
            cued.append((key, value))
        elif key not in echoes and math.isfinite(value):
            echoes[key] = value
    if cued:
        cues, vector = _unpack_cues(cued), tuple(value for key, value in cued if key == _VECTOR)
        if 0 < len(vector) <= MAX_VECTOR and all(map(math.isfinite, vector)):
            output = with_vector(output, vector)
    return Broadcast(role, design, session, stamp, output, echoes, cues)


@functools.lru_cache(maxsize=32)
def _layout(size: int) -> struct.Struct | None:
    count, rest = divmod(size - _HEAD.size, _PAIR.size)
    if rest or not 0 <= count <= _MOST_PAIRS:
        return None
    return struct.Struct(_HEAD.format + count * _PAIR.format.lstrip("<"))


def _pack_cues(cues: Cues, vector: Sequence[float]) -> Iterator[tuple[int, float]]:
    if cues.ramping is not None:
        yield _RAMPING, cues.ramping
    if cues.relayed:
        yield from zip(_RELAYED, cues.relayed, strict=True)
    if cues.set_voltage is not None:
        yield _SET_VOLTAGE, cues.set_voltage
    if cues.trial:
        yield from zip(_TRIAL, cues.trial if cues.trial.left else [0.0], strict=False)
    for (kind, place), hops in cues.outages:
        yield _OUTAGE, (place * len(OutageKind) + kind) * _HOPS + hops
    yield from ((_VECTOR, value) for value in vector)
    if cues.goodbye:
        yield _GOODBYE, 1.0
    if cues.twin:
        yield from zip((_CONVERTER, _COMMANDING), cues.twin, strict=True)


def _unpack_cues(pairs: list[tuple[int, float]]) -> Cues:
    finite = [(key, value) for key, value in pairs if key != _VECTOR and math.isfinite(value)]
    if not finite:
        return NO_CUES
    given, outages = dict(finite), []
    for number in [int(value) for key, value in finite if key == _OUTAGE][:MOST_REPORTS]:
        place, kind = divmod(number // _HOPS, len(OutageKind))
        if place >= 0:
            outages.append((Outage(kind, place * (kind >= OutageKind.SILENT)), number % _HOPS))
    trial = TrialCue(*(given.get(key, 0.0) for key in _TRIAL)) if _TRIAL_LEFT in given else None
    twin = TwinCue(given[_CONVERTER], given.get(_COMMANDING) == 1) if _CONVERTER in given else None
    voltage, loading = map(given.get, _RELAYED)
    relayed = None if voltage is None or loading is None else (voltage, loading)
    ramping, goodbye, set_voltage = given.get(_RAMPING), _GOODBYE in given, given.get(_SET_VOLTAGE)
    return Cues(ramping, trial, tuple(outages), twin, goodbye, relayed, set_voltage)


class _LooseStop(msgspec.Struct, frozen=True):
    """All that must be understood of a stop."""

    action: Literal["stop"]
    id: object = ""
    targets: tuple[str, ...] | None = None
    bench: dict[str, Identity] = {}


def decode_status(payload: bytes) -> Status | None:
    """None for a status that is malformed or too large."""
    return _decode(payload, Status, MAX_STATUS_BYTES)


def decode_order(payload: bytes) -> Order | None:
    """None for a malformed order, but a stop counts whatever its id, or without one."""
    order = _decode(payload, Order, MAX_ORDER_BYTES)
    if order is None and (stop := _decode(payload, _LooseStop, MAX_ORDER_BYTES)):
        return Order(str(stop.id)[:64], "stop", stop.targets, bench=stop.bench)
    return order


def decode_reply(payload: bytes) -> Reply | None:
    """None for a reply that is malformed or too large."""
    return _decode(payload, Reply, MAX_STATUS_BYTES)


def _decode(payload: bytes, kind: type[T], max_bytes: int) -> T | None:
    if len(payload) > max_bytes:
        return None
    try:
        return msgspec.json.decode(payload, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
