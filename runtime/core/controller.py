"""One tick of a node, stage by stage. Pure: readings and times come in, and writes go out.

A stage returns a value and changes no other stage. Only this file passes values between them.
"""

from msgspec.structs import replace

from ...configs.designs.set_points import SetPoints
from ...configs.hardware.signals import Reading, Setting
from ...protocol.alarms import Alarm
from ...protocol.messages import NO_CUES, Cues, Output, Role
from .arbiter import STOP, Arbiter
from .dispatch.excitation import Exciter
from .dispatch.references import Dispatch
from .laws.base import Ability
from .laws.loss_evidence import LossEvidence, LossVerdict
from .laws.running import RunningLaw
from .plan import Plan
from .safety.interlock import Interlock
from .safety.start import RollCall, Start, is_live
from .safety.states import HOLDING, LATCHED, LIMITED, RUNNING, SHARING, STARTING, State, Trigger
from .supervision.watches import Watches
from .values import Findings, View, Write


class Controller:
    """Each tick, call `observe`, `begin` if safety needs the setting, `announce` and `decide`."""

    def __init__(
        self, plan: Plan, safety: Interlock | None = None, dispatch: Dispatch | None = None
    ) -> None:
        self.safety = safety or Interlock(plan)
        self.dispatch = dispatch or Dispatch(plan, SetPoints(), None)
        self.exciter: Exciter | None = None
        self.law_error: Exception | None = None
        """What the law raised, until the node has logged it."""
        self._arbiter = Arbiter(plan)
        self._start: Start | None = None
        self._own = Output(0.0, 0.0, 0.0, 0.0)
        self._use(plan)

    def observe(self, now: float, reading: Reading | None) -> None:
        """Take in this tick's measurement; None if the device gave none."""
        safety = self.safety
        safety.observe(now, reading, self._findings.hold_reason)
        if reading := safety.reading:
            share = self.dispatch.share(now, reading, safety.state in SHARING)
            self._own = Output(reading.voltage, reading.current, share, self.law.consensus)

    def announce(self, now: float, view: View) -> tuple[Role, Output, Cues]:
        """Take in the view of the grid, and return what to tell the neighbours."""
        role, output = self._role(view)
        if self._evidence:
            self.verdict = self._evidence.judge(
                now, view.losses, self.dispatch.voltage, role, output
            )
        try:
            self.law.see(view, self.verdict)
        except Exception as error:
            self._law_failed(error)
        state, ramping, trial = self.safety.state, None, None
        if state in SHARING:
            trial = self._watches.exchange_trials(now, view.cues)
        else:
            is_ramping = state is STARTING and self.safety.takes_commands
            ramping = self._roll_call.answer(view.cues if is_ramping else None)
        if ramping is None and trial is None and not view.losses.reports:
            return role, output, NO_CUES
        return role, output, Cues(ramping, trial, view.losses.reports)

    def decide(self, now: float, view: View) -> Write | None:
        """This tick's write, if there is one to make. `confirm` must follow it."""
        safety, reading = self.safety, self.safety.reading
        if reading and safety.state in SHARING:
            self._supervise(now, reading, view)
        if self.exciter and safety.state is not RUNNING:
            self.exciter = None
        source = self._arbiter.choose(safety, self._findings)
        try:
            if source == "law" and reading:
                write = self._share(now, reading, view)
            elif source == "start" and reading and self._start:
                write = self._ramp(now, reading, view, self._start)
            elif source == "hold":
                write = self._hold(view)
            else:
                return STOP if source == "stop" else None
            self.law.end_tick()
        except Exception as error:
            self._law_failed(error)
            return self.decide(now, view)
        safety.note_attempt()
        return write

    def confirm(self, write: Write, done: bool, verified: bool = False) -> None:
        """Learn whether the device took a write, and whether a stop was read back as off."""
        self.safety.confirm(write, done, verified)
        if write.kind != "stop":
            self._arbiter.confirm(write, done)

    def begin(self, setting: Setting | None) -> None:
        """Start from what the converter is doing now; None if it didn't tell."""
        safety, reading, plan = self.safety, self.safety.reading, self.plan
        if not (safety.note_setting(setting) and setting and reading):
            return
        live = is_live(reading, setting, plan.limits)
        if not live and safety.resume == "only if live":
            safety.fire(Trigger.STOP, "the converter was found off after a restart")
            return
        try:
            self._take_law(plan, self.law.consensus)
            take_over = live and safety.resume != "no" and Ability.TAKE_OVER in self.law.abilities
            start = Start(plan, reading, setting, self.law.wish(self._own, {}), take_over)
            if start.shift is not None:
                self.law.shift(start.shift)
        except Exception as error:
            self._law_failed(error)
            return
        self._start = start
        self._arbiter.begin(start.first_command)
        safety.note_begun(start.remark)

    def replace_plan(self, plan: Plan) -> None:
        """Change to another design; a live converter is taken over where it stands.

        A running node goes on sharing if the design only adds generators. Nothing changes if this
        raises.
        """
        goes_on = self.safety.state is RUNNING and plan.continues(self.plan)
        consensus = self.law.consensus
        self._use(plan)
        self.safety.use(plan, restart=not goes_on)
        self._arbiter.use(plan)
        if goes_on:
            self.law.go_on_from(consensus)
            self.dispatch.follow({plan.name: self._own})

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """What an operator must attend to. What led to a trip stays on show until the reset."""
        if self.safety.state in SHARING:
            return self._findings.alarms
        findings = self._findings.alarms if self.safety.begun else ()
        return (alarm, *findings) if (alarm := self.safety.alarm) else findings

    @property
    def progress(self) -> float | None:
        """How far the start is, from 0 to 1; None in any other state."""
        if self.safety.state is not STARTING:
            return None
        return self._start.progress if self._start and self.safety.begun else 0.0

    def _role(self, view: View) -> tuple[Role, Output]:
        """A converter that is off or at a limit holds no voltage, so its node passes on the mean
        of its neighbours, and they carry on without it. Any other that isn't sharing is absent:
        they must not restore the voltage against it.
        """
        state, reading = self.safety.state, self.safety.reading
        off = reading is not None and reading.enabled is False
        if state is RUNNING and reading and not off:
            return Role.SHARING, self.law.published(self._own)
        yields = state in LATCHED or state is LIMITED or (off and state is State.STANDBY)
        total = sum(abs(view.links[name].share) for name in view.outputs)
        if not (yields and total):
            return Role.ABSENT, self._own
        parts = [(abs(view.links[name].share) / total, each) for name, each in view.outputs.items()]
        share = sum(part * other.share for part, other in parts)
        consensus = sum(part * other.consensus for part, other in parts)
        # A relay reports no state error, so gains between generators get nothing from it.
        design = self.plan.design
        resting = design.operating_point(self.plan.name) if design else (0.0, 0.0)
        return Role.ABSENT if view.only_an_echo else Role.RELAY, Output(*resting, share, consensus)

    def _supervise(self, now: float, reading: Reading, view: View) -> None:
        own, last = self.law.published(self._own), self._arbiter.last_command(reading)
        if not self._watches.is_due(now, own, last):
            return
        if self._arbiter.at_current_limit(reading):
            reading = reading._replace(limited=True)
        if reading.limited or self.safety.state is HOLDING:
            view = replace(view, outputs={})
        self._findings = self._watches.examine(
            reading, own, view, self.law.override, self.dispatch.standing
        )
        if self._findings.trip_reason:
            self.safety.fire(Trigger.FAULT, self._findings.trip_reason)

    def _ramp(self, now: float, reading: Reading, view: View, start: Start) -> Write:
        if self.safety.takes_commands:
            start.advance(grid_is_up=bool(view.outputs), together=self._roll_call.complete)
        wish, loop = start.blend(self.law.wish(self._own, {}))
        self._follow(view)
        write = self._arbiter.ramp(wish, loop, self.safety.switched_on)
        if abs(write.command - wish) < self._arbiter.max_step and start.is_over(
            now, reading, write
        ):
            self.safety.fire(Trigger.STARTED)
        return write

    def _hold(self, view: View) -> Write:
        self._follow(view)
        self.law.paused |= self._findings.held_command is not None
        return self._arbiter.hold(self._findings.held_command)

    def _share(self, now: float, reading: Reading, view: View) -> Write:
        law, own = self.law, self._own
        if law.paused:
            law.resume(own, self._arbiter.last_command(reading), self._findings.gain)
        if not law.aligned:
            self._follow(view)
        wish = law.wish(own, view.outputs)
        if view.outputs and self.dispatch.has_work:
            law.refer_to(self.dispatch.advance(self.verdict.follows_set_voltage))
        if self.exciter:
            wish += self.exciter.offset(now)
        write, limit = self._arbiter.share(wish, reading)
        if write.command != wish:
            law.clipped(write.command - wish)
        if limit or self.safety.state is LIMITED:
            self._follow(view)
            self.safety.note_limit(limit)
        return write

    def _follow(self, view: View) -> None:
        if view.outputs:
            self.law.follow(self._own, view.outputs)
            self.dispatch.follow(view.outputs)

    def _law_failed(self, error: Exception) -> None:
        """A user's law must not take the safe state down with it."""
        self.law_error = error
        self.safety.fire(Trigger.FAULT, f"control law failed: {error!r}")

    def _take_law(self, plan: Plan, consensus: float) -> None:
        self.law = law = RunningLaw(plan.new_law(), plan.links, consensus)
        law.refer_to(self.dispatch.use(plan, Ability.SET_VOLTAGE in law.abilities))
        self._watches = Watches(plan, Ability.BACK_OFF in law.abilities)
        self._findings = Findings()

    def _use(self, plan: Plan) -> None:
        plan.survey()
        self._take_law(plan, 0.0)
        self.plan, self._roll_call = plan, RollCall(plan.links, plan.diameter)
        heals = Ability.RELINK in self.law.abilities
        self._evidence = LossEvidence(plan.design, plan.name) if plan.design and heals else None
        self.verdict = LossVerdict.NO_LOSS
        """What the law may do about the mean voltage, given the nodes that are lost."""
