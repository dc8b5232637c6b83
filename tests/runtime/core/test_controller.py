import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.protocol.messages import Role
from gridloop.runtime import ControlLaw, DesignedLaw, Output
from gridloop.runtime.core.arbiter.ratings import CurrentWindow
from gridloop.runtime.core.controller import Controller
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.core.safety.states import State
from gridloop.runtime.core.values import View
from support.designs import SIX, design_from

GOOD = Reading(48.0, 10.0, False, True)
LIVE = Setting(True, 48.0, LocalLoop(0, 0, 0, 0))


@pytest.fixture(autouse=True)
def _no_bounds_on_current(monkeypatch):
    """These readings are scripted, and follow no command. `arbiter/` tests those bounds."""
    monkeypatch.setattr(CurrentWindow, "clip", lambda _, wish, *__: wish)


class Driven:
    """dg1 of six-dg, ticked by hand."""

    def __init__(self, law=DesignedLaw, setting=LIVE, resume="no"):
        design = design_from(SIX)
        self.controller = Controller(Plan(design.grid, "dg1", design, law))
        self.names = list(design.neighbours("dg1"))
        self.now, self.setting = 0.0, setting
        self.controller.safety.arm(resume)

    def tick(self, reading=GOOD, share=None, done=True, on_time=True):
        controller = self.controller
        self.now += 0.02
        others = {} if share is None else dict.fromkeys(self.names, Output(48, 0, share, 0))
        controller.observe(self.now, reading)
        if controller.safety.needs_setting:
            controller.begin(self.setting)
        view = View(others, controller.plan.links)
        self.role = controller.announce(self.now, view)[0]
        if write := controller.decide(self.now, view):
            controller.confirm(write, done)
        controller.safety.timing.note(on_time)
        return write

    def ticks(self, count, *arguments, **options):
        return [self.tick(*arguments, **options) for _ in range(count)]


@pytest.fixture
def node():
    driven = Driven()
    driven.ticks(30)
    assert driven.controller.safety.state is State.RUNNING
    return driven


@pytest.mark.parametrize(
    ("reading", "ticks", "reason"),
    [
        (Reading(61.0, 10.0), 3, "over-voltage"),
        (Reading(28.0, 10.0), 3, "under-voltage"),
        (Reading(48.0, 60.0), 51, "over-current"),
        (Reading(48.0, -120.0), 3, "severe over-current"),
        (Reading(math.nan, 10.0), 3, "implausible"),
        (Reading(4800.0, 10.0), 3, "implausible"),
        (Reading(48.0, 0.0, False, False), 3, "converter off"),
        (None, 51, "device lost"),
    ],
)
def test_a_fault_trips_after_its_delay_and_latches(node, reading, ticks, reason):
    node.ticks(ticks - 1, reading)
    node.ticks(11 * ticks)
    node.ticks(ticks - 1, reading)
    assert node.controller.safety.state is (State.RUNNING if reading else State.HOLDING)
    assert node.tick(reading).kind == "stop"
    assert node.controller.safety.reason.startswith(reason)
    assert not node.controller.safety.obey("arm")
    assert node.ticks(5, GOOD._replace(enabled=False)) == [None] * 5
    assert node.controller.safety.obey("reset")
    assert node.tick() is None


def test_a_bus_that_swings_in_and_out_of_its_limits_trips(node):
    for voltage in [70.0, 48.0, 20.0, 48.0] * 2:
        node.tick(Reading(voltage, 10.0))
    assert "-voltage" in node.controller.safety.reason


def test_a_node_that_cannot_start_is_still_protected():
    blind, unanswered = Driven(), Driven(setting=None)
    assert blind.ticks(3, Reading(127.0, 10.0))[-1].kind == "stop"
    unanswered.ticks(55)
    assert unanswered.controller.safety.reason.startswith("device lost")


def test_the_ramp_waits_for_an_output_that_is_slow_to_come_on():
    node = Driven(setting=Setting(False, 48.0, None))
    waiting = node.ticks(5, done=False) + node.ticks(40, Reading(48.0, 0.0, False, False))
    assert {write.command for write in waiting} == {48.0}
    node.ticks(30)
    assert node.controller.safety.state is State.RUNNING


def test_the_local_loop_is_written_again_after_a_failed_read(node):
    assert [write and bool(write.local_loop) for write in map(node.tick, (None, GOOD, GOOD))] == [
        None,
        True,
        False,
    ]


def test_a_law_that_cannot_shift_is_ramped_in_and_not_jumped_to():
    class Fixed(ControlLaw):
        def decide(self, own, neighbours):
            return 52.0

    commands = [write.command for write in Driven(Fixed, resume="if live").ticks(30)]
    assert max(abs(b - a) for a, b in pairwise([48.0, *commands])) < 0.2
    assert commands[-1] == 52.0


def test_failed_reads_in_between_do_not_hide_a_fault(node):
    for reading in [Reading(70.0, 10.0), *[None] * 20] * 2 + [Reading(70.0, 10.0)]:
        node.tick(reading)
    assert node.controller.safety.reason.startswith("over-voltage")


def test_a_device_that_reads_but_refuses_commands_is_lost(node):
    node.ticks(53, done=False)
    assert node.controller.safety.reason.startswith("device lost")


def test_the_safe_state_is_written_until_it_is_confirmed_and_again_if_undone(node):
    node.controller.safety.obey("stop")
    assert {write.kind for write in node.ticks(5, None, done=False)} == {"stop"}
    assert node.tick(None).kind == "stop"
    assert node.tick(None) is None
    assert node.tick(GOOD).kind == "stop"
    node.controller.safety.obey("stop")
    assert node.tick(Reading(48.0, 10.0)).kind == "stop"


def test_without_neighbours_the_command_is_held(node):
    moved = node.ticks(10, share=0.5)[-1].command
    assert {write.command for write in node.ticks(100, Reading(45.0, 15.0))} == {moved}


def test_the_command_leaves_its_limit_as_soon_as_the_error_turns(node):
    writes = [node.tick(Reading(48 + k % 2 / 100, 10 + k % 2 / 100), 0.9) for k in range(2000)]
    assert max(write.command for write in writes) == pytest.approx(57.6)
    assert (node.controller.safety.state, node.role) == (State.LIMITED, Role.RELAY)
    assert node.ticks(2, share=0.1)[-1].command < 57.5
    for k in range(6):
        node.tick(Reading(48 + k / 100, 10 + k / 100), 0.4)
    assert node.controller.safety.state is State.RUNNING


def test_at_its_current_limit_a_node_backs_off_but_never_pushes(node):
    start, limited = node.tick().command, GOOD._replace(limited=True)
    assert max(write.command for write in node.ticks(50, limited, share=0.9)) <= start
    assert node.role is Role.RELAY
    assert node.ticks(3, limited, share=0.1)[-1].command < start


def test_late_ticks_hold_the_command_until_they_are_on_time_again(node):
    node.ticks(2, on_time=False)
    assert node.controller.safety.state is State.RUNNING
    node.ticks(15, on_time=False)
    assert (node.controller.safety.state, node.role) == (State.HOLDING, Role.ABSENT)
    assert "verified" in node.controller.safety.reason
    assert len({write.command for write in node.ticks(20, share=0.9, on_time=False)}) == 1
    node.ticks(60)
    assert node.controller.safety.state is State.RUNNING


def test_a_start_on_a_dead_bus_is_a_ramp_from_its_voltage():
    node = Driven(setting=Setting(False, 48.0, None))
    writes = node.ticks(20, Reading(0.0, 0.0))
    assert (writes[0].kind, writes[0].command) == ("start", 0.0)
    assert writes[0].local_loop.feedback(0.0, 0.0) == 0.0
    assert all(0 < b.command - a.command < 48 * 0.02 / 0.5 + 0.01 for a, b in pairwise(writes))


def test_a_take_over_keeps_the_converter_exactly_where_it_is():
    old = LocalLoop(-0.1, -0.3, 47.0, 8.0)
    for write in Driven(setting=Setting(True, 50.3, old), resume="if live").ticks(5):
        output = write.command + write.local_loop.feedback(48.0, 10.0)
        assert output == pytest.approx(50.3 + old.feedback(48.0, 10.0))


@pytest.mark.parametrize("setting", [Setting(False, 48.0, None), Setting(None, 0.0, None)])
def test_resuming_never_switches_a_converter_on(setting):
    node = Driven(setting=setting, resume="only if live")
    assert {write.kind for write in node.ticks(5, Reading(40.0, 0.0)) if write} == {"stop"}


@pytest.mark.parametrize("result", [lambda: math.nan, lambda: math.inf, lambda: 1 / 0, str])
def test_a_failing_law_trips_the_node(result):
    class Failing(DesignedLaw):
        def decide(self, own, neighbours):
            return result() if neighbours else super().decide(own, neighbours)

    node = Driven(Failing)
    node.ticks(30)
    assert node.tick(share=0.5).kind == "stop"
    assert node.controller.safety.reason.startswith("control law failed")


readings = st.none() | st.builds(
    Reading, st.floats(30, 59) | st.floats(), st.floats(-50, 50) | st.floats(), st.booleans()
)


@given(st.lists(st.tuples(readings, st.none() | st.floats(-100, 100), st.booleans()), min_size=20))
def test_no_input_gets_a_command_past_its_limits_or_its_slew(steps):
    node = Driven()
    last = node.ticks(30)[-1].command
    for reading, share, done in steps:
        write = node.tick(reading, share, done)
        if write and write.kind != "stop":
            assert 0.8 * 48 <= write.command <= 1.2 * 48
            assert abs(write.command - last) <= 4.8 + 1e-9
            last = write.command if done else last
