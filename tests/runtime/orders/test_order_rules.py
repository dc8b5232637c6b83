"""Operators, a bad network, real nodes and lying devices, in whatever order Hypothesis finds."""

import random

import msgspec
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from gridloop.configs import GridloopError
from support.designs import TRIO, design_from
from support.ordering import LIES, Command, Judge, LossyBroker, LyingDevice, random_delays
from support.unwired import UnwiredNodes

SLOW = TRIO.replace("0.05\nmax_age = 0.25", "0.1")
OTHER = SLOW.replace('["a", "c"]', '["a", "b"]')
NAMES = st.sampled_from("ab")
TARGETS = st.sampled_from([("a",), ("a", "b")])
TIMEOUTS = st.sampled_from([1.0, 3.0])
STALLS = st.sampled_from([0.0, 0.4, 2.0])
PAUSES = st.sampled_from([0.1, 0.3, 0.6, 1.5])


class Bench(RuleBasedStateMachine):
    @initialize(seed=st.integers(0, 1000), how=st.sampled_from(["standby", "arm"]))
    def build(self, seed, how):
        self.designs = [design_from(SLOW), design_from(OTHER)]
        self.grid, self.rng = self.designs[0].grid, random.Random(seed)
        self.bench = bench = UnwiredNodes(self.grid, self.designs[0])
        self.judge = Judge(bench.now, lambda name: bench.converters[name].setting().enabled)
        self.broker = LossyBroker(bench.now, lambda: [0.0], self.judge, bench.services)
        self.faults, self.full_disks, self.applying = {}, set(), None
        bench.on_reply, bench.store = self.broker.reply, self.store
        for name in "ab":
            limits = self.grid.limits_of(self.grid.generator(name))
            parts = bench.devices[name], bench.converters[name], limits, self.judge
            LyingDevice(name, *parts, lambda name=name: self.faults.get(name), self.rng)
            self.restart(name, how)

    def store(self, name, design):
        if name in self.full_disks:
            raise GridloopError("the disk is full")
        self.bench.stored[name] = design

    def seals(self):
        return {name: self.bench.nodes[name].controller.plan.seal for name in "ab"}

    @rule(seconds=PAUSES)
    def wait(self, seconds):
        for _ in range(round(seconds / self.grid.control.period)):
            self.broker.step()
            self.bench.step()
            if self.applying and self.applying[0].outcomes:
                self.judge_apply(*self.applying)
                self.applying = None

    @rule(
        actions=st.lists(st.sampled_from(["arm", "stop", "reset"]), min_size=1, max_size=2),
        names=TARGETS,
        timeout=TIMEOUTS,
        stall=STALLS,
        pause=PAUSES,
    )
    def type_orders(self, actions, names, timeout, stall, pause):
        """Only the first is held up, so that a second may overtake it."""
        for action in actions:
            self.broker.type(Command(self.grid, action, names, timeout, self.bench.now, stall))
            self.wait(pause)
            stall = 0.0

    @precondition(lambda self: self.applying is None)
    @rule(timeout=TIMEOUTS, full_disk=st.sampled_from([None, None, "a", "b"]), pause=PAUSES)
    def type_apply(self, timeout, full_disk, pause):
        design = self.designs[self.seals()["a"] == self.designs[0].seal]
        text = msgspec.json.encode(design).decode()
        command = Command(self.grid, "apply", "ab", timeout, self.bench.now, design=text)
        self.full_disks, self.applying = {full_disk}, (command, self.seals(), design.seal)
        self.broker.type(command)
        self.wait(pause)

    def judge_apply(self, command, before, seal):
        """Each node runs, and would restart with, the design that the command says it does."""
        assert len({outcome.ok for outcome in command.outcomes.values()}) == 1
        for name, outcome in command.outcomes.items():
            assert self.bench.stored[name].seal == self.seals()[name]
            if outcome.verdict != "UNKNOWN":
                assert self.seals()[name] == (seal if outcome.ok else before[name]), outcome

    @rule(loss=st.sampled_from([0, 0.3, 0.6, 1]), longest=st.sampled_from([0, 0.5, 5.0]))
    def change_network(self, loss, longest):
        self.broker.delays = random_delays(self.rng, loss, longest)

    @rule(name=NAMES, fault=st.sampled_from([None, None, "silent", "refusing", *LIES]))
    def change_device(self, name, fault):
        self.faults[name] = fault

    @rule(name=NAMES, how=st.sampled_from(["standby", "arm"]))
    def restart(self, name, how):
        self.bench.start(name, how)
        if how == "arm":
            self.judge.started_armed(name)

    @invariant()
    def no_rule_is_broken(self):
        assert self.judge.violations == []

    def teardown(self):
        """Once all is sound again, what was under way does no harm, and a stop is confirmed."""
        if not hasattr(self, "bench") or self.judge.violations:
            return
        self.faults.clear()
        self.change_network(0, 0)
        self.wait(0.1)
        self.broker.type(stop := Command(self.grid, "stop", "ab", 5.0, self.bench.now))
        self.wait(6.0)
        assert [str(each).split(":")[0] for each in stop.outcomes.values()] == ["confirmed"] * 2
        assert not any(self.bench.converters[name].setting().enabled for name in "ab")
        assert self.judge.violations == []


TestBench = Bench.TestCase
TestBench.settings = settings(max_examples=60, stateful_step_count=25)
