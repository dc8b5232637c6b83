"""What a node that isn't commanding knows about its converter's output. Pure."""

import math

from ....configs.hardware.signals import Reading, Setting
from ....configs.microgrid.grid import Limits
from ....protocol.alarms import Alarm, NotKnownOff, Uncontrolled
from .start import is_live

_ASK_EVERY = 1.0  # seconds, where the output's state is not part of each reading


class SafeState:
    """The evidence that the output is off, or that it is on with nobody in control."""

    def __init__(self, limits: Limits, left_on: bool) -> None:
        """`left_on`: an earlier run ended without switching the converter off."""
        self.due = False
        """A stop must be written, and none has gone through since."""
        self.verified = False
        """The last stop that went through read the output back as off."""
        self._limits = limits
        self._failure = ""
        self._live = Uncontrolled("left on") if left_on else None
        self._ask_at = -math.inf
        self._now = 0.0
        self._heard: float | None = None
        self._reading: Reading | None = None

    def require(self) -> None:
        """Make a stop due. What was known of the output no longer counts."""
        self.due, self.verified = True, False

    def release(self) -> None:
        """The node is armed, and takes charge of the output."""
        self.due = self.verified = False
        self._failure, self._live = "", None

    def note_stop(self, done: bool, verified: bool, failure: str) -> None:
        """Learn how a stop went. One that an arm has overtaken says nothing."""
        if not self.due:
            return
        if done:
            self.due, self.verified, self._failure, self._live = False, verified, "", None
        else:
            self._failure = self._failure or failure or "the device did not take the stop"

    def observe(self, now: float, reading: Reading | None) -> None:
        """Take in a tick's reading; None if there was no good one."""
        self._now, self._reading = now, reading
        if reading is not None or self._heard is None:
            self._heard = now
        if reading is not None and reading.enabled is not None:
            self._live = Uncontrolled("read") if reading.enabled else None

    @property
    def needs_setting(self) -> bool:
        """Whether it is time to ask a device whose readings don't tell if it is on."""
        untold = self._reading is not None and self._reading.enabled is None
        return untold and not self.due and self._now >= self._ask_at

    def note_setting(self, setting: Setting | None, latched: bool) -> None:
        """Learn what the converter is set to; None if it didn't tell."""
        self._ask_at = self._now + _ASK_EVERY
        if setting is None or self._reading is None:
            return
        if latched:
            # A safe state that only lowers the set-point was never verified, and leaves it on.
            if setting.enabled and self.verified:
                self.require()
        else:
            live = is_live(self._reading, setting, self._limits)
            self._live = Uncontrolled("read" if setting.enabled else "inferred") if live else None

    def remark(self) -> str:
        """What "stopped" or "tripped" must be qualified with; empty if it is known to be off."""
        if self.due:
            return "not known to be off"
        if not self.verified:
            return "the stop was sent, not verified"
        silent = self._heard is not None and self._now - self._heard > self._limits.device_timeout
        return "it was off, but the device no longer answers" if silent else ""

    def alarm(self, latched: bool) -> Alarm | None:
        """The alarm for a node that is latched, or else in standby."""
        if self.due:
            return NotKnownOff(self._failure) if self._failure else None
        if latched:
            return None if self.verified else NotKnownOff()
        return self._live
