"""One node's tick, the same in real time, in lock-step and in one process."""

import logging
import math
import secrets
import time
from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

import msgspec

from ..configs.run_folder import Sample
from ..configs.signals import LocalLoop, Reading, Setting
from ..drivers.device import DeviceError
from ..drivers.messages import (
    MAX_STATUS_SAMPLES,
    Broadcast,
    Role,
    Status,
    encode_broadcast,
    topic,
)
from .controller import Controller, Write
from .interruptible import run_while
from .law import Output
from .memory import Memo
from .neighbours import Neighbours
from .plan import Plan
from .states import ENERGISED, LATCHED, Event, State

Start = Literal["read-only", "standby", "resume", "arm"]

STATUS_INTERVAL = 0.2
_AGE_ROUNDING = 0.01  # of a period: a message exactly `max_age` old is still used
_STOP_ATTEMPTS = 3

_log = logging.getLogger(__name__)


class Converter(Protocol):
    async def read(self) -> Reading: ...
    async def read_setting(self) -> Setting: ...
    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None: ...
    async def start(self, command: float, local_loop: LocalLoop | None) -> None: ...
    async def stop(self) -> bool: ...


class Ports(NamedTuple):
    """A node's ways to the world. None but the converter may wait."""

    converter: Converter
    now: Callable[[], float]
    publish: Callable[[str, bytes], bool]
    record: Callable[[list[Sample]], object]
    remember: Callable[[Memo], object]


class Node:
    def __init__(
        self,
        plan: Plan,
        ports: Ports,
        start: Start,
        memo: Memo,
        status_interval: float = STATUS_INTERVAL,
    ) -> None:
        self.controller = _initial_controller(plan, start, memo)
        self._ports = ports
        self._session = secrets.randbits(32)
        self._period = plan.grid.control.period
        self._output_topic = topic(plan.grid.name, "output", plan.name)
        self._status_topic = topic(plan.grid.name, "status", plan.name)
        self._ticks = self._missed = 0
        self._cpu_at_start: float | None = None
        self._samples: list[Sample] = []
        self._status_interval = status_interval - self._period / 2
        self._status_due = -math.inf
        self._memo = memo
        self._shown: tuple[State, str] | None = None
        self._since = 0.0
        self._alarms_shown: dict[str, str] = {}
        self._meet_neighbours(plan)

    async def tick(self, lateness: float = 0.0, skipped: int = 0) -> None:
        ports, controller = self._ports, self.controller
        if self._cpu_at_start is None:
            self._cpu_at_start, skipped = time.process_time(), 0
        began = ports.now()

        reading = await self._measure()
        controller.observe(began, reading)
        if controller.needs_setting:
            await self._begin()

        neighbours = self.neighbours.fresh(ports.now())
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
        if name := self.subscriptions.get(topic):
            self.neighbours.receive(name, payload, self._ports.now())

    def obey(self, order: Literal["arm", "stop", "reset"], until: float = math.inf) -> None:
        """Take an operator's order, and latch it without waiting for a tick.

        An arm lapses if it has not switched the converter on by `until`, on the node's clock.
        """
        self.controller.obey(order, until)
        if self._note_state():
            self._status_due = -math.inf

    def set_alarm(self, key: str, text: str | None) -> None:
        """Raise the alarm of this key in the log and the status, or clear it with None."""
        if text is None:
            self.controller.alarms.pop(key, None)
        else:
            self.controller.alarms[key] = text
        if self._note_alarms():
            self._status_due = -math.inf

    def replace_plan(self, plan: Plan) -> None:
        """Change to another design. Nothing changes if this raises."""
        self.controller.replace_plan(plan)
        self._meet_neighbours(plan)

    def status(self, samples: list[Sample]) -> Status:
        now, controller, start = self._ports.now(), self.controller, self._cpu_at_start
        return Status(
            state=controller.state,
            reason=controller.reason,
            design=controller.plan.seal,
            session=self._session,
            time=now,
            ticks=self._ticks,
            missed=self._missed,
            cpu_seconds=0.0 if start is None else time.process_time() - start,
            links=self.neighbours.ages(now),
            samples=samples,
            since=self._since,
            alarms=tuple(controller.alarms.values()),
        )

    async def shut_down(self) -> bool:
        """Leave the converter in its safe state if we energised it. False if that failed."""
        controller = self.controller
        was_energised = controller.state in ENERGISED
        if was_energised:
            controller.fire(Event.STOP, "the node was shut down")
        self._note_state()
        for _ in range(_STOP_ATTEMPTS):
            if controller.unsafe:
                await self._command(Write("stop"))
        if was_energised and not controller.unsafe:
            # Latched only if unconfirmed, so that the next start goes on trying.
            self._ports.remember(Memo())
        self._publish(self._ports.now(), {})
        self._flush()
        return not controller.unsafe

    def _meet_neighbours(self, plan: Plan) -> None:
        grid, names = plan.grid, plan.link_weights
        max_age = grid.max_age + _AGE_ROUNDING * self._period
        self._design = bytes.fromhex(plan.seal).ljust(8, b"\0")
        self.subscriptions = {topic(grid.name, "output", name): name for name in names}
        self.neighbours = Neighbours(
            names, self._design, self._session, max_age, grid.rating.voltage
        )

    async def _measure(self) -> Reading | None:
        try:
            return await self._ports.converter.read()
        except DeviceError:
            return None

    async def _begin(self) -> None:
        try:
            setting = await self._ports.converter.read_setting()
        except DeviceError:
            setting = None
        self.controller.begin(setting)

    def _publish(self, stamp: float, neighbours: dict[str, Output]) -> None:
        role, output = self.controller.announce(neighbours)
        if role is Role.RELAY and not self.neighbours.worth_relaying(neighbours):
            role = Role.ABSENT
        echoes = self.neighbours.echoes(stamp)
        message = Broadcast(role, self._design, self._session, stamp, output, echoes)
        self._ports.publish(self._output_topic, encode_broadcast(message))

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
        except DeviceError:
            done = False
        controller.confirm(write, done, verified)
        return write.command if done and write.kind != "stop" else None

    def _report(self, sample: Sample) -> None:
        self._samples.append(sample)
        changed = self._note_state() | self._note_alarms()
        if changed or sample.time >= self._status_due or len(self._samples) >= MAX_STATUS_SAMPLES:
            self._status_due = sample.time + self._status_interval
            self._flush()

    def _note_state(self) -> bool:
        """Log and remember the state, if it changed."""
        state, reason = shown = self.controller.state, self.controller.reason
        if shown == self._shown:
            return False
        self._shown, self._since = shown, self._ports.now()
        level = logging.WARNING if state in (State.TRIPPED, State.HOLDING) else logging.INFO
        _log.log(level, "%s: %s%s", self.controller.plan.name, state, reason and f" ({reason})")
        memo = Memo(State.RUNNING) if state in ENERGISED else Memo(state, reason)
        if memo != self._memo and state is not State.READ_ONLY:
            self._memo = memo
            self._ports.remember(memo)
        return True

    def _note_alarms(self) -> bool:
        """Log the alarms that have come or gone, and return whether any has."""
        alarms, shown, name = self.controller.alarms, self._alarms_shown, self.controller.plan.name
        if alarms == shown:
            return False
        for key, text in alarms.items():
            if shown.get(key) != text:
                _log.warning("%s: alarm: %s", name, text)
        for key in shown.keys() - alarms.keys():
            _log.info("%s: the alarm %r is over", name, key)
        self._alarms_shown = dict(alarms)
        return True

    def _flush(self) -> None:
        samples, self._samples = self._samples, []
        self._ports.record(samples)
        self._ports.publish(self._status_topic, msgspec.json.encode(self.status(samples)))


def _initial_controller(plan: Plan, start: Start, memo: Memo) -> Controller:
    if start == "read-only":
        return Controller(plan, State.READ_ONLY)
    if memo.state in LATCHED:
        return Controller(plan, memo.state, memo.reason)
    controller = Controller(plan, State.STANDBY, "not armed")
    crashed = memo.state in ENERGISED
    if start == "arm":
        controller.arm("if live" if crashed else "no")
    elif start == "resume" and crashed:
        controller.arm("only if live")
    return controller
