"""The node's safety states, and every transition between them. docs/safety.md draws them."""

from enum import Enum, StrEnum, auto


class State(StrEnum):
    READ_ONLY = "read-only"
    STANDBY = "standby"
    STARTING = "starting"
    RUNNING = "running"
    LIMITED = "limited"
    HOLDING = "holding"
    STOPPED = "stopped"
    TRIPPED = "tripped"


class Event(Enum):
    ARM = auto()
    STARTED = auto()
    LIMIT = auto()
    RELEASE = auto()
    HOLD = auto()
    RESUME = auto()
    REDESIGN = auto()
    FAULT = auto()
    STOP = auto()
    RESET = auto()
    WITHDRAW = auto()


ENERGISED = frozenset({State.STARTING, State.RUNNING, State.LIMITED, State.HOLDING})
"""The only states in which a node writes commands."""

LATCHED = frozenset({State.STOPPED, State.TRIPPED})
"""States that keep the converter in its safe state, and outlast a restart."""

TRANSITIONS: dict[tuple[State, Event], State] = {
    (State.STANDBY, Event.ARM): State.STARTING,
    (State.STOPPED, Event.ARM): State.STARTING,
    (State.STARTING, Event.STARTED): State.RUNNING,
    (State.STARTING, Event.WITHDRAW): State.STANDBY,
    (State.RUNNING, Event.LIMIT): State.LIMITED,
    (State.LIMITED, Event.RELEASE): State.RUNNING,
    (State.RUNNING, Event.HOLD): State.HOLDING,
    (State.LIMITED, Event.HOLD): State.HOLDING,
    (State.HOLDING, Event.RESUME): State.RUNNING,
    **{(state, Event.REDESIGN): State.STARTING for state in ENERGISED},
    **{(state, Event.FAULT): State.TRIPPED for state in ENERGISED},
    **{(state, Event.STOP): State.STOPPED for state in (*ENERGISED, State.STANDBY)},
    **{(state, Event.RESET): State.STANDBY for state in LATCHED},
}
