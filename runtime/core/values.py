"""What the stages of a tick return. The controller hands each value to the stages that need it."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Literal, NamedTuple

from msgspec import Struct

from ...configs.designs.weights import Weights
from ...configs.hardware.signals import LocalLoop
from ...configs.microgrid.grid import Grid
from ...protocol.alarms import Alarm
from ...protocol.messages import Cues, Output, Reports


class LinkWeights(NamedTuple):
    """One link's gains, in the units of the design's `share_weights` and `consensus_weights`."""

    share: float
    consensus: float


Links = Mapping[str, LinkWeights]


class Knowledge(Enum):
    """How well a node knows which others are lost."""

    SETTLED = auto()
    ALL_BACK = auto()
    """The last of them has only just returned."""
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
    only_an_echo: bool = False
    """The one output is a relay's, so passing it on would say nothing."""


class References(NamedTuple):
    """Dispatch's result."""

    voltage: float | None = None
    """What to restore to, on the ramp to a set voltage; None for the designed voltage."""
    room: Weights = Weights(1.0, 1.0)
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


class Write(Struct, frozen=True, gc=False):
    """The arbiter's result: switch on with a command, a command in volts, or a stop."""

    kind: Literal["start", "command", "stop"]
    command: float = 0.0
    local_loop: LocalLoop | None = None
