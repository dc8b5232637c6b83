"""What a node keeps for its next start."""

import msgspec

from ...configs.designs.set_points import SetPoints
from ..core.safety.states import State


class SavedState(msgspec.Struct, frozen=True):
    """The content of a state file."""

    state: State = State.STANDBY
    reason: str = ""
    boot: str = ""
    """Which start of the machine stored it."""
    set_points: SetPoints = SetPoints()
    charge: float | None = None
    """The battery's, as counted."""
    given: tuple[str, float | None] = ("", None)
    """The seal and the battery's charge in the file that the node was started with. The
    set-points are dropped when the one changes, and the count when the other does."""
    overrun: float = 0.0
    """The part of the battery's capacity that has flowed the wrong way at a limit."""
