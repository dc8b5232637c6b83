"""What a node may do to its converter: its state, and the orders, trips and holds that move it."""

import math
from typing import Literal

from ....configs.hardware.signals import Reading, Setting
from ....protocol.alarms import Alarm, Twin
from ..plan import Plan
from ..values import Write
from .guards import Protection, TimingWatch
from .safe_state import SafeState
from .states import (
    ENERGISED,
    HOLDING,
    LATCHED,
    RUNNING,
    STARTING,
    TRANSITIONS,
    State,
    Trigger,
)

_RELEASE_TICKS = 5  # clear of every limit for this long before rejoining the consensus
_IDLE = LATCHED | {State.STANDBY}
_LATE = "ticks are missed or slower than the period that the design was verified for"
_NO_EFFECT = "commands are not getting through to the device"
_RIVAL = "another node is in command of this generator"
_LAPSED = "the order to start lapsed before the device had switched on"

Resume = Literal["no", "if live", "only if live"]


class Interlock:
    """The state machine of `states.py`, with the evidence that drives it."""

    def __init__(
        self, plan: Plan, state: State = State.STANDBY, reason: str = "", left_on: bool = False
    ) -> None:
        """`left_on`: an earlier run ended without switching the converter off."""
        self.state, self.reason = state, reason
        self.timing = TimingWatch()
        self.reading: Reading | None = None
        """This tick's, if it came and is plausible."""
        self.resume: Resume = "no"
        self.begun = False
        """Whether a start has found where the converter stands. A trip leaves this as it is."""
        self.switched_on = False
        """Whether the device has taken the writes that switch it on, since the last arm."""
        self.written = True
        """Whether the device took the last command."""
        self.rival: Twin | None = None
        """Set while another node is in command of this generator."""
        self._safe_state = SafeState(plan.limits, left_on)
        if state in LATCHED:
            self._safe_state.require()
        self._protection = Protection(plan.limits, plan.grid.control.period)
        self._protection.allow_for(plan.timing)
        self._reads_carry_commands = plan.reads_carry_commands
        self._arm_lapses = math.inf
        self._has_written = self._command_lost = False
        self._ticks_clear = 0

    @property
    def unsafe(self) -> bool:
        """Whether the safe state is due, and no stop has gone through since."""
        return self._safe_state.due

    @property
    def stop_verified(self) -> bool:
        """Whether the last stop that went through read the output back as off."""
        return self._safe_state.verified

    @property
    def commanding(self) -> bool:
        """Whether the node is energised, and has tried a write since it was armed."""
        return self._has_written and self.state in ENERGISED

    @property
    def takes_commands(self) -> bool:
        """Whether the converter is on, and has taken the last command."""
        on = self.switched_on and self.reading is not None and self.reading.enabled is not False
        return on and self.written and self.begun

    @property
    def needs_setting(self) -> bool:
        """Whether the node must read what the converter is set to."""
        if self.state in _IDLE:
            return self._safe_state.needs_setting
        return not self.begun and self.state is STARTING and self.reading is not None

    @property
    def full_reason(self) -> str:
        """The reason, which for a latched node also says if its output is not known to be off."""
        remark = self._safe_state.remark() if self.state in LATCHED else ""
        return "; ".join(filter(None, (self.reason, remark)))

    @property
    def alarm(self) -> Alarm | None:
        """Set if the output may be on with nobody in control."""
        if self.state not in _IDLE or (self.rival and self.state is State.STANDBY):
            return None
        return self._safe_state.alarm(self.state in LATCHED)

    def fire(self, event: Trigger, reason: str = "") -> bool:
        """Take the transition for `event`, if the present state has one."""
        state = TRANSITIONS.get((self.state, event))
        if state is None:
            return False
        self.state, self.reason = state, reason
        if state in (State.STANDBY, STARTING, State.STOPPED):
            self.begun = False
        if state in LATCHED:
            self._safe_state.require()
        return True

    def arm(self, resume: Resume = "no", until: float = math.inf) -> bool:
        """Begin to start. False if the present state has no use for it.

        To resume is to keep a live converter where an earlier run left it. The arm lapses if it
        has not switched the converter on by the time `until`.
        """
        if not self.fire(Trigger.ARM, "waiting for the device"):
            self._arm_lapses = max(self._arm_lapses, until)
            return False
        self.resume, self.written, self._arm_lapses = resume, True, until
        self.switched_on = self._has_written = False
        self._safe_state.release()
        self._protection.clear()
        return True

    def obey(
        self, order: Literal["arm", "stop", "reset"], until: float = math.inf, reason: str = ""
    ) -> bool:
        """Take an operator's order. False if the present state has no use for it."""
        if order == "stop":
            # Written again even if latched: somebody may have switched the output back on.
            if self.state in LATCHED:
                self._safe_state.require()
            return self.fire(Trigger.STOP, reason or "stopped by an operator")
        return self.arm(until=until) if order == "arm" else self.fire(Trigger.RESET, "not armed")

    def use(self, plan: Plan, restart: bool) -> None:
        """Change to another design. With `restart`, a live converter is taken over anew."""
        self._protection.allow_for(plan.timing)
        resume = self.resume if self.state is STARTING else "if live"
        if restart and self.fire(Trigger.REDESIGN, "changing design"):
            self.resume = resume

    def may_switch_on(self, now: float) -> bool:
        """Whether an arm is in force that has yet to switch on. One that is overdue lapses here."""
        if self.switched_on or self.state is not STARTING:
            return False
        if now > self._arm_lapses:
            self.fire(Trigger.STOP, _LAPSED)
        return self.state is STARTING

    def observe(self, now: float, reading: Reading | None, hold_reason: str) -> None:
        """Trip, hold or resume on this tick's measurement; None if the device gave none."""
        written = self.written and not self._command_lost
        nothing_amiss = self.state is RUNNING and written and not (hold_reason or self.timing.late)
        if nothing_amiss and reading and self._protection.is_sound(reading):
            self.reading = reading
            return
        # A node that was armed before its device came up waits for it.
        waiting = not self.switched_on and self.may_switch_on(now) and not (reading or self.begun)
        if self.state in ENERGISED and not waiting:
            starting = self.state is STARTING
            # Until the first write, an output that is off is no fault.
            judged = reading if self._has_written else reading and reading._replace(enabled=None)
            if fault := self._protection.check(now, judged, written=written, starting=starting):
                self.fire(Trigger.FAULT, fault)
            elif not starting:
                self._hold_or_resume(hold_reason)
        elif self.state in LATCHED and reading is not None and reading.enabled:
            self._safe_state.require()
        # With function 23 a failed read takes the last write with it.
        self._command_lost = reading is None and self._reads_carry_commands
        self.reading = reading if reading and self._protection.plausible(reading) else None
        if self.state not in ENERGISED:
            self._safe_state.observe(now, reading)

    def note_setting(self, setting: Setting | None) -> bool:
        """Learn what the converter is set to; None if it didn't tell. True if a start needs it."""
        if not self.needs_setting:
            return False
        if self.state in _IDLE:
            self._safe_state.note_setting(setting, self.state in LATCHED)
            return False
        self.written = setting is not None
        return True

    def note_begun(self, remark: str) -> None:
        """The start has found where the converter stands, and has this to say."""
        self.begun, self.reason = True, remark

    def note_limit(self, limit: str) -> None:
        """Learn which limit the converter is at in this tick; empty for none."""
        self._ticks_clear = 0 if limit else self._ticks_clear + 1
        if limit:
            self.fire(Trigger.LIMIT, limit)
        elif self._ticks_clear >= _RELEASE_TICKS:
            self.fire(Trigger.RELEASE)

    def note_rival(self, rival: Twin | None) -> None:
        """Learn whether another node is in command of this generator.

        A start that has written nothing gives way to it. Otherwise both have, and this one trips.
        """
        self.rival = rival
        if rival and (self._has_written or not self.fire(Trigger.WITHDRAW, _RIVAL)):
            self.fire(Trigger.FAULT, _RIVAL)

    def note_failure(self, error: str, refused: bool) -> None:
        """Learn why a request failed, and whether it was the device that refused it."""
        self._protection.note_failure(error, refused)

    def note_attempt(self) -> None:
        """A command is about to be written, and may act even if no answer comes."""
        self._has_written = True

    def confirm(self, write: Write, done: bool, verified: bool) -> None:
        """Learn whether the device took a write, and whether a stop was read back as off."""
        if write.kind == "stop":
            self._safe_state.note_stop(done, verified, self._protection.failure)
        else:
            self.written = done
            self.switched_on |= done and write.kind == "start"

    def _hold_or_resume(self, reason: str) -> None:
        if self._protection.commands_fail:
            reason = _NO_EFFECT
        elif self.timing.late:
            reason = _LATE
        if not reason:
            if self.state is HOLDING:
                self.fire(Trigger.RESUME)
        elif not self.fire(Trigger.HOLD, reason):
            self.reason = reason
