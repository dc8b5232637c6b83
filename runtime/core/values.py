"""What the stages of a tick return. The controller hands each value to the stages that need it."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Literal, NamedTuple

from msgspec import Struct

from ...configs.designs.weights import Weights
from ...configs.hardware.signals import LocalLoop
from ...configs.microgrid.grid import Grid
from ...protocol.alarms import Alarm
from ...protocol.messages import NO_CUES, Cues, Output, Reports


class LinkWeights(NamedTuple):
    """One link's gains, in the units of the design's `share_weights` and `consensus_weights`."""

    share: float
    consensus: float


Links = Mapping[str, LinkWeights]


class Knowledge(Enum):
    """How well a node knows which others are lost."""

    SETTLED = auto()
    ALL_BACK = auto()
    """The last of them has only just returned, or this node has only just come to hear all."""
    CHANGING = auto()
    ALONE = auto()
    TOO_MANY = auto()
    OLDER_NODE = auto()
    """Settled, but a neighbour passes on no losses, so there may be more."""


class Losses(Struct, frozen=True):
    """The generators that are out, anywhere in the grid."""

    reports: Reports = ()
    """What to pass on. There is one whenever any generator is out."""
    silent: frozenset[str] = frozenset()
    shut_down: frozenset[str] = frozenset()
    knowledge: Knowledge = Knowledge.SETTLED


NO_LOSSES = Losses()


def loss_patience(grid: Grid) -> float:
    """The seconds of silence after which a node counts as lost, and not just some of its messages.

    The least is twice what a new subscription may take.
    """
    return max(5 * grid.max_age, 0.5)


class View(Struct, frozen=True, gc=False):
    """Membership's result: the grid as this node sees it in one tick."""

    outputs: dict[str, Output]
    """Of the neighbours that are fresh, and that share or relay."""
    links: Links
    """Those in use, which lead round any lost node. A new object means that they changed."""
    cues: Mapping[str, Cues] = {}
    """Of the fresh neighbours that give any."""
    losses: Losses = NO_LOSSES
    roles: Mapping[str, int] = {}
    """Of the fresh neighbours that relay or are absent."""

    def voltage_at(self, name: str) -> float | None:
        """Of a neighbour in `outputs` or, from a relay, of the buses beyond it if it tells."""
        if name in self.roles:
            return (relayed := self.cues.get(name, NO_CUES).relayed) and relayed[0]
        return self.outputs[name].voltage

    def loading_at(self, name: str, ratings: Mapping[str, float]) -> float:
        """Likewise the current, in ratings. Of an older relay, only the share is known."""
        if name in self.roles:
            relayed = self.cues.get(name, NO_CUES).relayed
            return relayed[1] if relayed else self.outputs[name].share
        return self.outputs[name].current / ratings[name]


FULL_ROOM = Weights(1.0, 1.0)


class References(NamedTuple):
    """Dispatch's result."""

    voltage: float | None = None
    """What to restore to, on the ramp to a set voltage; None for the designed voltage."""
    room: Weights = FULL_ROOM
    """The part of its current that a battery has left to give, and to take."""


class Standing(NamedTuple):
    """What dispatch has to tell supervision."""

    as_designed: bool = True
    """Whether no operator has set a voltage or a weight."""
    charge_unknown: bool = False
    overrun: float = 0.0
    """What has flowed the wrong way at a battery's limit, as a fraction of what trips the node."""
    limit: Literal["min_charge", "max_charge"] = "min_charge"
    """The limit that its charge is nearer to."""


class Override(NamedTuple):
    """How a law departs from sharing in order to keep its bus within the voltage limits."""

    share_given_up: float = 0.0
    bias: float = 0.0
    """The volts that it adds to its own voltage error."""


class Findings(Struct, frozen=True):
    """Supervision's result."""

    alarms: tuple[Alarm, ...] = ()
    held_command: float | None = None
    """The volts to command in place of the law's, if any."""
    gain: float = 1.0
    """The part of its sharing gains with which the law is to go on after that."""
    hold_reason: str = ""
    trip_reason: str = ""


class Bounds(Struct, frozen=True, gc=False):
    """The currents to which a command may take its own converter, in rated currents."""

    lowest: float
    highest: float
    may_yield: tuple[float, float] = (0.0, 0.0)
    """How far the command may fall, and rise, to bring back a current that is out of bounds, while
    that doesn't answer. It is in the volts that should move the current by one rating."""
    relief: float = 0.15
    """How far inside the bounds a current must come, for that to count as an answer. Without
    that margin, two overloaded converters would take turns to drag their bus down."""
    rising: bool = False
    """Whether the whole bus is meant to rise, so that most of a step drives no current."""


class Write(Struct, frozen=True, gc=False):
    """The arbiter's result: switch on with a command, a command in volts, or a stop."""

    kind: Literal["start", "command", "stop"]
    command: float = 0.0
    local_loop: LocalLoop | None = None
