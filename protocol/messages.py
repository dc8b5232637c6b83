"""What nodes and operators tell each other, as typed values. `wire.py` turns them into bytes."""

from enum import IntEnum
from typing import Annotated, Literal, NamedTuple

import msgspec

from ..configs.designs.set_points import SetPoints
from ..configs.experiments.run_folder import Sample
from ..configs.microgrid.devices import connections
from ..configs.microgrid.grid import Grid

ORDER_VERSION = 2
MAX_STATUS_SAMPLES = 200
MAX_VECTOR = 8
"""The most numbers in a law's `vector`."""
MOST_REPORTS = 16
"""A message reports no more outages, whatever the size of the grid."""

Action = Literal[
    "ping", "arm", "stop", "reset", "apply", "excite", "prepare", "commit", "revert", "set"
]
Evidence = Literal["read back", "sent", "other bench"]


class Output(NamedTuple):
    """What a node tells its neighbours each tick."""

    voltage: float
    current: float
    share: float
    """Current as a fraction of the rated one, and at rest of the generator's weight too."""
    consensus: float
    """The law's one shared state: θ in the designed law."""

    @property
    def vector(self) -> tuple[float, ...]:
        """A neighbour's `ControlLaw.vector`; empty from one that sends none, or only relays."""
        return ()


class _OutputWithVector(Output):
    """The vector is no field, so that laws may go on unpacking an output into four numbers."""

    numbers: tuple[float, ...] = ()

    @property
    def vector(self) -> tuple[float, ...]:
        return self.numbers


def with_vector(output: Output, vector: tuple[float, ...]) -> Output:
    """The output, with a law's own numbers beside it."""
    extended = _OutputWithVector(*output)
    extended.numbers = vector
    return extended


class Role(IntEnum):
    """What neighbours should do with a node's share and consensus value."""

    ABSENT = 0
    SHARING = 1
    RELAY = 2
    """The node is out of the consensus, and passes on the mean of its neighbours."""


class OutageKind(IntEnum):
    """What is known of an outage. Where there are too many, the earlier kinds are passed on."""

    UNNAMED = 0
    """Some converter is off, or some node has no use of a neighbour."""
    TOO_MANY = 1
    """More nodes are silent than can be linked round or reported."""
    SILENT = 2
    SHUT_DOWN = 3
    """The node said that its converter was off before it fell silent."""


class Outage(NamedTuple):
    """One report. `place` is the generator's among the grid's, for the kinds that name one."""

    kind: int
    place: int = 0


Reports = tuple[tuple[Outage, int], ...]
"""Outages, each with the number of links that it is still to be passed over."""


class TrialCue(NamedTuple):
    """All nodes hold their commands, to see whether a swing ends."""

    left: float
    """Seconds. 0 calls the trial off."""
    size: float = 0.0
    gain: float = 0.0
    half_period: float = 0.0


class TwinCue(NamedTuple):
    """For another node that speaks for the same generator."""

    converter: float
    """A checksum of the converter's address and the rated voltage."""
    commanding: bool


class Cues(msgspec.Struct, frozen=True, gc=False):
    """What nodes tell each other only while they do something together."""

    ramping: float | None = None
    """The node is starting, and knows that all nodes within this many links are too."""
    trial: TrialCue | None = None
    outages: Reports = ()
    twin: TwinCue | None = None
    goodbye: bool = False
    """The node ends, with its converter off."""
    relayed: tuple[float, float] | None = None
    """From a relay: its neighbours' mean voltage, and their mean current in their ratings."""
    set_voltage: float | None = None
    """The mean voltage that the node was ordered to keep. It is repeated now and then."""


NO_CUES = Cues()


class Broadcast(msgspec.Struct, frozen=True, gc=False):
    """One node's message of one tick."""

    role: int
    design: bytes
    session: int
    """Drawn at random when the node starts."""
    stamp: float
    """The sender's clock when it began to measure."""
    output: Output
    echoes: dict[int, float]
    """For each neighbour's session, a bound on how far the sender's clock is ahead of it."""
    cues: Cues = NO_CUES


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
