"""Keeps a fault that comes and goes from flooding the log."""

import logging
from collections.abc import Callable
from time import monotonic

_BURST = 6
_INTERVAL = 5.0


class BoundedLog:
    """Logs one subject's messages: six at once, then the latest every five seconds, with a count.

    Call `flush` now and then, so that the log ends on the present state once the fault settles.
    """

    def __init__(self, logger: logging.Logger, now: Callable[[], float] = monotonic) -> None:
        self._logger, self._now = logger, now
        self._rested_at = -float("inf")
        """When a whole burst is allowed again. Each line puts that off by one interval."""
        self._latest = (logging.NOTSET, "")
        self._waiting = 0
        self._waiting_since = 0.0

    @property
    def holds_back(self) -> bool:
        """Whether a message waits for `flush`."""
        return self._waiting > 0

    def log(self, level: int, message: str) -> None:
        """Log the message now, or hold it back if too many came before it."""
        if not self._waiting:
            self._waiting_since = self._now()
        self._latest = (level, message)
        self._waiting += 1
        self.flush()

    def flush(self, *, force: bool = False) -> None:
        """Log the latest message that was held back, if its time has come or with `force`."""
        if not self._waiting:
            return
        now = self._now()
        if not force and self._rested_at - now > (_BURST - 1) * _INTERVAL:
            return
        level, message = self._latest
        if self._waiting > 1:
            span = now - self._waiting_since
            message += f" (the last of {self._waiting} such messages in {span:.1f} s)"
        self._rested_at, self._waiting = max(self._rested_at, now) + _INTERVAL, 0
        self._logger.log(level, "%s", message)
