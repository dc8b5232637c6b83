"""What an operator must attend to although a node has not tripped. `wording.py` says it in words.

A node has at most one alarm of each code.
"""

from typing import ClassVar, Literal

import msgspec


class Alarm(msgspec.Struct, frozen=True):
    """Base of all alarms."""

    code: ClassVar[str]


class NotKnownOff(Alarm, frozen=True):
    """A stop failed or, without a `failure`, could not be read back."""

    code = "output"
    failure: str = ""


class Uncontrolled(Alarm, frozen=True):
    """The converter of a node in standby is on."""

    code = "output"
    evidence: Literal["read", "inferred", "left on"]


class Twin(Alarm, frozen=True):
    """Another node speaks for this generator."""

    code = "twin"
    same_converter: bool | None


class Denied(Alarm, frozen=True):
    """The broker refuses a subscription or, without a `refusal`, a second connection."""

    code = "subscription"
    channel: Literal["orders", "outputs"]
    refusal: str = ""


class Unguarded(Alarm, frozen=True):
    """These neighbours are silent, and their converters have no watchdog."""

    code = "unguarded"
    names: tuple[str, ...]


class Unheard(Alarm, frozen=True):
    """These neighbours' messages are of no use, or else no neighbour's come at all."""

    code = "no neighbour"
    names: tuple[str, ...]
    cause: Literal["silent", "late", "other design"]
    usable_delay: float
    """The seconds that a message may take, each way."""


class NotRestoring(Alarm, frozen=True):
    """The mean voltage has long been left alone, because of nodes that are not heard."""

    code = "restoration"
    why: str


class Island(Alarm, frozen=True):
    """The currents of these neighbours don't answer this node's voltage."""

    code = "island"
    names: tuple[str, ...]


class VoltagesDiffer(Alarm, frozen=True):
    """A neighbour was ordered to keep another mean voltage than this node."""

    code = "set voltage"
    own: float
    name: str
    theirs: float


class Oscillating(Alarm, frozen=True):
    """The loop oscillates by itself, and the node has gone this far to end it."""

    code = "oscillation"
    stage: Literal["backed off", "holding", "last chance", "failed"]
    period: float
    gain: float


class Frozen(Alarm, frozen=True):
    """A reading ignores a move of the command."""

    code = "frozen"
    quantities: str


class SharesApart(Alarm, frozen=True):
    """The node's share has stayed on one side of its neighbours'."""

    code = "shares apart"
    seconds: float


class AtVoltageLimit(Alarm, frozen=True):
    """The bus rests at or beyond a voltage limit."""

    code = "voltage limit"
    volts: float
    gives_way: Literal["limit", "sharing", "mean voltage"]
    cause: Literal["cannot sink", "outage", "set-points", "load", "infeed"]


class Overloaded(Alarm, frozen=True):
    """The current rests above the rating."""

    code = "above rating"
    rated_current: float
    giving: bool


class BatteryAtLimit(Alarm, frozen=True):
    """Current goes on flowing past this limit. None: the charge is not known."""

    code = "battery"
    limit: Literal["min_charge", "max_charge"] | None
