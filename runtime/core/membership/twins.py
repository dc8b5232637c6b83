"""Notices another node that speaks for the same generator. Pure.

A node listens to its own output topic. While it hears another session there, it adds a cue to
its messages: which converter it has, and whether it commands it. An older node gives none, and
is judged by its design and its role.
"""

import math
import zlib

from ....protocol.alarms import Twin
from ....protocol.messages import Broadcast, Identity, Role, TwinCue

_LISTEN = 0.5  # seconds before a node that was started armed may switch on
_LISTEN_TICKS = 4  # the least: a message out, and the other node's cues back
_LATE_MESSAGES = 1.0  # seconds beyond `max_age` for which an earlier run's may still arrive


class TwinWatch:
    """Follows the messages of other sessions on a node's own output topic."""

    def __init__(self, identity: Identity, period: float, max_age: float) -> None:
        self._converter = float(zlib.crc32(f"{identity.voltage} {identity.device}".encode()))
        self._listen = max(_LISTEN, _LISTEN_TICKS * period)
        self._patience = _LATE_MESSAGES + max_age
        self._first = self._heard = self._commanded = self._listen_until = -math.inf
        self._alarm: Twin | None = None
        self.ever_heard = False
        """Until then there is no rival, no alarm and no cue, which spares a tick the questions."""

    def hear(self, now: float, message: Broadcast, same_design: bool) -> None:
        """Take in a message that another session published."""
        if not self._is_present(now):
            self._first, self._alarm = now, None
        self._heard, self.ever_heard = now, True
        if cue := message.cues.twin:
            same = cue.converter == self._converter
            self._alarm = Twin(same)
            # Nodes with one design would take the other bench's messages for their neighbours'.
            commands = (same or same_design) and cue.commanding
        elif now - self._first > self._patience:
            self._alarm = Twin(None)
            commands = same_design and message.role == Role.SHARING
        else:
            # It may be a message that this node's last run left on its way.
            if self.is_listening(now):
                self._listen_until = now + self._listen
            return
        if commands:
            self._commanded = now

    def listen(self, now: float) -> None:
        """Begin the wait in which a node that is already there makes itself known."""
        self._listen_until = now + self._listen

    def is_listening(self, now: float) -> bool:
        """Whether that wait still lasts."""
        return now < self._listen_until

    def has_rival(self, now: float) -> bool:
        """Whether another node has lately commanded this node's converter, or run its design."""
        return now - self._commanded <= self._patience

    def alarm(self, now: float) -> Twin | None:
        """What to tell the operator, while another node is heard."""
        return self._alarm if self._is_present(now) else None

    def cue(self, now: float, commanding: bool) -> TwinCue | None:
        """What to tell the other node, if there is one."""
        return TwinCue(self._converter, commanding) if self._is_present(now) else None

    def _is_present(self, now: float) -> bool:
        return now - self._heard <= self._patience
