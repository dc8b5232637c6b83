"""A node's log: each change of state and of alarms, at a bounded rate."""

import logging
from collections.abc import Callable, Iterable

from ...drivers.bounded_log import BoundedLog
from ...protocol.alarms import Alarm
from ...protocol.wording import in_words
from ..core.safety.states import SHARING, State

_log = logging.getLogger(__name__)


class Journal:
    """It is told of changes only."""

    def __init__(self, name: str, now: Callable[[], float]) -> None:
        self._name, self._now = name, now
        self._state: State | None = None
        self._alarms: dict[str, Alarm] = {}
        self._logs: dict[str, BoundedLog] = {}

    def note_state(self, state: State, reason: str, law_error: Exception | None) -> None:
        """Only the states that may change at every tick are bounded."""
        level = logging.WARNING if state in (State.TRIPPED, State.HOLDING) else logging.INFO
        line = f"{self._name}: {state}{reason and f' ({reason})'}"
        if state in SHARING and self._state in SHARING:
            self._log_for("state").log(level, line)
        else:
            self._log_for("state").flush(force=True)
            _log.log(level, "%s", line)
        self._state = state
        if law_error:
            _log.error("%s: the control law failed here", self._name, exc_info=law_error)

    def note_alarms(self, alarms: Iterable[Alarm]) -> None:
        """Log those that have come or gone."""
        before, self._alarms = self._alarms, {alarm.code: alarm for alarm in alarms}
        for code in before | self._alarms:
            log, alarm = self._log_for(code), self._alarms.get(code)
            if alarm is None:
                log.log(logging.INFO, f"{self._name}: the alarm {code!r} is over")
            elif alarm != before.get(code):
                log.log(logging.WARNING, f"{self._name}: alarm: {in_words(alarm)}")

    def note_failed_write(self, kind: str, error: Exception) -> None:
        """The device did not take a write of this kind."""
        self._log_for("write").log(logging.WARNING, f"the {kind} was not taken: {error}")

    def flush(self, last: bool) -> None:
        """Say how many lines were held back, once it is time or if this is the `last` chance."""
        for log in self._logs.values():
            log.flush(force=last)

    def _log_for(self, subject: str) -> BoundedLog:
        if subject not in self._logs:
            self._logs[subject] = BoundedLog(_log, self._now)
        return self._logs[subject]
