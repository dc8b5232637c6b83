"""One node's tick, the same in real time, in lock-step and in one process."""

import math
import secrets
import socket
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

from msgspec.structs import replace

from ...configs.designs.set_points import SetPoints
from ...configs.experiments.run_folder import Sample
from ...configs.hardware.signals import Setting
from ...drivers.converter import Converter
from ...drivers.errors import DeviceError, RefusedError
from ...protocol.alarms import Alarm
from ...protocol.messages import MAX_STATUS_SAMPLES, Broadcast, Status, identify
from ...protocol.wire import FIRST_SESSION
from ...protocol.wording import in_words
from ..core.arbiter.precedence import STOP
from ..core.controller import Controller
from ..core.dispatch.references import Dispatch
from ..core.laws.base import Ability
from ..core.membership.twins import TwinWatch
from ..core.membership.view import Membership
from ..core.plan import Plan
from ..core.safety.interlock import Interlock
from ..core.safety.states import ENERGISED, LATCHED, State, Trigger
from ..core.values import View, Write
from .interruptible import run_while
from .journal import Journal
from .link import NodeLink
from .saved_state import SavedState

Start = Literal["read-only", "standby", "resume", "arm"]

STATUS_INTERVAL = 0.2
_STOP_ATTEMPTS = 3
_CHARGE_STEP = 0.001  # of the capacity: the count is saved whenever it has moved this far


class Ports(NamedTuple):
    """A node's inputs and outputs. Only the converter's calls may wait."""

    converter: Converter
    now: Callable[[], float]
    link: NodeLink
    record: Callable[[list[Sample]], object]
    remember: Callable[[SavedState], object]


class Node:
    """Joins a controller to its converter, its neighbours, its log and its record."""

    def __init__(
        self,
        plan: Plan,
        ports: Ports,
        start: Start,
        saved_state: SavedState,
        status_interval: float = STATUS_INTERVAL,
    ) -> None:
        self.safety = _initial_safety(plan, start, saved_state)
        dispatch = Dispatch(plan, saved_state.set_points, saved_state.charge, saved_state.overrun)
        self.controller = Controller(plan, self.safety, dispatch)
        self.ports, self.name = ports, plan.name
        self.session = max(secrets.randbits(32), FIRST_SESSION)
        self.identity = replace(
            identify(plan.grid, plan.name), host=socket.gethostname()[:255], started=ports.now()
        )
        self._period = plan.grid.control.period
        self._ticks = self._missed = 0
        self._cpu_at_start: float | None = None
        self._samples: list[Sample] = []
        self._status_interval = status_interval - self._period / 2
        self._status_due = -math.inf
        self._saved_state = saved_state
        self._journal = Journal(plan.name, ports.now)
        self._state_shown: tuple[State, str] | None = None
        self._alarms_shown: tuple[Alarm, ...] = ()
        self._since = 0.0
        self._link_alarm: Alarm | None = None
        self._twin_alarm: Alarm | None = None
        self._twins = TwinWatch(self.identity, self._period, plan.grid.max_age)
        # After a crash there is no time to listen: the converter's watchdog would run out.
        self._listens_first = start == "arm" and saved_state.state not in ENERGISED
        self._meet_neighbours(plan)

    async def tick(self, lateness: float = 0.0, skipped: int = 0) -> None:
        """Measure, publish, decide and command.

        `lateness` is in seconds, and `skipped` counts the ticks that were missed before this one.
        """
        ports, controller, safety = self.ports, self.controller, self.safety
        if self._cpu_at_start is None:
            self._cpu_at_start, skipped = time.process_time(), 0
        began = ports.now()
        if self._listens_first or self._twins.ever_heard:
            self._watch_twins(began)

        try:
            reading = await ports.converter.read()
        except DeviceError as error:
            reading = self._note_failure(error)
        controller.observe(began, reading)
        if safety.needs_setting and not self._twins.is_listening(began):
            controller.begin(await self._read_setting())

        view = self._membership.view(ports.now(), safety.state)
        self._publish(began, view)

        write = controller.decide(began, view)

        command = await self._command(write) if write else None
        if write and write is not STOP and safety.unsafe:  # a stop came meanwhile
            await self._command(STOP)

        latency = ports.now() - began
        safety.timing.note(not skipped and latency <= self._period)
        self._ticks += 1
        self._missed += skipped
        voltage, current = (reading.voltage, reading.current) if reading else (None, None)
        self._report(Sample(began, voltage, current, command, lateness, latency, safety.state))

    def hear(self, name: str, message: Broadcast, arrival: float) -> None:
        """Take in a broadcast for that generator, which came at this time on the node's clock."""
        if name != self.name:
            self._neighbours.receive(name, message, arrival)
        elif message.session != self.session:
            self._twins.hear(arrival, message, message.design == self._design)

    def obey(
        self, order: Literal["arm", "stop", "reset"], until: float = math.inf, reason: str = ""
    ) -> None:
        """Take an operator's order, and latch it without waiting for a tick.

        An arm lapses if it has not switched the converter on by `until`, on the node's clock.
        """
        self.safety.obey(order, until, reason)
        if self._note_state():
            self._status_due = -math.inf

    def set(self, change: SetPoints) -> None:
        """Ramp to these set-points, and keep them across a restart."""
        self.controller.dispatch.set(change)
        self._save(self._saved_state.state, self._saved_state.reason)
        self._status_due = -math.inf

    def set_link_alarm(self, alarm: Alarm | None) -> None:
        """Say in the log and the status what the link cannot do, or clear that with None."""
        if alarm != self._link_alarm:
            self._link_alarm, self._status_due = alarm, -math.inf
            self._note_alarms()

    def replace_plan(self, plan: Plan) -> None:
        """Change to another design. Nothing changes if this raises."""
        known = self._neighbours if plan.continues(self.controller.plan) else None
        self.controller.replace_plan(plan)
        self._meet_neighbours(plan)
        if known:
            self._neighbours.carry_over(known)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """What an operator must attend to."""
        twin, link, others = self._twin_alarm, self._link_alarm, self._membership.alarms
        if twin or link or others:
            return *self.controller.alarms, *filter(None, (twin, link)), *others
        return self.controller.alarms

    def status(self, samples: list[Sample]) -> Status:
        """The node's status message, with these ticks in it."""
        now, controller, start = self.ports.now(), self.controller, self._cpu_at_start
        return Status(
            state=self.safety.state,
            reason=self.safety.full_reason,
            design=controller.plan.seal,
            session=self.session,
            time=now,
            ticks=self._ticks,
            missed=self._missed,
            cpu_seconds=0.0 if start is None else time.process_time() - start,
            links=self._membership.ages(now),
            samples=samples,
            since=self._since,
            alarms=tuple(map(in_words, self.alarms)),
            progress=controller.progress,
            identity=self.identity,
            set_points=controller.dispatch.set_points,
            weight=controller.dispatch.weight,
            charge=controller.dispatch.charge,
            lost=self._membership.lost,
            bypassed=self._membership.bypassed,
            healing=controller.verdict.value,
        )

    async def shut_down(self) -> bool:
        """Leave the converter in its safe state if we energised it. False if that failed."""
        safety, now = self.safety, self.ports.now
        was_energised = safety.state in ENERGISED
        if was_energised:
            safety.fire(Trigger.STOP, "the node was shut down")
        self._note_state()
        for _ in range(_STOP_ATTEMPTS):
            if safety.unsafe:
                await self._command(STOP)
        if was_energised and not safety.unsafe:
            # Latched only if unconfirmed, so that the next start goes on trying.
            self._save(State.STANDBY)
        elif self.controller.dispatch.counter:
            self._save(self._saved_state.state, self._saved_state.reason)
        off = safety.state in LATCHED and not safety.unsafe and safety.stop_verified
        last_view = replace(self._membership.view(now(), safety.state), outputs={})
        self._publish(now(), last_view, goodbye=off)
        self._flush(last=True)
        return not safety.unsafe

    def _meet_neighbours(self, plan: Plan) -> None:
        heals = Ability.RELINK in self.controller.law.abilities
        self._membership = Membership(plan, self.session, heals)
        self._neighbours, self._design = self._membership.neighbours, plan.fingerprint
        self._links = plan.links
        self._listen()

    def _listen(self) -> None:
        self.listens_to = self._neighbours.names
        """The other generators whose broadcasts it needs."""
        self.ports.link.listen_to((*self.listens_to, self.name))

    def _watch_twins(self, now: float) -> None:
        if self._listens_first:
            self._listens_first = False
            self._twins.listen(now)
        self._twin_alarm = alarm = self._twins.alarm(now)
        self.safety.note_rival(alarm if self._twins.has_rival(now) else None)

    def _note_failure(self, error: DeviceError) -> None:
        self.safety.note_failure(str(error), isinstance(error, RefusedError))

    async def _read_setting(self) -> Setting | None:
        try:
            return await self.ports.converter.read_setting()
        except DeviceError as error:
            return self._note_failure(error)

    def _publish(self, stamp: float, view: View, goodbye: bool = False) -> None:
        if view.links is not self._links:
            self._links = view.links
            self._listen()
        role, output, cues = self.controller.announce(stamp, view)
        twin = self._twins.cue(stamp, self.safety.commanding) if self._twins.ever_heard else None
        if twin or goodbye:
            cues = replace(cues, twin=twin, goodbye=goodbye)
        echoes = self._neighbours.echoes(stamp)
        message = Broadcast(role, self._design, self.session, stamp, output, echoes, cues)
        self.ports.link.broadcast(message)

    async def _command(self, write: Write) -> float | None:
        """Make a write; the command, if the device took one."""
        converter, done, verified = self.ports.converter, True, False
        try:
            if write.kind == "command":
                await converter.write(write.command, write.local_loop)
            elif write.kind == "start":
                done = await run_while(
                    lambda: self.safety.may_switch_on(self.ports.now()),
                    converter.start(write.command, write.local_loop),
                )
            else:
                verified = bool(await converter.stop())
        except DeviceError as error:
            self._note_failure(error)
            self._journal.note_failed_write(write.kind, error)
            done = False
        self.controller.confirm(write, done, verified)
        return write.command if done and write is not STOP else None

    def _report(self, sample: Sample) -> None:
        self._samples.append(sample)
        # An arm that waits for the first reading takes over a live converter before the next tick.
        changed = self._note_state() | (self._ticks > 1 and self._note_alarms())
        if changed or sample.time >= self._status_due or len(self._samples) >= MAX_STATUS_SAMPLES:
            self._status_due = sample.time + self._status_interval
            self._flush()

    def _note_state(self) -> bool:
        """Log and remember the state, if it changed."""
        state, reason = shown = self.safety.state, self.safety.reason
        if shown == self._state_shown:
            return False
        self._state_shown, self._since = shown, self.ports.now()
        self._journal.note_state(state, reason, self.controller.law_error)
        self.controller.law_error = None
        if state in ENERGISED:
            state, reason = State.RUNNING, ""
        if (state, reason) != (self._saved_state.state, self._saved_state.reason):
            self._save(state, reason)
        return True

    def _note_alarms(self) -> bool:
        """Log the alarms, if they changed."""
        if (alarms := self.alarms) == self._alarms_shown:
            return False
        self._alarms_shown = alarms
        self._journal.note_alarms(alarms)
        return True

    def _save(self, state: State, reason: str = "") -> None:
        if self.safety.state is not State.READ_ONLY:
            dispatch = self.controller.dispatch
            kept = dispatch.set_points, dispatch.charge
            self._saved_state = SavedState(state, reason, "", *kept, overrun=dispatch.overrun)
            self.ports.remember(self._saved_state)

    def _flush(self, last: bool = False) -> None:
        self._journal.flush(last)
        counter, saved = self.controller.dispatch.counter, self._saved_state
        if counter:
            drift = (counter.charge or 0.0) - (saved.charge or 0.0) if counter.counted else 0.0
            if max(abs(drift), abs(counter.beyond - saved.overrun)) >= _CHARGE_STEP:
                self._save(saved.state, saved.reason)
        samples, self._samples = self._samples, []
        self.ports.record(samples)
        if self.ports.link.reaches_operators:
            self.ports.link.report(self.status(samples))


def _initial_safety(plan: Plan, start: Start, saved_state: SavedState) -> Interlock:
    if start == "read-only":
        return Interlock(plan, State.READ_ONLY)
    if saved_state.state in LATCHED:
        return Interlock(plan, saved_state.state, saved_state.reason)
    crashed = saved_state.state in ENERGISED
    safety = Interlock(plan, State.STANDBY, "not armed", left_on=crashed)
    if start == "arm":
        safety.arm("if live" if crashed else "no")
    elif start == "resume" and crashed:
        safety.arm("only if live")
    return safety
