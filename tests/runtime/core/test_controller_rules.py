"""The controller's rules one by one, on round numbers, with a law and watches set by the test."""

import math
from collections import namedtuple
from types import SimpleNamespace

import pytest
from msgspec.structs import astuple, replace

from gridloop.configs import GridloopError
from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.configs.hardware.wiring import DeviceTiming
from gridloop.protocol.alarms import Frozen, NotKnownOff, Twin, Uncontrolled
from gridloop.protocol.messages import NO_CUES, Cues, Role, TrialCue
from gridloop.runtime import Ability, ControlLaw, LinkWeights, Output
from gridloop.runtime.core.arbiter.ratings import CurrentWindow
from gridloop.runtime.core.controller import Controller
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.core.safety.interlock import Interlock
from gridloop.runtime.core.safety.states import State
from gridloop.runtime.core.values import FULL_ROOM, Findings, References, Standing, View
from support.round_numbers import FILTER, GRID, PERIOD, SUPPLY, round_plan

GOOD, OFF = Reading(100.0, 5.0, enabled=True), Reading(100.0, 0.0, enabled=False)
UNTOLD, DEAD, HIGH = Reading(100.0, 5.0), Reading(0.0, 0.0), Reading(130.0, 5.0)
LIVE, SWITCHED_OFF = Setting(True, 100.0, None), Setting(False, 0.0, None)
LOOP = LocalLoop(-0.25, -0.5, 100.0, 5.0)
OWN = Output(100.0, 5.0, 0.5, 0.25)
OTHERS = {"b": Output(1.0, 2.0, 0.25, 1.0), "c": Output(3.0, 4.0, 0.75, 5.0)}
Written = namedtuple("Written", "kind command local_loop")
STOP = ("stop", 0.0, None)


@pytest.fixture(autouse=True)
def _no_bounds_on_current(monkeypatch):
    """These readings are scripted, and follow no command. `arbiter/` tests those bounds."""
    monkeypatch.setattr(CurrentWindow, "clip", lambda _, wish, *__: wish)


class Law(ControlLaw):
    """Commands `volts`, and keeps a list of what it was told."""

    volts, consensus = 104.0, 0.25

    def __init__(self, design, name):
        self.calls = []

    def decide(self, own, neighbours):
        self.inputs = own, dict(neighbours)
        return self.volts

    def shift(self, volts):
        self.volts += volts

    def clipped(self, volts):
        self.calls.append(("clipped", volts))

    def follow(self, own, neighbours):
        self.calls.append(("follow", own, neighbours))

    def scale_sharing(self, gain):
        self.calls.append(("scale", gain))


FOLLOWED = ("follow", OWN, OTHERS)


class Node:
    """Ticks a controller as a node does. `law` and `watches` are those in use."""

    def __init__(self, monkeypatch, plan=None, setting=LIVE, law=Law, dispatch=None, **options):
        def new_law(*arguments):
            self.law = law(*arguments)
            return self.law

        monkeypatch.setattr("gridloop.runtime.core.controller.Watches", self._new_watches)
        self.plan = (plan or round_plan())._replace(law=new_law)
        self.controller = Controller(self.plan, Interlock(self.plan, **options), dispatch)
        self.setting, self.now, self.links = setting, 10.0, None

    def _new_watches(self, plan, can_back_off):
        self.watches = watches = SimpleNamespace(
            alarms=(), held_command=None, gain=1.0, hold_reason="", trip_reason="", heard=[]
        )

        def is_due(now, own, command):
            watches.told = now, own, command
            return True

        def examine(reading, own, view, override, standing):
            watches.seen = reading, own, view.outputs
            return Findings(*(getattr(watches, name) for name in Findings.__struct_fields__))

        def exchange_trials(now, cues):
            watches.heard += [(now, cues)] if cues else []
            return TrialCue(now)

        return SimpleNamespace(is_due=is_due, examine=examine, exchange_trials=exchange_trials)

    def view(self, others=None, cues=None):
        roles = dict.fromkeys(cues or (), Role.ABSENT)
        return View(others or {}, self.links or self.controller.plan.links, cues or {}, roles=roles)

    def announce(self, others):
        return self.controller.announce(self.now, self.view(others))[:2]

    def tick(self, reading=GOOD, others=None, done=True, verified=True, cues=None):
        controller, view = self.controller, self.view(others, cues)
        self.now += PERIOD
        controller.observe(self.now, reading)
        if controller.safety.needs_setting:
            controller.begin(self.setting)
        role, output, self.cues = controller.announce(self.now, view)
        self.announced = role, output
        if write := controller.decide(self.now, view):
            controller.confirm(write, done, verified)
        return write and Written(*astuple(write))

    def ticks(self, count, *arguments, **options):
        return [self.tick(*arguments, **options) for _ in range(count)]

    def commands(self, count, *arguments, **options):
        return [write.command for write in self.ticks(count, *arguments, **options)]

    def ticks_to_run(self, *arguments, **options):
        for count in range(1, 300):
            self.tick(*arguments, **options)
            if self.controller.safety.state is not State.STARTING:
                assert self.shown == ("running", "")
                return count
        return math.inf

    def run(self, *arguments):
        """Start, and end up running at 104 V."""
        self.controller.safety.arm()
        self.ticks_to_run(*arguments)
        self.tick(others=OTHERS)
        self.law.calls.clear()
        return self

    @property
    def shown(self):
        return self.controller.safety.state, self.controller.safety.full_reason


@pytest.fixture
def make(monkeypatch):
    return lambda *arguments, **options: Node(monkeypatch, *arguments, **options)


@pytest.fixture
def node(make):
    return make().run()


def test_a_new_controller_writes_nothing_and_knows_nothing(make):
    node = make()
    controller = node.controller
    assert (node.shown, controller.alarms, controller.progress) == (("standby", ""), (), None)
    assert (controller.exciter, controller.law_error) == (None, None)
    flags = "switched_on", "rival", "reading", "unsafe", "stop_verified", "commanding"
    assert not any(getattr(controller.safety, flag) for flag in flags)
    assert node.announce({}) == (Role.ABSENT, (0, 0, 0, 0))
    assert (node.tick(None), controller.alarms) == (None, ())
    assert (node.tick(OFF), controller.safety.reading) == (None, OFF)
    assert node.announced == (Role.ABSENT, (100, 0, 0, 0))


def test_a_start_switches_on_where_the_converter_is_and_ramps_in_one_soft_start(make):
    node = make()
    controller = node.controller
    assert controller.safety.obey("arm")
    assert (node.shown, controller.progress) == (("starting", "waiting for the device"), 0)
    assert (controller.safety.commanding, controller.safety.needs_setting) == (False, False)
    assert (node.tick(), node.shown) == (("start", 100.0, LOOP), ("starting", ""))
    assert (controller.safety.commanding, controller.safety.switched_on) == (True, True)
    assert node.tick() == ("command", 100.5, LOOP)
    assert node.tick(others=OTHERS) == ("command", 101.0, LOOP)
    assert (controller.progress, node.announced[0]) == (0.25, Role.ABSENT)
    assert (node.law.calls, node.law.inputs) == ([FOLLOWED], (OWN, {}))
    assert (node.ticks_to_run(), controller.progress) == (6, None)
    assert node.tick(others=OTHERS) == ("command", 104.0, None)
    assert (node.announced, node.law.inputs) == ((Role.SHARING, OWN), (OWN, OTHERS))
    assert node.law.calls == [FOLLOWED] * 2  # again, as the ramp's last ticks heard nobody


def test_a_node_that_started_alone_follows_its_first_neighbours_once(make):
    node = make()
    node.controller.safety.arm()
    node.ticks_to_run()
    node.ticks(3, others=OTHERS)
    assert node.law.calls == [FOLLOWED]


def test_the_ramp_waits_until_the_output_is_on_and_for_each_write(make):
    node = make(setting=SWITCHED_OFF)
    node.controller.safety.arm()
    assert node.ticks(2, OFF, done=False) == [("start", 100.0, LOOP._replace(current=0.0))] * 2
    assert (node.controller.safety.switched_on, node.controller.safety.commanding) == (False, True)
    assert node.commands(3, OFF) == [100.0] * 3
    assert node.commands(3, done=False) == [100.5] * 3
    assert (node.tick(None), node.cues) == (None, NO_CUES)


def test_an_armed_node_waits_for_its_device_however_long(make):
    node = make()
    node.controller.safety.arm()
    assert (node.ticks(50, None), node.shown[0]) == ([None] * 50, "starting")
    node.tick(done=False)
    assert node.ticks(11, None)[-1] == STOP


def test_a_device_that_does_not_tell_its_setting_is_lost_and_not_off(make):
    node = make(setting=None)
    node.controller.safety.arm()
    node.controller.safety.note_failure("illegal address", True)
    node.ticks(2, OFF)
    node.controller.safety.note_failure("illegal address", True)
    assert node.ticks(10, OFF) == [None] * 9 + [STOP]
    assert node.shown == ("tripped", "the device refused requests for 1.25 s (illegal address)")


def test_a_slow_device_has_longer_to_switch_on(make):
    node = make(round_plan(timing={"a": DeviceTiming(1.0, 0.0)}), SWITCHED_OFF)
    node.controller.safety.arm()
    assert node.ticks(20, OFF).index(STOP) == 19


def test_an_arm_lapses_unless_it_is_renewed_or_has_switched_on(make):
    node = make()
    controller = node.controller
    assert not controller.safety.may_switch_on(0.0)
    assert controller.safety.obey("arm", 11.0)
    assert [controller.safety.arm(until=12.0), controller.safety.arm(until=11.5)] == [False, False]
    assert (controller.safety.may_switch_on(12.0), controller.safety.may_switch_on(12.1)) == (
        True,
        False,
    )
    assert controller.safety.reason == "the order to start lapsed before the device had switched on"
    assert node.tick() == STOP
    controller.safety.obey("arm", node.now + 0.2)
    assert node.ticks_to_run() == 9
    assert not controller.safety.may_switch_on(0.0)


def test_a_second_start_owes_nothing_to_the_first(node):
    node.ticks(2, HIGH, done=False)
    node.controller.safety.obey("stop")
    node.law.volts, node.setting = 0.0, Setting(True, 96.0, None)
    node.controller.safety.arm()
    assert (node.controller.safety.unsafe, node.controller.safety.commanding) == (False, False)
    assert [write[:2] for write in node.ticks(2, OFF)] == [("start", 96.0), ("command", 96.0)]
    assert node.commands(2, HIGH) == [97.0, 98.0]


@pytest.mark.parametrize(
    ("options", "ticks"),
    [
        ({}, 12),
        ({"cues": {"b": Cues(ramping=9.0), "c": NO_CUES}}, 84),
        ({"cues": {"b": Cues(ramping=9.0), "c": Cues(ramping=9.0)}}, 12),
        ({"others": OTHERS}, 10),
    ],
)
def test_a_dead_bus_is_ramped_slowly_beside_a_node_that_stays_behind(make, options, ticks):
    node = make(setting=SWITCHED_OFF)
    node.controller.safety.arm()
    assert node.tick(DEAD) == ("start", 0.0, LocalLoop(-0.25, -0.5, 0.0, 0.0))
    assert node.ticks_to_run(**options) == ticks


def test_a_node_tells_how_far_the_roll_call_is_and_starts_it_afresh(make):
    node, cues = make(), {name: Cues(ramping=9.0) for name in "bc"}
    node.controller.safety.arm()
    told = []
    for reading in (GOOD, GOOD, GOOD, None, GOOD):
        node.tick(reading, cues=cues)
        told.append(node.cues.ramping)
    assert told == [None, 0, 1, None, 0]


@pytest.mark.parametrize(("refresh", "lag", "wait"), [(0, 0, 5.0), (1.0, 0.5, 8.0)])
def test_a_long_ramp_waits_for_its_reading_but_not_for_ever(make, refresh, lag, wait):
    node = make(round_plan(timing={"a": DeviceTiming(refresh, lag)}), SWITCHED_OFF)
    for _ in range(2):
        node.controller.safety.arm()
        node.tick(DEAD)
        assert node.ticks_to_run(DEAD, OTHERS) == 10 + wait / PERIOD
        node.controller.safety.obey("stop")


def test_a_long_ramp_ends_once_the_reading_fits_the_command_but_a_short_one_at_once(make):
    for amps, ticks in ((7.0, 10), (6.9, 50)):
        node = make(setting=SWITCHED_OFF)
        node.controller.safety.arm()
        node.tick(DEAD)
        assert node.ticks_to_run(Reading(94.0, amps), OTHERS) == ticks
    short = make()
    short.controller.safety.arm()
    assert short.ticks_to_run(Reading(80.0, 5.0)) == 9


def test_a_slow_ramp_gives_its_reason(make):
    stiff = GRID.replace("resistance = 10.0", "resistance = 0.1")
    node = make(round_plan(stiff, timing={"b": DeviceTiming(0.0, 0.875)}), SWITCHED_OFF)
    node.controller.safety.arm()
    node.tick(DEAD)
    assert node.controller.safety.reason.startswith("the ramp takes about 7 s")  # 104 V at 14.7 V/s


@pytest.mark.parametrize(("command", "first"), [(None, 102.5), (124.0, 120.0)])
def test_a_start_begins_behind_the_filter_and_within_the_limit(make, command, first):
    node = make(setting=Setting(True, command, None))
    node.controller.safety.arm()
    assert node.tick().command == first


@pytest.mark.parametrize("resume", ["if live", "only if live"])
@pytest.mark.parametrize("volts", [80.0, 120.0])
def test_a_live_converter_is_taken_over_where_it_is(make, resume, volts):
    node, reading = make(setting=Setting(True, volts - 1, None)), Reading(100.0, 7.0)
    node.controller.safety.arm(resume)
    assert node.ticks(2, reading) == [("start", volts, LOOP), ("command", volts, LOOP)]
    assert (node.ticks_to_run(reading), node.tick(reading).command) == (4, volts)


class Fixed(ControlLaw):
    def decide(self, own, neighbours):
        return 104.0


@pytest.mark.parametrize(
    ("setting", "law"), [(Setting(True, 79.0, None), Law), (SWITCHED_OFF, Law), (LIVE, Fixed)]
)
def test_what_cannot_be_taken_over_is_ramped(make, setting, law):
    node = make(setting=setting, law=law)
    node.controller.safety.arm("if live")
    node.ticks_to_run(others=OTHERS)
    assert node.tick().command == 104


def test_a_supply_that_only_looks_live_is_taken_over_without_a_local_loop(make):
    text = GRID.replace('"converter"', '"node"').replace(FILTER, SUPPLY, 1)
    text = text.replace('name = "a"', 'name = "a"\ndevice.profile = "riden-rd6018"')
    node = make(round_plan(text), Setting(None, 101.0, None))
    node.controller.safety.arm("only if live")
    assert node.tick(UNTOLD) == ("start", 101.0, None)


def test_a_setting_that_comes_after_a_stop_is_not_started_from(make):
    node = make()
    node.controller.safety.arm()
    node.controller.observe(node.now, UNTOLD)
    node.controller.safety.obey("stop")
    node.controller.begin(LIVE)
    node.controller.safety.arm()
    node.tick(UNTOLD)
    node.controller.begin(SWITCHED_OFF)
    assert node.commands(2) == [100.5, 101.0]


def test_a_restart_does_not_switch_on_what_it_finds_off(make):
    node = make(setting=SWITCHED_OFF)
    node.controller.safety.arm("only if live")
    node.controller.replace_plan(node.plan)
    assert node.tick(OFF) == STOP
    assert node.shown == ("stopped", "the converter was found off after a restart")


def test_a_new_design_takes_the_converter_over_without_switching_it_on_again(node):
    plain = round_plan(GRID.replace('"converter"', '"node"'))
    node.controller.replace_plan(plain._replace(law=node.plan.law))
    assert (node.shown, node.controller.progress) == (("starting", "changing design"), 0)
    assert node.ticks(6) == [("command", 100.0, (0, 0, 0, 0))] * 5 + [("command", 100.0, None)]


def extended(node, monkeypatch, share):
    """A plan that the node goes on with, and whose operating point has this share."""
    monkeypatch.setattr(Plan, "continues", lambda new, old: old is node.plan)
    equilibrium = replace(node.plan.design.equilibrium, share=share)
    return round_plan(equilibrium=equilibrium)._replace(law=node.plan.law)


def test_an_extension_keeps_the_output_and_the_consensus_as_they_are(node, monkeypatch):
    node.law.consensus = 0.75
    node.tick(others=OTHERS)
    node.controller.replace_plan(extended(node, monkeypatch, share=0.3))
    # At 5 A the new operating point of 3 A takes 1 V off, which the command makes up for.
    assert node.tick(others=OTHERS) == ("command", 105.0, LOOP._replace(current=3.0))
    assert (node.shown, node.announced[1].consensus) == (("running", ""), 0.75)
    assert (node.tick(others=OTHERS), node.law.consensus) == (("command", 105.0, None), 0.75)


@pytest.mark.parametrize(("share", "command"), [(-9.5, 120.0), (10.5, 80.0)])
def test_no_new_operating_point_takes_the_command_out_of_limits(node, monkeypatch, share, command):
    node.controller.replace_plan(extended(node, monkeypatch, share))
    assert node.commands(2) == [command] * 2


def test_links_round_a_loss_reach_the_law_and_the_relay_also_after_a_restart(make):
    class Relinking(Law):
        def decide(self, own, neighbours):
            return self.volts

        def relink(self, links, restore):
            self.calls.append((links, restore))

    node, links = make(law=Relinking).run(), {"b": LinkWeights(3, 1), "c": LinkWeights(1, 1)}
    node.links = links
    node.tick()
    assert node.law.calls == [(links, True)]
    node.controller.safety.obey("stop")
    node.tick(OFF, OTHERS)
    assert node.announced == (Role.RELAY, (100, 5, 0.375, 2))
    node.controller.safety.obey("reset")
    node.controller.safety.arm()
    node.tick()
    assert node.law.calls == [(links, True)]
    node.law.relink = lambda *_: 1 / 0
    node.links = dict(links)
    node.tick()
    assert (node.controller.safety.state, type(node.controller.law_error)) == (
        "tripped",
        ZeroDivisionError,
    )


@pytest.mark.parametrize(
    ("vector", "fault"),
    [([1] * 9, "has 9 numbers, and the most is 8"), ([1, math.nan], "gave nan")],
)
def test_a_laws_vector_is_passed_on_while_it_is_short_and_finite(node, vector, fault):
    assert node.announced[1].vector == ()
    node.law.vector = range(8)
    node.ticks(2)
    assert node.announced[1].vector == tuple(range(8))
    node.law.vector = vector
    assert (node.tick(), node.controller.safety.state) == (STOP, "tripped")
    assert fault in node.controller.safety.reason


def test_a_design_that_cannot_be_set_up_changes_nothing(node):
    with pytest.raises(GridloopError, match=r"ZeroDivisionError.*test_controller_rules\.py:\d+"):
        node.controller.replace_plan(round_plan()._replace(law=lambda *_: 1 / 0))
    assert (node.controller.plan, node.tick().command) == (node.plan, 104)


def test_without_a_design_or_a_filter_the_rated_voltage_is_held(make):
    grid = round_plan(GRID.replace('"converter"', '"node"')).grid
    bare = tuple(replace(each, filter=None) for each in grid.generators)
    plan = round_plan()._replace(grid=replace(grid, generators=bare), design=None)
    node = make(plan, Setting(True, None, None))
    node.controller.safety.arm()
    assert node.tick(Reading(96.0, 5.0)).command == 96
    assert node.commands(9)[-1] == 100


def test_a_stop_is_written_until_it_is_taken_and_says_what_is_known(node):
    controller, ordered = node.controller, "stopped by an operator"
    controller.exciter = object()
    assert controller.safety.obey("stop")
    assert (controller.safety.commanding, controller.alarms) == (False, ())
    assert node.shown == ("stopped", f"{ordered}; not known to be off")
    controller.safety.note_failure("no reply", False)
    assert node.ticks(2, done=False) == [STOP] * 2
    assert (controller.alarms, controller.exciter) == ((NotKnownOff("no reply"),), None)
    controller.confirm(controller.decide(node.now, node.view()), True)
    assert node.shown == ("stopped", f"{ordered}; the stop was sent, not verified")
    assert (controller.alarms, controller.safety.stop_verified) == ((NotKnownOff(),), False)
    assert not controller.safety.obey("stop")
    assert node.ticks(2, OFF) == [STOP, None]
    assert (node.shown, controller.alarms, controller.safety.stop_verified) == (
        ("stopped", ordered),
        (),
        True,
    )
    assert node.tick() == STOP
    node.ticks(11, None)
    assert node.shown[1].endswith("no longer answers")


def test_a_latched_node_starts_with_a_stop_and_keeps_asking_a_device_that_does_not_tell(make):
    node = make(state=State.TRIPPED, reason="earlier")
    assert (node.ticks(2, UNTOLD), node.shown) == ([STOP, STOP], ("tripped", "earlier"))
    assert not node.controller.safety.obey("arm")
    assert node.controller.safety.obey("reset")
    assert node.shown == ("standby", "not armed")


@pytest.mark.parametrize("reading", [GOOD, UNTOLD])
def test_a_converter_that_is_live_in_standby_is_an_alarm_until_a_node_has_it(make, reading):
    node = make()
    assert node.tick(reading) is None
    assert node.controller.alarms == (Uncontrolled("read"),)
    node.controller.safety.note_rival(Twin(True))
    node.tick(reading)
    assert node.controller.alarms == ()
    node.controller.safety.note_rival(None)
    node.tick(reading)
    node.controller.safety.arm()
    assert node.controller.alarms == ()


def test_after_a_crash_the_converter_may_be_live_but_that_is_no_matter_for_a_reader(make):
    node = make(left_on=True)
    node.tick(None)
    assert node.controller.alarms == (Uncontrolled("left on"),)
    reader = make(state=State.READ_ONLY, left_on=True)
    assert (reader.ticks(2, UNTOLD), reader.controller.alarms) == ([None] * 2, ())


def test_a_rival_makes_a_start_give_way_and_trips_a_node_that_has_written(make):
    rival = "another node is in command of this generator"
    for ticks, state in ((0, "standby"), (1, "tripped"), (20, "tripped")):
        node = make()
        node.controller.safety.arm()
        node.ticks(ticks)
        node.controller.safety.note_rival(None)
        assert node.controller.safety.reason != rival
        node.controller.safety.note_rival(Twin(True))
        assert (node.controller.safety.state, node.controller.safety.reason) == (state, rival)


def test_what_led_to_a_trip_stays_on_show_until_the_reset(make):
    node = make().run()
    node.watches.alarms, node.watches.trip_reason = (Frozen("voltage"),), "oscillating"
    assert (node.tick(), node.shown) == (STOP, ("tripped", "oscillating"))
    assert node.controller.alarms == (Frozen("voltage"),)
    node.controller.safety.obey("reset")
    assert node.controller.alarms == ()
    node.run().watches.alarms = (Frozen("current"),)
    node.tick()
    assert node.controller.alarms == (Frozen("current"),)
    node.controller.safety.obey("stop")
    assert node.controller.alarms == ()


def test_a_low_bus_trips_a_running_node(node):
    assert node.ticks(3, Reading(50.0, 5.0))[-1] == STOP


def test_a_wild_reading_never_reaches_the_law_and_the_local_loop_is_written_again(node):
    assert (node.tick(Reading(math.nan, 5.0)), node.controller.safety.reading) == (None, None)
    assert node.announced == (Role.ABSENT, OWN)
    assert [write.local_loop for write in node.ticks(2)] == [LOOP, None]


def test_failed_writes_hold_the_command_and_then_trip(node):
    node.law.volts = 105.0
    assert node.ticks(2, others=OTHERS, done=False) == [
        ("command", 105, None),
        ("command", 104, LOOP),
    ]
    assert node.law.calls == [FOLLOWED]
    node.ticks(3, done=False)
    assert node.shown == ("holding", "commands are not getting through to the device")
    assert node.ticks(7, done=False).index(STOP) == 6


@pytest.mark.parametrize(
    ("profile", "state"), [("gridloop-sim", "running"), ("gridloop-sim-23", "tripped")]
)
def test_with_function_23_a_failed_read_is_a_failed_write(make, profile, state):
    text = GRID.replace('name = "a"', f'name = "a"\ndevice.profile = "{profile}"')
    node = make(round_plan(text)).run()
    for reading in [None, GOOD] * 6:
        node.tick(reading)
    assert node.shown[0] == state


def test_a_hold_keeps_the_command_and_gives_its_present_reason(node):
    node.watches.hold_reason = "frozen reading"
    node.tick()
    node.law.volts = 110.0
    assert node.commands(1, others=OTHERS) == [104]
    assert (node.shown, node.announced[0]) == (("holding", "frozen reading"), Role.ABSENT)
    assert (node.law.calls, node.watches.seen[2]) == ([FOLLOWED], {})
    node.controller.safety.timing.late = True
    node.tick()
    assert node.shown[1].startswith("ticks are missed")
    node.controller.safety.timing.late, node.watches.hold_reason = False, ""
    assert (node.ticks(2)[1].command, node.shown) == (110, ("running", ""))


def test_the_watches_see_each_tick_and_exchange_cues(node):
    node.tick(others=OTHERS, cues=(cues := {"b": Cues(trial=TrialCue(1.0))}))
    assert (node.watches.told, node.watches.seen) == ((node.now, OWN, 104), (GOOD, OWN, OTHERS))
    assert node.watches.heard == [(node.now, cues)]
    assert node.cues == Cues(trial=TrialCue(node.now))
    node.law.volts = 110.0
    assert (node.tick(OFF).command, node.watches.seen[0]) == (104, OFF)
    assert node.announced[0] is Role.ABSENT


def test_the_law_goes_on_from_a_held_command_with_the_gain_that_was_found(node):
    for gain, held, scaled in [(1.0, 90.0, []), (0.3, 91.0, [("scale", 0.3)]), (0.3, 92.0, [])]:
        node.watches.held_command, node.watches.gain = held, gain
        assert node.commands(2) == [94 if held == 90 else held, held]
        node.watches.held_command = None
        node.tick(OFF)
        assert (node.tick().command, node.law.calls) == (held, scaled)
        node.law.volts += 0.5
        assert node.tick().command == held + 0.5
        node.law.calls.clear()


def test_the_dispatch_gives_the_share_and_moves_on_only_while_the_node_shares(make):
    told = []
    dispatch = SimpleNamespace(
        has_work=True,
        counter=None,
        room=FULL_ROOM,
        has_voltage_to_compare=False,
        heed_weights=lambda *_: None,
        standing=Standing(),
        use=lambda *arguments: told.append(arguments) or References(),
        share=lambda *arguments: told.append(arguments) or 0.75,
        advance=lambda *_: told.append("advance") or References(),
        follow=told.append,
    )
    limit = SimpleNamespace(share_offset=0.0, side=0, bias=0.0)
    law = type("Limited", (Law,), {"abilities": Ability.LIMIT_VOLTAGE, "limit": limit})
    node = make(law=law, dispatch=dispatch)
    node.controller.safety.arm()
    node.tick(others=OTHERS)
    assert told[1:] == [(node.now, GOOD, True), (node.plan, False), OTHERS]
    node.ticks_to_run()
    told.clear()
    node.tick()
    assert (told, node.announced[1].share) == ([(node.now, GOOD, True)], 0.75)
    for offset in (0.0, 0.125):
        limit.share_offset = offset
        node.tick(others=OTHERS)
        assert node.announced[1] == node.watches.seen[1] == OWN._replace(share=0.75 + offset)
        assert (node.law.inputs[0].share, told[-1]) == (0.75, "advance")


def test_an_excitation_is_added_to_the_law(node):
    node.controller.exciter = SimpleNamespace(offset=lambda now: now - node.now + 2)
    assert node.tick().command == 106


@pytest.mark.parametrize(
    ("volts", "commands", "limited"),
    [
        (120.0, [114, 120], False),
        (121.0, [114, 120], True),
        (80.0, [94, 84, 80], False),
        (79.0, [94, 84, 80], True),
    ],
)
def test_the_command_keeps_to_its_slew_and_range_and_the_law_is_told(
    node, volts, commands, limited
):
    node.law.volts = volts
    assert node.commands(len(commands)) == commands
    assert node.law.calls == [("clipped", each - volts) for each in commands if each != volts]
    assert node.shown == (("limited", "at its command limit") if limited else ("running", ""))


@pytest.mark.parametrize(
    ("amps", "commands"), [(0.5, [104, 103]), (0.0, [105, 105]), (-5.0, [105, 105])]
)
def test_at_its_current_limit_a_converter_may_only_back_off(node, amps, commands):
    for volts, command in zip((105.0, 103.0), commands, strict=True):
        node.law.volts = volts
        assert node.tick(Reading(100.0, amps, limited=True), OTHERS).command == command
    assert node.shown == ("limited", "at its current limit")
    assert (node.watches.seen[0].limited, node.watches.seen[2]) == (True, {})


def test_a_supply_is_limited_near_its_limit_and_free_after_five_clear_ticks(make):
    node = make(round_plan(GRID.replace(FILTER, SUPPLY, 1))).run()
    node.tick(Reading(100.0, 11.87))
    assert node.shown[0] == "running"
    for clear in (4, 4, 5):
        node.tick(Reading(100.0, 0.99 * 12))
        node.ticks(clear, others=OTHERS)
        assert node.shown[0] == ("running" if clear == 5 else "limited")
    assert node.law.calls == [FOLLOWED] * 13


def test_a_converter_that_holds_no_voltage_relays_its_neighbours_weighted_mean(make):
    relayed = Role.RELAY, (100.0, 5.0, 0.625, 4.0)
    node = make()
    for reading, role in ((UNTOLD, Role.ABSENT), (None, Role.ABSENT), (OFF, Role.RELAY)):
        node.tick(reading, OTHERS)
        assert node.announced[0] is role
    node.run().ticks(2, GOOD._replace(limited=True), OTHERS)
    assert node.announced == relayed
    node.controller.safety.obey("stop")
    assert (node.announce(OTHERS), node.announce({})[0]) == (
        relayed,
        Role.ABSENT,
    )


@pytest.mark.parametrize("attribute", ["volts", "consensus"])
def test_a_law_that_gives_no_number_trips_the_node(node, attribute):
    setattr(node.law, attribute, math.inf)
    assert node.tick() == STOP
    assert node.shown == ("tripped", "control law failed: ArithmeticError('it gave inf')")
    assert node.controller.law_error.__traceback__


def test_a_law_that_fails_at_the_start_never_switches_on(make):
    node = make(law=type("Broken", (Law,), {"volts": math.nan}))
    node.controller.safety.arm()
    assert node.tick() == STOP
    assert isinstance(node.controller.law_error, ArithmeticError)
