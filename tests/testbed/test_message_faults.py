"""Partitions, and loss and delay on chosen links: who hears whom, and how late."""

import asyncio
import contextlib

import pytest

from gridloop.configs import InputError
from gridloop.configs.experiments.scenario import (
    MessageDelay,
    MessageLoss,
    Partition,
    load_scenario,
)
from gridloop.configs.hardware.credentials import Credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.drivers.mqtt.link import Link
from gridloop.protocol.topics import topic
from gridloop.runtime import DesignedLaw
from gridloop.testbed.backend import NetworkFaults
from gridloop.testbed.broker import HOST, LocalBroker
from gridloop.testbed.lossy_relay import LossyRelay
from support.designs import SIX, TRIO, design_from, grid_from
from support.modbus import in_loop

ALL_LOST = {"kind": "message_loss", "probability": 1.0}


@pytest.mark.parametrize(
    ("event", "is_cut"),
    [
        (ALL_LOST | {"sender": "dg1"}, lambda sender, _: sender == "dg1"),
        (ALL_LOST | {"receiver": "dg1"}, lambda _, receiver: receiver == "dg1"),
        (ALL_LOST | {"sender": "dg1", "receiver": "dg2"}, lambda *link: link == ("dg1", "dg2")),
        (
            {"kind": "message_delay", "delay": 0.3, "sender": "dg2", "receiver": "dg1"},
            lambda *link: link == ("dg2", "dg1"),
        ),
        (
            {"kind": "partition", "groups": [["dg1", "dg2"], ["dg5"]]},
            lambda *link: set(link) != {"dg1", "dg2"} and not set(link) <= {"dg3", "dg4", "dg6"},
        ),
    ],
)
def test_only_the_named_links_fail_and_only_for_the_duration(gridloop_testbed, event, is_cut):
    heard = {}

    class Listening(DesignedLaw):
        def __init__(self, design, name):
            super().__init__(design, name)
            self.receiver = name

        def decide(self, own, neighbours):
            heard[self.receiver] = set(neighbours)
            return super().decide(own, neighbours)

    def links_after(seconds):
        bed.run(seconds)
        return {(sender, receiver) for receiver, senders in heard.items() for sender in senders}

    bed = gridloop_testbed(design_from(SIX).grid, design_from(SIX), law=Listening)
    whole = links_after(0.5)
    bed.inject(**event, duration=0.25)
    assert whole > links_after(0.24) == {link for link in whole if not is_cut(*link)}
    assert links_after(1.0) == whole


def test_overlapping_faults_add_up_on_the_links_that_they_share():
    losses = MessageLoss(0, 0.5, 1), MessageLoss(0, 0.5, 1, sender="a")
    delays = MessageDelay(0, 0.25, 1), MessageDelay(0, 0.5, 1, receiver="b")
    faults = NetworkFaults(events=(*losses, *delays, Partition(0, (("c",),), 1)))
    assert faults.on_link("a", "b") == (0.75, 0.75)
    assert faults.on_link("b", "a") == (0.5, 0.25)
    assert faults.on_link("c", "a")[0] == 1


@in_loop
async def test_in_real_time_the_relay_tells_the_receivers_apart():
    grid, broker = grid_from(TRIO), LocalBroker()
    outputs = {topic(grid.name, "output", name): name for name in "abc"}
    heard = {name: asyncio.Queue() for name in ("a", "b", "c", "silent")}

    async def senders_heard():
        """A status passes every fault, so it marks the end of what each link will carry."""
        for output, name in outputs.items():
            links[name].publish(output, b"")
            links[name].publish(topic(grid.name, "status", name), b"")
        found = {}
        for name, queue in heard.items():
            topics = []
            while sum(each not in outputs for each in topics) < 3:
                topics.append(await queue.get())
            found[name] = "".join(sorted(outputs.get(each, "") for each in topics))
        return found

    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(30):
        stack.callback(broker.stop)
        broker.start()
        relay = LossyRelay(broker.port, 0, grid)
        address, links = Broker(HOST, await relay.listen()), {}
        for name, queue in heard.items():
            topics = [*outputs, topic(grid.name, "status", None)]
            link = Link(address, Credentials(), topics, lambda at, _, q=queue: q.put_nowait(at))
            links[name] = await stack.enter_async_context(link.kept(required=True))
        assert await senders_heard() == dict.fromkeys(heard, "abc")
        relay.faults = NetworkFaults(events=(Partition(0, (("a",),), 1),))
        assert await senders_heard() == {"a": "a", "b": "bc", "c": "bc", "silent": ""}
        late = MessageDelay(0, 60, 1, sender="c", receiver="a")
        relay.faults = NetworkFaults(events=(MessageLoss(0, 1, 1, sender="a", receiver="b"), late))
        assert await senders_heard() == {"a": "ab", "b": "bc", "c": "abc", "silent": "b"}


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        ("partition", 'groups = [["a"], ["bb"]]', "no generator 'bb'. Did you mean 'b'"),
        ("partition", 'groups = [["a", "b"], ["a"]]', "'a' 2 times. Keep it in one group"),
        ("partition", 'groups = [["a"], []]', "Name generators in each"),
        ("partition", "groups = []", "Name generators in each"),
        ("partition", 'groups = ["a", "b"]', "groups"),
        ("partition", 'groups = [["c", "a", "b"]]', "parts none. Leave out"),
        ("message_loss", 'probability = 1.0\nsender = "d"', "no generator 'd'"),
        ("message_delay", 'delay = 1.0\nreceiver = ""', "no generator ''"),
        ("message_delay", 'delay = 1.0\nsender = "a"\nreceiver = "a"', "Name two generators"),
    ],
)
def test_a_bad_event_is_refused_with_its_file_and_place(tmp_path, kind, keys, words):
    path = tmp_path / "cut.toml"
    path.write_text(f'duration = 2.0\n[[event]]\nat = 0.0\nkind = "{kind}"\nduration = 1.0\n{keys}')
    with pytest.raises(InputError, match=f"cut.toml: event #1.*{words}"):
        load_scenario(path, grid_from(TRIO))
