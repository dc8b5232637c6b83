"""One node's tick in virtual time: what it logs and reports when something is wrong."""

import logging

import pytest

from gridloop.configs.hardware.signals import Reading, Setting
from gridloop.drivers.errors import RefusedError
from gridloop.runtime import ControlLaw
from gridloop.runtime.node.node import Node, Ports
from gridloop.runtime.node.saved_state import SavedState
from gridloop.testbed.memory_backend import run_at_once
from support.links import BytesLink, deliver
from support.round_numbers import PERIOD, round_plan


class Desk:
    """A converter, a clock and a broker for any number of nodes of the generator `a`."""

    def __init__(self, on=False):
        self.on, self.limited, self.refusal, self.time = on, False, None, 0.0
        self.nodes, self.commands = [], 0

    def add(self, start, plan=None):
        plan = plan or round_plan()
        link = BytesLink(plan, self._publish)
        ports = Ports(self, lambda: self.time, link, lambda _: None, lambda _: None)
        self.nodes.append(Node(plan, ports, start, SavedState()))
        return self.nodes[-1]

    def run(self, ticks):
        for _ in range(ticks):
            self.time += PERIOD
            for node in self.nodes:
                run_at_once(node.tick())

    def _publish(self, topic, payload):
        for node in self.nodes:
            deliver(node, topic, payload)

    async def read(self):
        return Reading(100.0, 5.0, self.limited, self.on)

    async def read_setting(self):
        return Setting(self.on, 100.0, None)

    async def write(self, command, local_loop=None):
        if self.refusal:
            raise self.refusal
        self.commands += 1

    async def start(self, command, local_loop):
        self.on = True

    async def stop(self):
        self.on = False
        return True


@pytest.fixture
def desk(caplog):
    caplog.set_level(logging.INFO)
    desk = Desk()
    desk.add("arm")
    desk.run(80)  # until it has said that it hears no neighbour
    assert desk.nodes[0].safety.state == "running"
    caplog.clear()
    return desk


def test_refused_writes_trip_and_the_status_names_the_refusal(desk, caplog):
    desk.refusal = RefusedError("illegal data value at register 8")
    desk.run(15)
    status = desk.nodes[0].status([])
    assert (status.state, desk.on) == ("tripped", False)
    assert "refused requests for 1.25 s (illegal data value at register 8)" in status.reason
    assert status.reason in caplog.text


def test_a_state_that_flaps_is_logged_at_a_bounded_rate_with_a_count(desk, caplog):
    for _ in range(40):  # 80 changes in 30 s
        desk.limited = True
        desk.run(1)
        desk.limited = False
        desk.run(5)
    desk.run(50)
    assert 6 < len(caplog.messages) <= 14
    counts = [
        int(text.split("last of ")[1].split()[0]) if "last of" in text else 1
        for text in caplog.messages
    ]
    assert (sum(counts), caplog.messages[-1].startswith("a: running")) == (80, True)


def test_an_error_in_a_users_law_is_logged_once_with_its_traceback(caplog):
    class Mine(ControlLaw):
        def decide(self, own, neighbours):
            return neighbours["nobody"].voltage

    desk = Desk()
    desk.add("arm", round_plan()._replace(law=Mine))
    desk.run(20)
    assert caplog.text.count('return neighbours["nobody"].voltage') == 1
    assert "Traceback" in caplog.text


def test_a_converter_that_is_found_live_is_an_alarm_in_the_log_and_the_status(caplog):
    desk = Desk(on=True)
    node = desk.add("standby")
    desk.run(3)
    (alarm,) = node.status([]).alarms
    assert ("live and uncontrolled" in alarm, desk.on, desk.commands) == (True, True, 0)
    assert [record.levelname for record in caplog.records if alarm in record.message] == ["WARNING"]


@pytest.mark.parametrize(("start", "state"), [("arm", "standby"), ("read-only", "read-only")])
def test_a_second_node_leaves_the_converter_to_the_first_and_both_say_so(desk, start, state):
    second, before = desk.add(start), desk.commands
    desk.run(30)
    assert [node.safety.state for node in desk.nodes] == ["running", state]
    assert (desk.commands, desk.on) == (before + 30, True)
    for node in desk.nodes:
        assert node.status([]).alarms[0].startswith("another node")
    desk.nodes.remove(second)
    desk.run(20)
    assert [alarm.code for alarm in desk.nodes[0].alarms] == ["no neighbour"]


def test_two_nodes_that_start_at_once_never_both_go_on_commanding():
    desk = Desk()
    nodes = desk.add("arm"), desk.add("arm")
    desk.run(30)
    assert sum(node.safety.commanding for node in nodes) <= 1
    assert all(node.status([]).alarms for node in nodes)
