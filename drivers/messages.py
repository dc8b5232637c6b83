"""MQTT topics and payloads. docs/protocol.md describes them for other implementations."""

import math
import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple, TypeVar

import msgspec

from ..configs.files import slug
from ..configs.run_folder import Sample

VERSION = 1
MAX_ORDER_BYTES = 2 << 20
MAX_STATUS_BYTES = 64 << 10
MAX_STATUS_SAMPLES = 200

_HEAD = struct.Struct("<BB8sId4d")
_ECHO = struct.Struct("<Id")
_MAX_ECHOES = 246

Channel = Literal["output", "status", "reply"]
Action = Literal["ping", "arm", "stop", "reset", "apply", "excite"]
T = TypeVar("T")


def topic(grid: str, channel: Channel, generator: str | None) -> str:
    """What `generator` publishes on; with None, the filter for every generator."""
    return f"gridloop/{slug(grid)}/{channel}/{'+' if generator is None else slug(generator)}"


def order_topic(grid: str) -> str:
    return f"gridloop/{slug(grid)}/order"


class Role(IntEnum):
    """What neighbours should do with a node's share and consensus value."""

    ABSENT = 0
    SHARING = 1
    RELAY = 2
    """The node is out of the consensus, and passes on the mean of its neighbours."""


class Broadcast(NamedTuple):
    """One node's output of one tick."""

    role: int
    design: bytes
    session: int
    """Drawn at random when the node starts."""
    stamp: float
    """The sender's clock when it began to measure."""
    values: tuple[float, float, float, float]
    """Voltage, current, share and consensus value."""
    echoes: Iterable[tuple[int, float]]
    """For each neighbour's session, a bound on how far the sender's clock is ahead of it."""


def encode_broadcast(message: Broadcast) -> bytes:
    role, design, session, stamp, values, echoes = message
    payload = _HEAD.pack(VERSION, role, design, session, stamp, *values)
    for echo in echoes:
        payload += _ECHO.pack(*echo)
    return payload


def decode_broadcast(payload: bytes) -> Broadcast | None:
    """None for anything but a well-formed message of finite numbers."""
    count, rest = divmod(len(payload) - _HEAD.size, _ECHO.size)
    if rest or not 0 <= count <= _MAX_ECHOES:
        return None
    fields = _HEAD.unpack_from(payload)
    version, role, design, session, stamp = fields[:5]
    if version != VERSION or role > 2 or not math.isfinite(sum(fields[4:])):
        return None
    echoes = list(_ECHO.iter_unpack(payload[_HEAD.size :]))
    return Broadcast(role, design, session, stamp, fields[5:], echoes)


class Status(msgspec.Struct, frozen=True):
    """A node's telemetry, sent about five times a second and never retained."""

    state: str
    reason: str
    design: str
    """The seal of the design that it runs; empty without one."""
    session: int
    time: float
    """The node's clock, which need not agree with any other."""
    ticks: int
    missed: int
    cpu_seconds: float
    links: dict[str, float | None]
    """Each neighbour's message age in seconds; None if none was usable yet."""
    samples: Annotated[list[Sample], msgspec.Meta(max_length=MAX_STATUS_SAMPLES)]
    """The ticks since the last status."""
    since: float = 0.0
    """The node's clock when it entered its state."""
    alarms: tuple[str, ...] = ()
    """What an operator must attend to although the node has not tripped, each with its remedy."""
    progress: float | None = None
    """While it is starting, how far its ramp is, from 0 to 1."""


class Excitation(msgspec.Struct, frozen=True):
    amplitude: Annotated[float, msgspec.Meta(gt=0)]
    duration: Annotated[float, msgspec.Meta(gt=0)]
    seed: int
    start: dict[str, float]
    """The same instant on each node's own clock."""


class Order(msgspec.Struct, frozen=True, omit_defaults=True):
    """An operator's order. It may be repeated; a node carries out each id once."""

    id: Annotated[str, msgspec.Meta(max_length=64)]
    action: Action
    targets: tuple[str, ...] | None = None
    """None addresses every node."""
    expires: dict[str, float] = {}
    """For `arm` and `reset`: when the order lapses, on each node's own clock."""
    design: str | None = None
    excitation: Excitation | None = None


class Reply(msgspec.Struct, frozen=True):
    id: str
    done: bool
    detail: str
    time: float
    """The node's clock."""


def decode_status(payload: bytes) -> Status | None:
    return _decode(payload, Status, MAX_STATUS_BYTES)


def decode_order(payload: bytes) -> Order | None:
    return _decode(payload, Order, MAX_ORDER_BYTES)


def decode_reply(payload: bytes) -> Reply | None:
    return _decode(payload, Reply, MAX_STATUS_BYTES)


def _decode(payload: bytes, kind: type[T], max_bytes: int) -> T | None:
    if len(payload) > max_bytes:
        return None
    try:
        return msgspec.json.decode(payload, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return None
