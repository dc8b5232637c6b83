"""MQTT topics and payloads. docs/protocol.md describes them for other implementations."""

import functools
import math
import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec

from ..configs.designs.set_points import SetPoints
from ..configs.experiments.run_folder import Sample
from ..configs.microgrid.devices import connections
from ..configs.microgrid.grid import Grid
from ..configs.parsing.files import slug

VERSION = 1
ORDER_VERSION = 2
MAX_ORDER_BYTES = 2 << 20
MAX_STATUS_BYTES = 64 << 10
MAX_STATUS_SAMPLES = 200

_HEAD = struct.Struct("<BB8sId4d")
_ECHO = struct.Struct("<Id")
_MAX_ECHOES = 246

Channel = Literal["output", "status", "reply"]
Action = Literal[
    "ping", "arm", "stop", "reset", "apply", "excite", "prepare", "commit", "revert", "set"
]
Evidence = Literal["read back", "sent", "other bench"]
T = TypeVar("T")


def topic(grid: str, channel: Channel, generator: str | None) -> str:
    """What `generator` publishes on; with None, the filter for every generator."""
    return f"gridloop/{slug(grid)}/{channel}/{'+' if generator is None else slug(generator)}"


def order_topic(grid: str) -> str:
    """The one topic on which all of a grid's nodes take orders."""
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
    """The binary payload of a node's output."""
    role, design, session, stamp, values, echoes = message
    payload = _HEAD.pack(VERSION, role, design, session, stamp, *values)
    for echo in echoes:
        payload += _ECHO.pack(*echo)
    return payload


def decode_broadcast(payload: bytes) -> Broadcast | None:
    """None for anything but a well-formed message of finite numbers."""
    if (fields := unpack_broadcast(payload)) is None:
        return None
    echoes = list(zip(fields[9::2], fields[10::2], strict=True))
    return Broadcast(fields[1], fields[2], fields[3], fields[4], fields[5:9], echoes)


def unpack_broadcast(payload: bytes) -> tuple[Any, ...] | None:
    """As `decode_broadcast`, for a tick: the nine fields of the head, then the echoes, unpaired."""
    if (layout := _layout(len(payload))) is None:
        return None
    fields = layout.unpack(payload)
    sound = fields[0] == VERSION and fields[1] <= 2 and math.isfinite(sum(fields[4:9]))
    return fields if sound else None


@functools.lru_cache(maxsize=32)
def _layout(size: int) -> struct.Struct | None:
    count, rest = divmod(size - _HEAD.size, _ECHO.size)
    if rest or not 0 <= count <= _MAX_ECHOES:
        return None
    return struct.Struct(_HEAD.format + count * _ECHO.format.lstrip("<"))


class Identity(msgspec.Struct, frozen=True, omit_defaults=True):
    """What tells a node from one of the same name on another bench. No `apply` changes it."""

    voltage: float
    """The grid's rated voltage."""
    device: Annotated[str, msgspec.Meta(max_length=1100)]
    """The address of the converter that it commands."""
    host: Annotated[str, msgspec.Meta(max_length=255)] = ""
    started: float = 0.0
    """A running node adds these two: its machine's name, and its clock when it started."""

    def same_bench(self, other: "Identity") -> bool:
        """Whether both name the same converter at the same rated voltage."""
        return (self.voltage, self.device) == (other.voltage, other.device)

    def __str__(self) -> str:
        text = f"{self.voltage:g} V, device {self.device}{self.host and f', on {self.host}'}"
        return "".join(filter(str.isprintable, text))


def identify(grid: Grid, name: str) -> Identity:
    """The identity that a node for `name` has if it was started from this grid."""
    device = connections(grid, name)[0]
    endpoint = device.endpoint
    host = "127.0.0.1" if endpoint.host.lower() in ("localhost", "::1") else endpoint.host.lower()
    address = f"{msgspec.structs.replace(endpoint, host=host).bus} unit {device.unit}"
    offset = f" offset {endpoint.address_offset}" if endpoint.address_offset else ""
    return Identity(grid.rating.voltage, address + offset)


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
    identity: Identity | None = None
    """None from an older node."""
    set_points: SetPoints = SetPoints()
    """As ordered with `set`."""
    weight: float = 1.0
    """The weight in effect. It follows the ramp, a battery's charge, and the current's rating."""
    charge: float | None = None
    """The battery's, from 0 to 1."""
    lost: tuple[str, ...] = ()
    """The nodes that it knows to be silent, anywhere in the grid."""
    bypassed: tuple[str, ...] = ()
    """The nodes that it links round. The others in `links` are the ones that it shares with."""
    healing: str = ""
    """What it concludes about the lost nodes' converters, and does about the mean voltage."""


class Excitation(msgspec.Struct, frozen=True):
    """A random binary signal: `amplitude` in volts either way, for `duration` seconds."""

    amplitude: Annotated[float, msgspec.Meta(gt=0)]
    duration: Annotated[float, msgspec.Meta(gt=0)]
    seed: int
    start: dict[str, float]
    """The same instant on each node's own clock."""
    hold: Annotated[float, msgspec.Meta(ge=0, le=3600)] = 0.0
    """Seconds for which each random level is held; at least a tick."""


class Order(msgspec.Struct, frozen=True, omit_defaults=True):
    """An operator's order. It may be repeated: each stop acts, and any other order acts once."""

    id: Annotated[str, msgspec.Meta(max_length=64)]
    action: Action
    targets: tuple[str, ...] | None = None
    """None addresses every node."""
    expires: dict[str, float] = {}
    """When the order lapses, on each node's own clock. `arm` and `reset` must have it."""
    design: str | None = None
    excitation: Excitation | None = None
    version: int = 1
    """From 2 on, a sender states `issued` and `sessions`, or `bench` for a stop."""
    issued: dict[str, float] = {}
    """On each node's own clock, a time no later than when the operator gave the order."""
    sessions: dict[str, int] = {}
    """The very nodes that are meant, as their replies to a ping named them."""
    bench: dict[str, Identity] = {}
    """For a stop, which waits for no ping: whose nodes are meant. Empty, it is for all."""
    offer: Annotated[str, msgspec.Meta(max_length=64)] = ""
    """The id of the `prepare` that a `commit` or `revert` is about, or of the `excite` to end."""
    voltage: float | None = None
    weights: dict[str, float] = {}
    """These two are for a `set`: the mean voltage, and generators' weights by name."""
    lease: Annotated[float, msgspec.Meta(ge=0, le=3600)] = 0.0
    """For an arm or a ping: the node stops unless another such ping comes within these seconds."""


class Reply(msgspec.Struct, frozen=True, omit_defaults=True):
    """A node's answer. An older node gives only the first four fields."""

    id: str
    done: bool
    detail: str
    """The node's state if done, and otherwise why not."""
    time: float
    """The node's clock."""
    session: int | None = None
    identity: Identity | None = None
    evidence: Evidence | None = None
    """For a stop: the output was read back as off, or the stop was only sent to the device, or
    it was left alone because it names another bench."""
    clock_rate: float = 1.0
    """The node's seconds in a real one, which differs from 1 in a simulation in slow motion."""
    pending: bool = False
    """The node is still at it, so a repeat of the order may get another answer."""
    design: str = ""
    """The seal of the design that it runs."""
    obstacle: str = ""
    """For a ping: why a stop would not switch the converter off now."""
    leased: bool = False
    """The node stops by itself when its lease runs out."""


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
