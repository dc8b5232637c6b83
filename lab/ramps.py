"""Follows the nodes' ramps after an order to start."""

import asyncio
from collections.abc import Callable, Sequence

from ..configs.microgrid.grid import Grid
from ..protocol.messages import Status
from ..runtime.core.safety.states import ENERGISED, State
from .conversation import Conversation, Outcome, Outcomes

_LOOK_EVERY = 0.1
_SILENCE = 3.0  # seconds beyond two periods
_STANDSTILL = 15.0  # seconds beyond the longest ramp, for readings to follow it
_LONGEST_RAMP = 12  # times `soft_start`: a node that starts a dead grid alone takes ten


class Ramps:
    """Give `hear` each status. Time is counted in looks, so a stalled command blames no node."""

    def __init__(self, grid: Grid, conversation: Conversation) -> None:
        self._grid, self._conversation = grid, conversation
        self._latest: dict[str, Status] = {}
        self._looks = 0
        self._heard_at: dict[str, int] = {}

    def hear(self, name: str, status: Status) -> None:
        """Take in a status."""
        self._latest[name], self._heard_at[name] = status, self._looks

    async def follow(self, names: Sequence[str], show: Callable[[str], None]) -> Outcomes:
        """Wait until none of these confirmed nodes is starting, and return how each ended up."""
        outcomes: Outcomes = {}
        while waiting := [name for name in names if name not in outcomes]:
            await asyncio.sleep(_LOOK_EVERY)
            self._looks += 1
            outcomes |= {name: outcome for name in waiting if (outcome := self._judge(name))}
            if len(outcomes) < len(names):
                show(", ".join(f"{name} {self._progress(name)}" for name in names))
        return {name: outcomes[name] for name in names}

    def _status(self, name: str) -> Status | None:
        """The latest, unless it is from before the order."""
        status = self._latest.get(name)
        return status if status and status.time >= self._conversation.answer_time(name) else None

    def _progress(self, name: str) -> str:
        status = self._status(name)
        if status and status.state != State.STARTING:
            return _printable(status.state)
        return "starting" if not status or status.progress is None else f"{status.progress:.0%}"

    def _judge(self, name: str) -> Outcome | None:
        status, grid = self._status(name), self._grid
        look = _LOOK_EVERY * self._conversation.peers[name].reply.clock_rate
        if status and status.state != State.STARTING:
            ok, state = status.state in ENERGISED, _printable(status.state)
            return Outcome(ok, state if ok else state.upper(), status.reason)
        silence = self._looks - self._heard_at.get(name, 0)
        if silence > _SILENCE / _LOOK_EVERY + 2 * grid.control.period / look:
            if name not in self._latest:
                return Outcome(True, "switched on", "no status arrives to show its ramp")
            return Outcome(False, "SILENT", "it was switched on, and then its status ceased")
        slew = grid.limits_of(grid.generator(name)).slew
        longest = _LONGEST_RAMP * grid.soft_start + grid.rating.voltage / slew + _STANDSTILL
        if self._looks * look > longest:
            return Outcome(False, "STILL STARTING", f"after {longest:.0f} s, and it is switched on")
        return None


def _printable(state: str) -> str:
    return "".join(filter(str.isprintable, state[:20]))
