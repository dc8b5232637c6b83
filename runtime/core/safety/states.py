"""The node's safety states, and every transition between them. docs/safety.md draws them."""

from enum import Enum, StrEnum, auto


class State(StrEnum):
    """A node's state, as its status and its record spell it."""

    READ_ONLY = "read-only"
    STANDBY = "standby"
    STARTING = "starting"
    RUNNING = "running"
    LIMITED = "limited"
    HOLDING = "holding"
    STOPPED = "stopped"
    TRIPPED = "tripped"


class Trigger(Enum):
    """What causes a transition between states."""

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


# For code that runs at each tick: Python 3.11 finds these eight times sooner than `State.RUNNING`.
STARTING, RUNNING, LIMITED, HOLDING = State.STARTING, State.RUNNING, State.LIMITED, State.HOLDING

ENERGISED = frozenset({STARTING, RUNNING, LIMITED, HOLDING})
"""The only states in which a node writes commands."""

SHARING = ENERGISED - {STARTING}
"""The states after a start, between which a node may move at any tick."""

LATCHED = frozenset({State.STOPPED, State.TRIPPED})
"""States that keep the converter in its safe state, and outlast a restart."""

TRANSITIONS: dict[tuple[State, Trigger], State] = {
    (State.STANDBY, Trigger.ARM): State.STARTING,
    (State.STOPPED, Trigger.ARM): State.STARTING,
    (State.STARTING, Trigger.STARTED): State.RUNNING,
    (State.STARTING, Trigger.WITHDRAW): State.STANDBY,
    (State.RUNNING, Trigger.LIMIT): State.LIMITED,
    (State.LIMITED, Trigger.RELEASE): State.RUNNING,
    (State.RUNNING, Trigger.HOLD): State.HOLDING,
    (State.LIMITED, Trigger.HOLD): State.HOLDING,
    (State.HOLDING, Trigger.RESUME): State.RUNNING,
    **{(state, Trigger.REDESIGN): State.STARTING for state in ENERGISED},
    **{(state, Trigger.FAULT): State.TRIPPED for state in ENERGISED},
    **{(state, Trigger.STOP): State.STOPPED for state in (*ENERGISED, State.STANDBY)},
    **{(state, Trigger.RESET): State.STANDBY for state in LATCHED},
}
