"""A node's two connections, against Mosquitto."""

import asyncio
from functools import partial

import pytest
from msgspec.structs import replace

from gridloop.configs import load_grid
from gridloop.configs.hardware.credentials import Credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.drivers.mqtt.link import Link
from gridloop.protocol.messages import Broadcast, Output
from gridloop.protocol.wire import encode_broadcast
from gridloop.protocol.wording import in_words
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.host import connections as module
from gridloop.runtime.host.connections import Connections
from gridloop.testbed.broker import LocalBroker
from support.scripted_broker import scripted

pytestmark = pytest.mark.needs("mosquitto")

UNAVAILABLE = bytes.fromhex("20 02 00 03")
ORDERS, NEIGHBOUR = "gridloop/six-dg/order", "gridloop/six-dg/output/dg2"
STATUS = "gridloop/six-dg/status/dg1"
OUTPUT = Broadcast(1, bytes(8), 99, 1.0, Output(48, 5, 0.5, 0), {})


def with_connections(scenario):
    async def run():
        grid = replace(load_grid("six-dg"), broker=Broker(port=broker.port))
        heard = asyncio.Queue()

        def take(*message):
            heard.put_nowait(message[-1])

        both = Connections(Plan(grid, "dg1"), Credentials(), take, take, replace_silent=True)
        both.listen_to(["dg2"])
        await scenario(both, heard, grid.broker)

    broker = LocalBroker("mosquitto")
    broker.start()
    try:
        asyncio.run(asyncio.wait_for(run(), 60))
    finally:
        broker.stop()


def test_orders_and_outputs_each_come_by_their_own_connection():
    async def scenario(both, heard, broker):
        other = Link(broker, Credentials(), [], print)
        async with both.kept(), other.kept(required=True):
            await both.connected()
            both.outputs.collect(keep_listening=False)
            other.publish(NEIGHBOUR, encode_broadcast(OUTPUT))
            other.publish(ORDERS, b"stop")
            assert [await heard.get(), await heard.get()] in ([b"stop", OUTPUT], [OUTPUT, b"stop"])
            assert both.orders._client.heard == both.outputs._client.heard == 1
            assert both.alarm() is None

    with_connections(scenario)


@pytest.mark.parametrize("up", ["orders", "outputs"])
def test_with_one_connection_status_arrives_if_orders_can_or_to_say_they_cannot(up, monkeypatch):
    async def scenario(both, heard, broker):
        viewer = Link(broker, Credentials(), [STATUS], lambda _, status: heard.put_nowait(status))
        async with viewer.kept(required=True), getattr(both, up).kept(required=True):
            assert both.alarm() is None
            both.report(1)
            monkeypatch.setattr(module, "_RECONNECTION", -1)
            assert "only one" in in_words(both.alarm())
            both.report(2)
            assert await heard.get() == (b"1" if up == "orders" else b"2")

    with_connections(scenario)


@pytest.mark.parametrize(
    ("first", "words"), [("orders", "it cannot share"), ("outputs", "not even a stop")]
)
def test_a_broker_with_room_for_one_connection_raises_an_alarm(first, words, monkeypatch):
    monkeypatch.setattr(module, "_RECONNECTION", 0.1)

    async def scenario(both, _heard, _broker):
        taken = getattr(both, first)
        refused = both.outputs if taken is both.orders else both.orders
        async with scripted(UNAVAILABLE) as (full, _, _), taken.kept():
            refused._new_client = partial(
                refused._new_client.func, full, *refused._new_client.args[1:]
            )
            await taken.connected.wait()
            async with refused.kept():
                assert both.alarm() is None
                while not (both.alarm() and refused.problem):  # noqa: ASYNC110
                    await asyncio.sleep(0.02)
                assert words in in_words(both.alarm())
                assert "accept two for each node" in in_words(both.alarm())

    with_connections(scenario)
