"""One tick of a node, stage by stage. Pure: readings and times come in, and writes go out.

A stage returns a value and changes no other stage. Only this file passes values between them.
"""

from msgspec.structs import replace

from ...configs.designs.set_points import SetPoints
from ...configs.hardware.signals import Reading, Setting
from ...protocol.alarms import Alarm
from ...protocol.messages import NO_CUES, Cues, Output, Role
from .arbiter.precedence import STOP, Arbiter
from .arbiter.trust import Trust
from .dispatch.excitation import Exciter
from .dispatch.references import Dispatch
from .laws.base import Ability
from .laws.loss_evidence import LossEvidence, LossVerdict
from .laws.running import RunningLaw
from .plan import Plan
from .safety.interlock import Interlock
from .safety.start import RollCall, Start, is_live
from .safety.states import (
    ENERGISED,
    HOLDING,
    LATCHED,
    LIMITED,
    RUNNING,
    SHARING,
    STARTING,
    State,
    Trigger,
)
from .supervision.watches import Watches
from .values import Findings, View, Write

_SHARES, _RELAY, _NO_LOSS = Role.SHARING, Role.RELAY, LossVerdict.NO_LOSS  # as in `states.py`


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
        self._own = self._published = Output(0.0, 0.0, 0.0, 0.0)
        self._use(plan)

    def observe(self, now: float, reading: Reading | None) -> None:
        """Take in this tick's measurement; None if the device gave none."""
        safety = self.safety
        safety.observe(now, reading, self._findings.hold_reason)
        if reading := safety.reading:
            share = self.dispatch.share(now, reading, safety.state in ENERGISED)
            self._own = Output(reading.voltage, reading.current, share, self.law.consensus)
            self._published = self.law.published(self._own)
            if (pack := self.dispatch.counter) and pack.overrun >= 1:
                safety.fire(Trigger.FAULT, f"battery: current kept flowing past its {pack.limit}")

    def announce(self, now: float, view: View) -> tuple[Role, Output, Cues]:
        """Take in the view of the grid, and return what to tell the neighbours."""
        role, output = self._role(view)
        if evidence := self._evidence:
            dispatch, before = self.dispatch, self.verdict
            self.verdict = evidence.judge(now, view.losses, dispatch.voltage, role, output)
            if self.verdict is not _NO_LOSS or before is not _NO_LOSS:
                waits = dispatch.set_points.voltage not in (None, dispatch.voltage)
                self._restoration_alarm = evidence.alarm(now, self.verdict, waits)
        try:
            self.law.see(view, self.verdict)
        except Exception as error:
            self._law_failed(error)
        state, ramping, trial = self.safety.state, None, None
        if state in SHARING:
            trial = self._watches.exchange_trials(now, view.cues)
        else:
            is_ramping = state is STARTING and self.safety.takes_commands
            ramping = self._roll_call.answer(view if is_ramping else None)
        relayed = _relayed(view, self.plan) if role is _RELAY else None
        voltage = None
        if view.cues or self.dispatch.has_voltage_to_compare:
            voltage = self.dispatch.exchange_voltage(now, view.cues)
        reports = view.losses.reports
        if ramping is None and not (trial or reports or relayed or voltage):
            return role, output, NO_CUES
        return role, output, Cues(ramping, trial, reports, relayed=relayed, set_voltage=voltage)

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
            elif source == "hold" and reading:
                write = self._hold(reading, view)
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
            wish = self.law.wish(self._own, {})
            start = Start(plan, reading, setting, wish, take_over)
            if start.shift is not None:
                self.law.shift(start.shift)
        except Exception as error:
            self._law_failed(error)
            return
        self._start = start
        self._trust.restart()
        self._arbiter.begin(*start.blend(wish))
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
            island, voltage, held = self._trust.alarm, self.dispatch.alarm, self._restoration_alarm
            if island or voltage or held:
                return *self._findings.alarms, *filter(None, (island, voltage, held))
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
            return _SHARES, self._published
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
        only_an_echo = len(parts) == 1 and view.outputs.keys() <= view.roles.keys()
        return Role.ABSENT if only_an_echo else Role.RELAY, Output(*resting, share, consensus)

    def _supervise(self, now: float, reading: Reading, view: View) -> None:
        own, last = self._published, self._arbiter.last_command(reading)
        if not self._watches.is_due(now, own, last):
            return
        if self._arbiter.at_current_limit(reading):
            reading = reading._replace(limited=True)
        if reading.limited or self.safety.state is HOLDING:
            view = replace(view, outputs={})
        self._findings = self._watches.examine(
            reading, own, view, self.law.override, self.dispatch.standing
        )
        self.dispatch.heed_weights(reading, view)
        if self._findings.trip_reason:
            self.safety.fire(Trigger.FAULT, self._findings.trip_reason)

    def _ramp(self, now: float, reading: Reading, view: View, start: Start) -> Write:
        safety, arbiter = self.safety, self._arbiter
        if safety.takes_commands:
            start.advance(grid_is_up=bool(view.outputs), together=self._roll_call.complete)
        wish = self.law.wish(self._own, {})
        # A θ that suits a low bus, or neighbours that were heard a while ago, would be a kick.
        self.law.aligned = False
        if start.bounds.is_nearly_up(reading):
            self._follow(view)
        (step, loop), bounds = start.blend(wish), start.bounds.at(reading)
        write = arbiter.ramp((step, loop), reading, view, bounds, safety.switched_on)
        start.note_held(write.command - step if arbiter.held_back else 0.0, wish, reading, view)
        if arbiter.held_back or abs(write.command - step) < arbiter.max_step:
            if start.is_over(now, reading, write, arbiter.held_back):
                self.law.paused = arbiter.held_back  # so that it goes on from the measured bus
                safety.fire(Trigger.STARTED)
            elif failure := start.bounds.failure(reading):
                safety.fire(Trigger.FAULT, failure)
        return STOP if safety.unsafe else write

    def _hold(self, reading: Reading, view: View) -> Write:
        self._follow(view)
        write = self._arbiter.hold(self._findings.held_command, reading, self.dispatch.room)
        self.law.paused |= self._findings.held_command is not None or self._arbiter.held_back
        return write

    def _share(self, now: float, reading: Reading, view: View) -> Write:
        law, own, arbiter, gain = self.law, self._own, self._arbiter, self._findings.gain
        if law.paused:
            law.resume(own, arbiter.last_command(reading), gain)
        if not law.aligned:
            self._follow(view)
        wish = law.wish(own, self._trust.outputs(now, self._published, view, gain))
        if view.outputs and self.dispatch.has_work:
            may_move = self.verdict.follows_set_voltage and len(view.outputs) == len(view.links)
            law.refer_to(self.dispatch.advance(may_move, gain))
        if self.exciter:
            wish += self.exciter.offset(now)
        write, limit = arbiter.share(wish, reading, view, self.dispatch.room)
        if write.command != wish:
            law.clipped(write.command - wish)
            law.paused = arbiter.yielded
            if arbiter.held_back and view.outputs and self.dispatch.is_spent(reading):
                self.dispatch.follow(view.outputs)  # so that the others carry on without it
        if limit or self.safety.state is LIMITED:
            self._follow(view)
            self.safety.note_limit(limit)
        return write

    def _follow(self, view: View) -> None:
        if view.outputs:
            self._trust.note_aligned(self.law.follow(self._own, view.outputs), view)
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
        self.plan, self._roll_call = plan, RollCall(plan.diameter)
        self._trust = Trust(plan, is_designed_law=Ability.LIMIT_VOLTAGE in self.law.abilities)
        heals = Ability.RELINK in self.law.abilities
        self._evidence = LossEvidence(plan.design, plan.name) if plan.design and heals else None
        self._restoration_alarm: Alarm | None = None
        self.verdict = _NO_LOSS
        """What the law may do about the mean voltage, given the nodes that are lost."""


def _relayed(view: View, plan: Plan) -> tuple[float, float] | None:
    """The neighbours' mean voltage and loading, weighted as a relay weights their shares."""
    volts = loading = total = 0.0
    for name in view.outputs:
        if voltage := view.voltage_at(name):
            weight = abs(view.links[name].share)
            volts, total = volts + weight * voltage, total + weight
            loading += weight * view.loading_at(name, plan.ratings)
    return (volts / total, loading / total) if total else None
