"""Operators' commands, a broker that loses and delays, and a judge of both, in virtual time."""

import heapq
import itertools
import math
from collections import Counter, defaultdict

import msgspec

from gridloop.drivers.errors import DeviceError
from gridloop.lab.conversation import Conversation
from gridloop.protocol.wire import decode_order, decode_reply

OPERATOR_CLOCK = -5000.0  # an operator's clock has nothing in common with the nodes'

LIES = ("stuck on", "unreadable", "deaf", "reply lost", "back on")


class Command:
    """One `gridloop stop`, `start`, `reset` or `apply`. It may stall before its first order."""

    def __init__(self, grid, action, targets, timeout, now, stall=0.0, design=""):
        self.action, self.given, self.wakes = action, now(), now() + stall
        self.conversation = talk = Conversation(
            grid, targets, timeout, lambda: now() + OPERATOR_CLOCK, now() + OPERATOR_CLOCK
        )
        scripts = {"stop": talk.stop, "apply": lambda: talk.apply(design)}
        self.script = scripts.get(action, lambda: talk.order(action))()
        self.outcomes, self.ended = None, math.inf

    def has_failed(self, name, now):
        return now > self.ended and not self.outcomes[name].ok


class Judge:
    """Holds what truly happens at the converters against what is ordered and said."""

    def __init__(self, now, is_on):
        self.violations = []
        self.counts = Counter()
        self._now, self._is_on = now, is_on
        self._stopped = defaultdict(lambda: -math.inf)
        self._seen_off = defaultdict(lambda: -math.inf)
        self._switched_on = defaultdict(lambda: -math.inf)
        self._stop_before = {}
        self._arms, self._released = defaultdict(list), defaultdict(lambda: -math.inf)

    def blame(self, rule, name, *details):
        self.violations.append((rule, name, round(self._now(), 3), *details))

    def given(self, name, action, command=None):
        """An order is typed, or given by a scenario."""
        if action in ("arm", "reset"):
            self._released[name] = self._now()
        if action == "arm":
            self._arms[name].append((self._now(), command))
            self._stop_before[command, name] = max(self._stopped[name], -1.0)

    def stop_arrived(self, name):
        self._stopped[name] = self._now()

    def started_armed(self, name):
        """`node --arm` counts as an arm, unless the node was stopped and nothing came since."""
        if self._released[name] >= self._stopped[name]:
            self.given(name, "arm")

    def written(self, name, switches_on):
        """The converter is sent a command, or the writes that switch it on."""
        now = self._now()
        since_stop = [
            command for given, command in self._arms[name] if given >= self._stopped[name]
        ]
        if not since_stop:
            self.blame("energised after a stop", name)
        elif switches_on and all(each and each.has_failed(name, now) for each in since_stop):
            self.blame("energised after a stop", name, "by a command that had reported failure")

    def took_start(self, name):
        self._switched_on[name] = self._now()

    def replied(self, name, reply):
        if not self._is_on(name):
            self._seen_off[name] = self._now()
        elif reply.done and reply.evidence is not None:
            self.blame("false confirmation", name, reply)

    def ended(self, command):
        for name, outcome in command.outcomes.items():
            self.counts[command.action, outcome.ok] += 1
            if outcome.ok and command.action == "stop" and self._seen_off[name] < command.given:
                self.blame("false confirmation", name, "the output was never off", outcome)
            armed = outcome.ok and command.action == "arm"
            if armed and self._switched_on[name] < self._stop_before[command, name]:
                self.blame("false confirmation", name, "it was not switched on", outcome)


class LossyBroker:
    """Carries each message by itself. `delays()` gives one delay for each copy that arrives."""

    def __init__(self, now, delays, judge, services):
        self.delays, self.commands = delays, []
        self._now, self._judge, self._services = now, judge, services
        self._under_way, self._count = [], itertools.count()

    def type(self, command):
        self.commands.append(command)
        for name in command.conversation.names:
            self._judge.given(name, command.action, command)

    def reply(self, name, payload):
        reply = decode_reply(payload)
        self._judge.replied(name, reply)
        for command in self.commands:
            self._send(command.conversation.hear_reply, name, reply)

    def step(self):
        for command in [each for each in self.commands if each.wakes <= self._now()]:
            try:
                while order := next(command.script):
                    self._publish(order)
            except StopIteration as end:
                command.outcomes, command.ended = end.value, self._now()
                self.commands.remove(command)
                self._judge.ended(command)
        while self._under_way and self._under_way[0][0] <= self._now():
            _, _, deliver, arguments = heapq.heappop(self._under_way)
            deliver(*arguments)

    def _publish(self, order):
        payload = msgspec.json.encode(order)
        for name in list(self._services):
            self._send(self._to_node, name, payload)
        # A command that is stalled before its first order is not connected yet.
        for command in [each for each in self.commands if each.wakes <= self._now()]:
            self._send(command.conversation.hear_order, order)

    def _send(self, deliver, *arguments):
        for delay in self.delays():
            entry = self._now() + delay, next(self._count), deliver, arguments
            heapq.heappush(self._under_way, entry)

    def _to_node(self, name, payload):
        if service := self._services.get(name):
            order = decode_order(payload)
            if order.action == "stop" and name in (order.targets or [name]):
                self._judge.stop_arrived(name)
            service.receive(payload)


def random_delays(rng, loss, longest):
    """Each message is lost, or arrives once or twice, mostly soon but at times much later."""

    def delays():
        copies = 0 if rng.random() < loss else rng.choice([1, 1, 1, 2])
        return [longest * rng.random() ** 4 for _ in range(copies)]

    return delays


class LyingDevice:
    """Stands between a node and a sound device, and misbehaves as `fault()` says.

    Its `stop` answers as the Modbus driver's does: it raises if the output is read back as on,
    and gives False if it can't be read back. No device can be caught that lies about that too.
    """

    def __init__(self, name, device, converter, limits, judge, fault, rng):
        self.writes = 0
        self._name, self._converter, self._limits = name, converter, limits
        self._judge, self._fault, self._rng = judge, fault, rng
        self._ramp_floor = math.inf
        self._device, self._read, self._stop = device, device.read, device.stop
        self._write, self._start = device.write, device.start
        device.read, device.write, device.start = self.read, self.write, self.start
        device.stop = self.stop

    async def read(self):
        fault = self._fault()
        if fault == "back on":
            self._converter.set_enabled(True)
        reading = await self._read()
        if fault == "silent":
            raise DeviceError("no answer")
        if fault in ("voltage", "current"):
            wrong = self._rng.choice([math.nan, math.inf, -1e30, 0.0, self._rng.uniform(-99, 99)])
            return reading._replace(**{fault: wrong})
        return reading._replace(enabled=None) if fault == "unreadable" else reading

    async def start(self, command, local_loop):
        self._ramp_floor = 0.0
        self._judge.written(self._name, switches_on=True)
        fault = self._admit(command, local_loop)
        if fault != "deaf":
            # A sound device's `start` calls its own `write`, which is not to be judged twice.
            self._device.write = self._write
            await self._start(command, local_loop)
            self._device.write = self.write
        if fault == "reply lost":
            raise DeviceError("no answer")
        self._judge.took_start(self._name)

    async def write(self, command, local_loop=None):
        self._judge.written(self._name, switches_on=False)
        fault = self._admit(command, local_loop)
        if fault != "deaf":
            await self._write(command, local_loop)
        if fault == "reply lost":
            raise DeviceError("no answer")
        self._ramp_floor = command

    async def stop(self):
        fault = self._fault()
        if fault in ("silent", "refusing"):
            raise DeviceError("no answer")
        if fault == "unreadable":
            return False  # and it stays on
        if fault not in ("stuck on", "deaf"):
            await self._stop()
        if fault == "reply lost" or self._converter.setting().enabled:
            raise DeviceError("the output is not known to be off")
        return True

    def _admit(self, command, local_loop):
        """Below `command_min` only a soft start may write, and then only upwards."""
        self.writes += 1
        lowest = min(self._limits.command_min, self._ramp_floor)
        finite = all(map(math.isfinite, (command, *(local_loop or ()))))
        if not (finite and lowest <= command <= self._limits.command_max):
            self._judge.blame("command out of limits", self._name, command, local_loop)
        if (fault := self._fault()) in ("silent", "refusing"):
            raise DeviceError("no answer")
        return fault
