"""One node's tick, the same in real time, in lock-step and in one process."""

import logging
import math
import secrets
import socket
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

import msgspec

from ...configs.designs.set_points import SetPoints
from ...configs.experiments.run_folder import Sample
from ...configs.hardware.signals import Reading
from ...drivers.bounded_log import BoundedLog
from ...drivers.converter import Converter
from ...drivers.errors import DeviceError, RefusedError
from ...protocol.messages import (
    MAX_STATUS_SAMPLES,
    Broadcast,
    Role,
    Status,
    decode_broadcast,
    encode_broadcast,
    identify,
    topic,
)
from ..core.controller import Controller, Write
from ..core.dispatch.references import Dispatch
from ..core.laws.base import Output
from ..core.membership.healing import Healing
from ..core.membership.neighbours import FIRST_SESSION, Cue, Neighbours, usable_age
from ..core.membership.twins import TwinWatch
from ..core.plan import Plan
from ..core.safety.states import ENERGISED, LATCHED, State, Trigger
from .interruptible import run_while
from .saved_state import SavedState

Start = Literal["read-only", "standby", "resume", "arm"]

STATUS_INTERVAL = 0.2
_STOP_ATTEMPTS = 3
_CHARGE_STEP = 0.001  # of the capacity: the count is saved whenever it has moved this far
_MAY_FLAP = frozenset({State.RUNNING, State.LIMITED, State.HOLDING})

_log = logging.getLogger(__name__)


class Ports(NamedTuple):
    """A node's inputs and outputs. Only the converter's calls may wait."""

    converter: Converter
    now: Callable[[], float]
    publish: Callable[[str, bytes], bool]
    record: Callable[[list[Sample]], object]
    remember: Callable[[SavedState], object]
    resubscribe: Callable[[], object] = lambda: None
    """Called when a tick has changed the node's `subscriptions`."""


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
        self.controller = _initial_controller(plan, start, saved_state)
        self._ports = ports
        self.session = max(secrets.randbits(32), FIRST_SESSION)
        self.identity = msgspec.structs.replace(
            identify(plan.grid, plan.name), host=socket.gethostname()[:255], started=ports.now()
        )
        self._period = plan.grid.control.period
        self._output_topic = topic(plan.grid.name, "output", plan.name)
        self._status_topic = topic(plan.grid.name, "status", plan.name)
        self._ticks = self._missed = 0
        self._cpu_at_start: float | None = None
        self._samples: list[Sample] = []
        self._status_interval = status_interval - self._period / 2
        self._status_due = -math.inf
        self._saved_state = saved_state
        self._shown: tuple[State, str] | None = None
        self._since = 0.0
        self._alarms_shown: dict[str, str] = {}
        self._state_log = BoundedLog(_log, ports.now)
        self._write_log = BoundedLog(_log, ports.now)
        self._alarm_logs: dict[str, BoundedLog] = {}
        self._published = b""
        self._twins = TwinWatch(self.identity, self._period, plan.grid.max_age)
        # After a crash there is no time to listen: the converter's watchdog would run out.
        self._listens_first = start == "arm" and saved_state.state not in ENERGISED
        self._meet_neighbours(plan)

    async def tick(self, lateness: float = 0.0, skipped: int = 0) -> None:
        """Measure, publish, decide and command.

        `lateness` is in seconds, and `skipped` counts the ticks that were missed before this one.
        """
        ports, controller = self._ports, self.controller
        if self._cpu_at_start is None:
            self._cpu_at_start, skipped = time.process_time(), 0
        began = ports.now()
        if self._listens_first or self._twins.ever_heard:
            self._watch_twins(began)

        reading = await self._measure()
        controller.observe(began, reading)
        if controller.needs_setting and not self._twins.is_listening(began):
            await self._begin()

        neighbours = self._listen(ports.now())
        self._publish(began, neighbours)

        write = controller.decide(began, neighbours)

        command = await self._command(write) if write else None
        if controller.unsafe and write and write.kind != "stop":  # a stop came meanwhile
            await self._command(Write("stop"))

        latency = ports.now() - began
        controller.timing.note(not skipped and latency <= self._period)
        self._ticks += 1
        self._missed += skipped
        voltage, current = reading[:2] if reading else (None, None)
        sample = Sample(began, voltage, current, command, lateness, latency, controller.state)
        self._report(sample)

    def receive(self, topic: str, payload: bytes) -> None:
        """Take in a message on one of the topics in `subscriptions`."""
        if topic == self._output_topic:
            message = None if payload == self._published else decode_broadcast(payload)
            if message and message.session != self.session:
                self._twins.hear(self._ports.now(), message, message.design == self._design)
        elif name := self.subscriptions.get(topic):
            self.neighbours.receive(name, payload, self._ports.now())

    def obey(
        self, order: Literal["arm", "stop", "reset"], until: float = math.inf, reason: str = ""
    ) -> None:
        """Take an operator's order, and latch it without waiting for a tick.

        An arm lapses if it has not switched the converter on by `until`, on the node's clock.
        """
        self.controller.obey(order, until, reason)
        if self._note_state():
            self._status_due = -math.inf

    def set(self, change: SetPoints) -> None:
        """Ramp to these set-points, and keep them across a restart."""
        self.controller.dispatch.set(change)
        self._save(self._saved_state.state, self._saved_state.reason)
        self._status_due = -math.inf

    def set_alarm(self, key: str, text: str | None) -> None:
        """Raise the alarm of this key in the log and the status, or clear it with None."""
        self._put_alarm(key, text)
        if self._note_alarms():
            self._status_due = -math.inf

    def replace_plan(self, plan: Plan) -> None:
        """Change to another design. Nothing changes if this raises."""
        known = self.neighbours if plan.continues(self.controller.plan) else None
        self.controller.replace_plan(plan)
        self._meet_neighbours(plan)
        if known:
            self.neighbours.carry_over(known)

    def status(self, samples: list[Sample]) -> Status:
        """The node's status message, with these ticks in it."""
        now, controller, start = self._ports.now(), self.controller, self._cpu_at_start
        return Status(
            state=controller.state,
            reason=controller.full_reason,
            design=controller.plan.seal,
            session=self.session,
            time=now,
            ticks=self._ticks,
            missed=self._missed,
            cpu_seconds=0.0 if start is None else time.process_time() - start,
            links=self._healing.ages(now),
            samples=samples,
            since=self._since,
            alarms=tuple(controller.alarms.values()),
            progress=controller.progress,
            identity=self.identity,
            set_points=controller.dispatch.set_points,
            weight=controller.dispatch.weight,
            charge=controller.dispatch.charge,
            lost=self._healing.lost,
            bypassed=self._healing.bypassed,
            healing=self._healing.verdict.value,
        )

    async def shut_down(self) -> bool:
        """Leave the converter in its safe state if we energised it. False if that failed."""
        controller = self.controller
        was_energised = controller.state in ENERGISED
        if was_energised:
            controller.fire(Trigger.STOP, "the node was shut down")
        self._note_state()
        for _ in range(_STOP_ATTEMPTS):
            if controller.unsafe:
                await self._command(Write("stop"))
        if was_energised and not controller.unsafe:
            # Latched only if unconfirmed, so that the next start goes on trying.
            self._save(State.STANDBY)
        elif controller.dispatch.counter:
            self._save(self._saved_state.state, self._saved_state.reason)
        off = controller.state in LATCHED and not controller.unsafe and controller.stop_verified
        self._publish(self._ports.now(), {}, goodbye=off)
        self._flush(last=True)
        return not controller.unsafe

    def _meet_neighbours(self, plan: Plan) -> None:
        grid, names = plan.grid, plan.link_weights
        self._design = bytes.fromhex(plan.seal).ljust(8, b"\0")
        self.neighbours = Neighbours(
            names, self._design, self.session, usable_age(grid), grid.rating.voltage
        )
        self._healing = Healing(self.controller, self.neighbours)
        self._list_subscriptions()

    def _list_subscriptions(self) -> None:
        plan = self.controller.plan
        heard = (*self.neighbours.names, plan.name)
        self.subscriptions = {topic(plan.grid.name, "output", name): name for name in heard}

    def _listen(self, now: float) -> dict[str, Output]:
        """The fresh outputs on the links in use, which lead round any node that is silent."""
        fresh = self.neighbours.fresh(now)
        if not self._healing.relink(now, fresh):
            return fresh
        self._list_subscriptions()
        self._ports.resubscribe()
        return self.neighbours.fresh(now)

    def _watch_twins(self, now: float) -> None:
        if self._listens_first:
            self._listens_first = False
            self._twins.listen(now)
        self.controller.note_rival(self._twins.has_rival(now))
        self._put_alarm("twin", self._twins.alarm(now))

    def _put_alarm(self, key: str, text: str | None) -> None:
        if text is None:
            self.controller.alarms.pop(key, None)
        else:
            self.controller.alarms[key] = text

    async def _measure(self) -> Reading | None:
        try:
            return await self._ports.converter.read()
        except DeviceError as error:
            self._note_failure(error)
            return None

    def _note_failure(self, error: DeviceError) -> None:
        self.controller.note_failure(str(error), isinstance(error, RefusedError))

    async def _begin(self) -> None:
        try:
            setting = await self._ports.converter.read_setting()
        except DeviceError as error:
            self._note_failure(error)
            setting = None
        self.controller.begin(setting)

    def _publish(self, stamp: float, neighbours: dict[str, Output], goodbye: bool = False) -> None:
        role, output = self.controller.announce(neighbours)
        if role is Role.RELAY and not self.neighbours.worth_relaying(neighbours):
            role = Role.ABSENT
        echoes = self.neighbours.echoes(stamp)
        heard = self.neighbours.cues(stamp)
        echoes += self.controller.exchange_cues(stamp, heard).items()
        echoes += self._healing.report(stamp, neighbours, role, output, bool(heard))
        if self.controller.vector and role is Role.SHARING:
            echoes += [(Cue.VECTOR, value) for value in self.controller.vector]
        if goodbye:
            echoes.append((Cue.GOODBYE, 1.0))
        if self._twins.ever_heard:
            echoes += self._twins.cues(stamp, self.controller.commanding).items()
        message = Broadcast(role, self._design, self.session, stamp, output, echoes)
        self._published = encode_broadcast(message)
        self._ports.publish(self._output_topic, self._published)

    async def _command(self, write: Write) -> float | None:
        """Make a write; the command, if the device took one."""
        converter, controller, now = self._ports.converter, self.controller, self._ports.now
        done, verified = True, False
        try:
            if write.kind == "command":
                await converter.write(write.command, write.local_loop)
            elif write.kind == "start":
                done = await run_while(
                    lambda: controller.may_switch_on(now()),
                    converter.start(write.command, write.local_loop),
                )
            else:
                verified = bool(await converter.stop())
        except DeviceError as error:
            self._note_failure(error)
            self._write_log.log(logging.WARNING, f"the {write.kind} was not taken: {error}")
            done = False
        controller.confirm(write, done, verified)
        return write.command if done and write.kind != "stop" else None

    def _report(self, sample: Sample) -> None:
        self._samples.append(sample)
        # An arm that waits for the first reading takes over a live converter before the next tick.
        changed = self._note_state() | (self._ticks > 1 and self._note_alarms())
        if changed or sample.time >= self._status_due or len(self._samples) >= MAX_STATUS_SAMPLES:
            self._status_due = sample.time + self._status_interval
            self._flush()

    def _note_state(self) -> bool:
        """Log and remember the state, if it changed."""
        state, reason = shown = self.controller.state, self.controller.reason
        if shown == self._shown:
            return False
        before = self._shown and self._shown[0]
        self._shown, self._since = shown, self._ports.now()
        level = logging.WARNING if state in (State.TRIPPED, State.HOLDING) else logging.INFO
        line = f"{self.controller.plan.name}: {state}{reason and f' ({reason})'}"
        if state in _MAY_FLAP and before in _MAY_FLAP:
            self._state_log.log(level, line)
        else:
            self._state_log.flush(force=True)
            _log.log(level, "%s", line)
        if error := self.controller.law_error:
            self.controller.law_error = None
            _log.error("%s: the control law failed here", self.controller.plan.name, exc_info=error)
        if state in ENERGISED:
            state, reason = State.RUNNING, ""
        if (state, reason) != (self._saved_state.state, self._saved_state.reason):
            self._save(state, reason)
        return True

    def _save(self, state: State, reason: str = "") -> None:
        if self.controller.state is not State.READ_ONLY:
            dispatch = self.controller.dispatch
            self._saved_state = SavedState(state, reason, "", dispatch.set_points, dispatch.charge)
            self._ports.remember(self._saved_state)

    def _note_alarms(self) -> bool:
        """Log the alarms that have come or gone, and return whether any has."""
        alarms, shown, name = self.controller.alarms, self._alarms_shown, self.controller.plan.name
        if alarms == shown:
            return False
        for key in {**shown, **alarms}:
            log = self._alarm_logs.setdefault(key, BoundedLog(_log, self._ports.now))
            if key not in alarms:
                log.log(logging.INFO, f"{name}: the alarm {key!r} is over")
            elif alarms[key] != shown.get(key):
                log.log(logging.WARNING, f"{name}: alarm: {alarms[key]}")
        self._alarms_shown = dict(alarms)
        return True

    def _flush(self, last: bool = False) -> None:
        for log in (self._write_log, self._state_log, *self._alarm_logs.values()):
            log.flush(force=last)
        counter, saved = self.controller.dispatch.counter, self._saved_state
        charge = counter.charge if counter and counter.counted else None
        if charge is not None and abs(charge - (saved.charge or 0.0)) >= _CHARGE_STEP:
            self._save(saved.state, saved.reason)
        samples, self._samples = self._samples, []
        self._ports.record(samples)
        self._ports.publish(self._status_topic, msgspec.json.encode(self.status(samples)))


def _initial_controller(plan: Plan, start: Start, saved_state: SavedState) -> Controller:
    dispatch = Dispatch(plan, saved_state.set_points, saved_state.charge)
    if start == "read-only":
        return Controller(plan, State.READ_ONLY, dispatch=dispatch)
    if saved_state.state in LATCHED:
        return Controller(plan, saved_state.state, saved_state.reason, dispatch=dispatch)
    crashed = saved_state.state in ENERGISED
    controller = Controller(plan, State.STANDBY, "not armed", left_on=crashed, dispatch=dispatch)
    if start == "arm":
        controller.arm("if live" if crashed else "no")
    elif start == "resume" and crashed:
        controller.arm("only if live")
    return controller
