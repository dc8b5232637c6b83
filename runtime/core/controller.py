"""A node's decisions: it runs the control law within the limits, as the safety state allows.

Pure: readings and times come in, writes to make go out.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from ...configs.designs.set_points import SetPoints
from ...configs.hardware.signals import LocalLoop, Reading, Setting
from ...protocol.messages import Role
from .dispatch.excitation import Exciter
from .dispatch.references import Dispatch
from .laws.base import MAX_VECTOR, ControlLaw, Links, Output, can_relink
from .membership.neighbours import Cue, Cues
from .plan import Plan
from .safety.guards import Protection, TimingWatch
from .safety.safe_state import SafeState
from .safety.start import RollCall, SoftStart, TakeOver, has_arrived, is_live, present_output
from .safety.states import ENERGISED, LATCHED, TRANSITIONS, State, Trigger
from .supervision.watches import KEYS, Watches

_RELEASE_TICKS = 5  # clear of every limit for this long before rejoining the consensus
_NEAR_LIMIT = 0.99
_ARRIVAL = 5.0  # seconds that a reading may trail a long ramp, beyond the declared times
_SHARING = frozenset({State.RUNNING, State.LIMITED, State.HOLDING})
_IDLE = LATCHED | {State.STANDBY}
_NO_OUTPUT = Output(0.0, 0.0, 0.0, 0.0)
_LATE = "ticks are missed or slower than the period that the design was verified for"
_NO_EFFECT = "commands are not getting through to the device"
_RIVAL = "another node is in command of this generator"
_LAPSED = "the order to start lapsed before the device had switched on"

Resume = Literal["no", "if live", "only if live"]


class Write(NamedTuple):
    """What to send to the converter: switch on with a command, a command in volts, or a stop."""

    kind: Literal["start", "command", "stop"]
    command: float = 0.0
    local_loop: LocalLoop | None = None


class Controller:
    """Each tick, call `observe`, `begin` if `needs_setting`, `announce`, `decide` and `confirm`."""

    def __init__(
        self,
        plan: Plan,
        state: State = State.STANDBY,
        reason: str = "",
        left_on: bool = False,
        dispatch: Dispatch | None = None,
    ) -> None:
        """`left_on`: an earlier run ended without switching the converter off."""
        grid, generator = plan.grid, plan.grid.generator(plan.name)
        self.state, self.reason = state, reason
        self.dispatch = dispatch or Dispatch(plan, SetPoints(), None)
        self.timing = TimingWatch()
        self.exciter: Exciter | None = None
        self.law_error: Exception | None = None
        """What the law raised, until the node has logged it."""
        self.switched_on = False
        """Whether the device has taken the writes that switch it on, since the last arm."""
        self.rival = False
        """Whether another node is in command of this generator."""
        self.alarms: dict[str, str] = {}
        """What an operator must attend to, by a key for each cause."""
        self._limits = grid.limits_of(generator)
        self._safe_state = SafeState(self._limits, left_on)
        if state in LATCHED:
            self._safe_state.require()
        self._protection = Protection(self._limits, grid.control.period)
        self._reads_carry_commands = plan.reads_carry_commands
        self._max_step = self._limits.slew * grid.control.period
        self._rated_current = generator.rated_current
        self._current_limit = generator.supply.current_limit if generator.supply else math.inf
        self._start: SoftStart | TakeOver | None = None
        self._resume: Resume = "no"
        self._arm_lapses = math.inf
        self._arrival_due = math.inf
        self._loop_due = self._command_lost = self._law_paused = False
        self._gain = 1.0
        self._has_written = False
        self._written = self._aligned = True
        self._last = 0.0
        self._loop_of_last: LocalLoop | None = None
        """The converter's local loop that the last command is meant for."""
        self._ticks_clear = 0
        self._reading: Reading | None = None
        self._own = _NO_OUTPUT
        self._use(plan)

    @property
    def unsafe(self) -> bool:
        """Whether the safe state is due, and no stop has gone through since."""
        return self._safe_state.due

    @property
    def stop_verified(self) -> bool:
        """Whether the last stop that went through read the output back as off."""
        return self._safe_state.verified

    @property
    def progress(self) -> float | None:
        """How far the start is, from 0 to 1; None in any other state."""
        if self.state is not State.STARTING:
            return None
        return self._start.progress if self._start else 0.0

    @property
    def full_reason(self) -> str:
        """The reason, which for a latched node also says if its output is not known to be off."""
        remark = self._safe_state.remark() if self.state in LATCHED else ""
        return "; ".join(filter(None, (self.reason, remark)))

    def fire(self, event: Trigger, reason: str = "") -> bool:
        """Take the transition for `event`, if the present state has one."""
        state = TRANSITIONS.get((self.state, event))
        if state is None:
            return False
        self.state, self.reason, self.exciter = state, reason, None
        if state in LATCHED:
            self._safe_state.require()
            # What led to a trip stays on show until the reset.
            if state is State.STOPPED:
                self._clear_findings()
        elif event is Trigger.RESET:
            self._clear_findings()
        self._note_output()
        return True

    def arm(self, resume: Resume = "no", until: float = math.inf) -> bool:
        """Begin to start. False if the present state has no use for it.

        To resume is to keep a live converter where an earlier run left it. The arm lapses if it
        has not switched the converter on by the time `until`.
        """
        if not self.fire(Trigger.ARM, "waiting for the device"):
            self._arm_lapses = max(self._arm_lapses, until)
            return False
        self._start, self._resume, self._written = None, resume, True
        self._arm_lapses = until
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

    def may_switch_on(self, now: float) -> bool:
        """Whether an arm is in force that has yet to switch on. One that is overdue lapses here."""
        if self.switched_on or self.state is not State.STARTING:
            return False
        if now > self._arm_lapses:
            self.fire(Trigger.STOP, _LAPSED)
        return self.state is State.STARTING

    def note_rival(self, rival: bool) -> None:
        """Learn whether another node is in command of this generator.

        A start that has written nothing gives way to it. Otherwise both have, and this one trips.
        """
        self.rival = rival
        if rival and (self._has_written or not self.fire(Trigger.WITHDRAW, _RIVAL)):
            self.fire(Trigger.FAULT, _RIVAL)

    @property
    def commanding(self) -> bool:
        """Whether the node is energised, and has tried a write since it was armed."""
        return self._has_written and self.state in ENERGISED

    def replace_plan(self, plan: Plan) -> None:
        """Change to another design; a live converter is taken over where it stands.

        A running node goes on sharing if the design only adds generators. Nothing changes if this
        raises.
        """
        goes_on = self.state is State.RUNNING and plan.continues(self.plan)
        consensus = self._consensus
        self._use(plan)
        if goes_on:
            self._law.consensus = self._consensus = consensus
            self.dispatch.follow({plan.name: self._own})
            self._law_paused = True  # so that it goes on from the last command
            return
        resume = self._resume if self.state is State.STARTING else "if live"
        if self.fire(Trigger.REDESIGN, "changing design"):
            self._start, self._resume = None, resume

    @property
    def can_relink(self) -> bool:
        """Whether the law takes links round lost nodes."""
        return can_relink(self._law)

    def relink(self, links: Links, restore: bool) -> None:
        """Share over these links, and restore the mean voltage only if `restore`."""
        self._relinked = links, restore
        self._weights = self._watches.weights = {name: links[name].share for name in links}
        try:
            self._law.relink(links, restore)
        except Exception as error:  # as in `begin`
            self._law_failed(error)

    @property
    def needs_setting(self) -> bool:
        """Whether the node must read what the converter is set to, and pass it to `begin`."""
        if self.state in _IDLE:
            return self._safe_state.needs_setting
        return self._start is None and self.state is State.STARTING and self._reading is not None

    @property
    def has_reading(self) -> bool:
        """Whether this tick's reading came, and is plausible."""
        return self._reading is not None

    def begin(self, setting: Setting | None) -> None:
        """Start from what the converter is doing now; None if it didn't tell."""
        reading, plan, limits = self._reading, self.plan, self._limits
        if reading is None or not self.needs_setting:
            return
        if self.state in _IDLE:
            self._safe_state.note_setting(setting, self.state in LATCHED)
            self._note_output()
            return
        self._written = setting is not None
        if setting is None:
            return
        live = is_live(reading, setting, limits)
        if not live and self._resume == "only if live":
            self.fire(Trigger.STOP, "the converter was found off after a restart")
            return
        rated = plan.grid.rating.voltage
        output = min(present_output(reading, setting, self._resistance, rated), limits.command_max)
        loop = self._loop_of_last = self._local_loop
        matching = output - (loop.feedback(reading.voltage, reading.current) if loop else 0.0)
        try:
            self._take_law(plan, plan.new_law())
            if self._relinked:
                self.relink(*self._relinked)
            target = self._decide({})
            can_shift = type(self._law).shift is not ControlLaw.shift
            resumable = can_shift and limits.command_min <= matching <= limits.command_max
            if live and self._resume != "no" and resumable:
                self._law.shift(matching - target)
                self._start, self._last = TakeOver(), matching
            else:
                self._start = SoftStart(reading, output, target, plan.grid, plan.ramp_rates)
                self._last = output
        except Exception as error:  # a user's law must not take the safe state down with it
            self._law_failed(error)
            return
        self.reason, self._aligned, self._arrival_due = self._start.remark, False, math.inf

    def observe(self, now: float, reading: Reading | None) -> None:
        """Take in this tick's measurement; None if the device gave none."""
        # A node that was armed before its device came up waits for it.
        waiting = self.may_switch_on(now) and reading is None and self._start is None
        if self.state in ENERGISED and not waiting:
            starting = self.state is State.STARTING
            written = self._written and not self._command_lost
            # Until the first write, an output that is off is no fault.
            judged = reading if self._has_written else reading and reading._replace(enabled=None)
            if fault := self._protection.check(now, judged, written=written, starting=starting):
                self.fire(Trigger.FAULT, fault)
            elif not starting:
                self._hold_or_resume()
        elif self.state in LATCHED and reading is not None and reading.enabled:
            self._safe_state.require()
        # With function 23 a failed read takes the last write with it.
        self._command_lost = reading is None and self._reads_carry_commands
        if reading is None or not self._protection.plausible(reading):
            self._reading, self._loop_due = None, True
        else:
            self._reading = reading
            share = self.dispatch.share(now, reading, self._rated_current, self.state in _SHARING)
            self._own = Output(reading.voltage, reading.current, share, self._consensus)
        if self.state not in ENERGISED:
            self._safe_state.observe(now, reading)
            self._note_output()

    def note_failure(self, error: str, refused: bool) -> None:
        """Learn why a request failed, and whether it was the device that refused it."""
        self._protection.note_failure(error, refused)

    def exchange_cues(self, now: float, heard: Mapping[str, Cues]) -> Cues:
        """Take in the neighbours' cues, and return this node's."""
        if self.state in _SHARING:
            if heard:
                self._watches.oscillation.hear(now, heard.values())
            return self._watches.oscillation.cues(now)
        if self.state is State.STARTING and self._is_ramping:
            self._roll_call.hear(heard)
            return {Cue.RAMPING: self._roll_call.reach}
        self._roll_call.reach = 0.0
        return {}

    def announce(self, neighbours: dict[str, Output]) -> tuple[Role, Output]:
        """What to tell the neighbours.

        A converter that is off or at a limit holds no voltage, so its node passes on their own
        mean and they carry on without it. Any other that isn't sharing is absent: they must not
        restore the voltage against it.
        """
        state, reading = self.state, self._reading
        off = reading is not None and reading.enabled is False
        if state is State.RUNNING and reading and not off:
            return Role.SHARING, self._published
        yields = state in (*LATCHED, State.LIMITED) or (off and state is State.STANDBY)
        total = sum(self._weights[name] for name in neighbours)
        if not (yields and total):
            return Role.ABSENT, self._own
        weighted = [(self._weights[name] / total, other) for name, other in neighbours.items()]
        share = sum(weight * other.share for weight, other in weighted)
        consensus = sum(weight * other.consensus for weight, other in weighted)
        return Role.RELAY, Output(*self._resting_state, share, consensus)

    def decide(self, now: float, neighbours: dict[str, Output]) -> Write | None:
        """This tick's write, if there is one to make."""
        reading = self._reading
        if self.state in ENERGISED and self._start is not None and reading is not None:
            try:
                if self.state is State.STARTING:
                    write = self._soft_start(now, self._start, reading, neighbours)
                else:
                    command = self._run(now, reading, neighbours)
                    write = Write("command", command, self._local_loop if self._loop_due else None)
                self._consensus = _finite(self._law.consensus)
                self.vector = _short_vector(vector) if len(vector := self._law.vector) else ()
                if not self.unsafe:
                    self._has_written = True
                    return write
            except Exception as error:  # as in `begin`
                self._law_failed(error)
        return Write("stop") if self.unsafe else None

    def confirm(self, write: Write, done: bool, verified: bool = False) -> None:
        """Learn whether the device took a write, and whether a stop was read back as off."""
        if write.kind == "stop":
            self._safe_state.note_stop(done, verified, self._protection.failure)
            self._note_output()
            return
        self._written, self._loop_due = done, not done
        if done:
            self._last = write.command
            self.switched_on |= write.kind == "start"

    @property
    def _published(self) -> Output:
        """The own output, with the share that a node at a voltage limit passes on."""
        own, limit = self._own, self.dispatch.limit
        if limit and limit.share_offset:
            return own._replace(share=own.share + limit.share_offset)
        return own

    @property
    def _is_ramping(self) -> bool:
        """Whether the converter is on, and takes the commands of a start."""
        reading = self._reading
        on = self.switched_on and reading is not None and reading.enabled is not False
        return on and self._written and self._start is not None

    def _note_output(self) -> None:
        latched = self.state in LATCHED
        uncontrolled = self.state is State.STANDBY and not self.rival
        if alarm := (latched or uncontrolled) and self._safe_state.alarm(latched):
            self.alarms["output"] = alarm
        else:
            self.alarms.pop("output", None)

    def _clear_findings(self) -> None:
        for key in KEYS:
            self.alarms.pop(key, None)

    def _law_failed(self, error: Exception) -> None:
        self.law_error = error
        self.fire(Trigger.FAULT, f"control law failed: {error!r}")

    def _take_law(self, plan: Plan, law: ControlLaw) -> None:
        self.dispatch.use(plan, law)
        self._watches = Watches(plan, law, self.dispatch, self.alarms)
        self._law, self._gain, self._law_paused = law, 1.0, False
        self.vector: tuple[float, ...] = ()
        """The law's own numbers for its neighbours, as of its last decision."""

    def _use(self, plan: Plan) -> None:
        plan.survey()
        law, weights, loop = plan.new_law(), plan.link_weights, plan.local_loop
        self._take_law(plan, law)
        circuit = plan.grid.generator(plan.name).circuit
        self._resistance = circuit.resistance if circuit else 0.0
        self._protection.allow_for(plan.timing)
        self.plan, self._consensus, self._weights, self._local_loop = plan, 0.0, weights, loop
        self._relinked: tuple[Links, bool] | None = None
        self._roll_call = RollCall(weights, plan.diameter)
        # A relay reports no state error, so gains between generators get nothing from it.
        self._resting_state = plan.design.operating_point(plan.name) if plan.design else (0.0, 0.0)

    def _soft_start(
        self,
        now: float,
        start: SoftStart | TakeOver,
        reading: Reading,
        neighbours: dict[str, Output],
    ) -> Write:
        if self._is_ramping:
            start.advance(grid_is_up=bool(neighbours), together=self._roll_call.complete)
        wanted, loop = start.blend(self._decide({}), self._local_loop)
        self._follow(neighbours)
        command = self._within_limits(wanted)
        if start.done and abs(command - wanted) < self._max_step:
            if self._arrival_due == math.inf:
                timing = self.plan.timing
                self._arrival_due = now + _ARRIVAL + timing.refresh + 4 * timing.response_time
            rated = self.plan.grid.rating.voltage
            arrived = has_arrived(reading, (command, loop), self._resistance, rated)
            if arrived or not start.is_long or now >= self._arrival_due:
                self.fire(Trigger.STARTED)
        return Write("command" if self.switched_on else "start", command, loop)

    def _hold_or_resume(self) -> None:
        reason = _LATE if self.timing.late else self._watches.hold_reason
        if self._protection.commands_fail:
            reason = _NO_EFFECT
        if not reason:
            if self.state is State.HOLDING:
                self.fire(Trigger.RESUME)
        elif not self.fire(Trigger.HOLD, reason):
            self.reason = reason

    def _run(self, now: float, reading: Reading, neighbours: dict[str, Output]) -> float:
        if self._loop_of_last is not self._local_loop:
            self._change_loop(reading)
        watches, off = self._watches, reading.enabled is False
        at_limit = reading.limited or reading.current >= _NEAR_LIMIT * self._current_limit
        sharing_with = {} if self.state is State.HOLDING or at_limit else neighbours
        watches.observe(now, reading, self._published, sharing_with, self._last, at_limit or off)
        if watches.trip_reason:
            self.fire(Trigger.FAULT, watches.trip_reason)
        held = watches.held_command
        if held is not None or self.state is State.HOLDING or not self._written or off:
            self._follow(neighbours)
            self._law_paused |= held is not None
            return self._last if held is None else self._within_limits(held)
        if self._law_paused:
            self._resume_law(watches.oscillation.gain)
        if not self._aligned:
            self._follow(neighbours)
        wanted = self._decide(neighbours)
        if neighbours:
            self.dispatch.advance()
        if self.exciter is not None:
            wanted += self.exciter.offset(now)
        command = self._within_limits(wanted)
        limit = ""
        if at_limit:
            limit = "at its current limit"
            # It may still back off, or it could never leave the limit by sharing.
            command = min(command, self._last) if reading.current > 0 else max(command, self._last)
        elif not self._limits.command_min <= wanted <= self._limits.command_max:
            limit = "at its command limit"
        if command != wanted:
            self._law.clipped(command - wanted)
        if limit or self.state is State.LIMITED:
            self._track_limit(limit, neighbours)
        return command

    def _change_loop(self, reading: Reading) -> None:
        """Restate the last command for a new operating point, so that the output stays put.

        The command limits come first.
        """
        old, new = self._loop_of_last, self._local_loop
        if old and new:
            restated = self._last + old.feedback(*reading[:2]) - new.feedback(*reading[:2])
            lowest = min(self._last, self._limits.command_min)
            self._last = max(lowest, min(restated, self._limits.command_max))
        self._loop_of_last, self._loop_due = new, True

    def _resume_law(self, gain: float) -> None:
        """Have the law go on from the command that was held in its place, with this gain."""
        if gain != self._gain:
            self._law.scale_sharing(gain)
        self._law.shift(self._last - self._decide({}))
        self._gain, self._law_paused = gain, False

    def _track_limit(self, limit: str, neighbours: dict[str, Output]) -> None:
        self._follow(neighbours)
        self._ticks_clear = 0 if limit else self._ticks_clear + 1
        if limit:
            self.fire(Trigger.LIMIT, limit)
        elif self._ticks_clear >= _RELEASE_TICKS:
            self.fire(Trigger.RELEASE)

    def _decide(self, neighbours: dict[str, Output]) -> float:
        return _finite(self._law.decide(self._own, neighbours))

    def _follow(self, neighbours: dict[str, Output]) -> None:
        if neighbours:
            self._law.follow(self._own, neighbours)
            self.dispatch.follow(neighbours)
            self._aligned = True

    def _within_limits(self, wanted: float) -> float:
        """Only a start from a low bus is below `command_min`, and from there it can only rise."""
        limits, last = self._limits, self._last
        lowest = max(last - self._max_step, min(last, limits.command_min))
        return max(lowest, min(wanted, last + self._max_step, limits.command_max))


def _short_vector(values: Sequence[float]) -> tuple[float, ...]:
    if len(values) > MAX_VECTOR:
        raise ValueError(f"its vector has {len(values)} numbers, and the most is {MAX_VECTOR}")
    return tuple(map(_finite, values))


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ArithmeticError(f"it gave {value}")
    return float(value)
