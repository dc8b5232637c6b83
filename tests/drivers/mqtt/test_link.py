import asyncio
import gc
import os
import re
import signal
import socket
import threading

import aiomqtt
import psutil
import pytest

from gridloop.configs import GridloopError
from gridloop.configs.hardware.credentials import Credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.drivers.mqtt.link import Link
from gridloop.runtime.host.system import run_on_fastest_loop
from gridloop.testbed.broker import LocalBroker
from support.scripted_broker import GRANTED, STOP, WELCOME, scripted


@pytest.fixture(params=[pytest.param("mosquitto", marks=pytest.mark.needs("mosquitto")), "amqtt"])
def broker(request):
    broker = LocalBroker(request.param)
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture(params=["outputs", "orders"])
def link_to(request):
    def link_to(port):
        heard = asyncio.Queue()

        def receive(_, data):
            heard.put_nowait(data)

        for_outputs = request.param == "outputs"
        return Link(
            Broker(port=port), Credentials(), ["t"], receive, for_outputs=for_outputs
        ), heard

    return link_to


def run(coroutine):
    asyncio.run(asyncio.wait_for(coroutine, 90))


def test_the_broker_binds_loopback_only(broker):
    connections = psutil.Process(broker._process.pid).net_connections()
    assert {each.laddr.ip for each in connections if each.status == "LISTEN"} == {"127.0.0.1"}


def test_subscriptions_return_after_a_broker_restart_and_retained_messages_do_not(broker, link_to):
    async def scenario():
        link, heard = link_to(broker.port)
        async with aiomqtt.Client("127.0.0.1", broker.port) as other:
            await other.publish("t", b"arm", qos=1, retain=True)
        async with link.kept(required=True):
            link.publish("t", b"first")
            assert await heard.get() == b"first"
            broker.stop()
            while link.publish("t", b"lost"):  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            await asyncio.to_thread(broker.start)
            await link.connected.wait()
            link.publish("t", b"second")
            assert await heard.get() == b"second"

    run(scenario())


def test_small_messages_are_not_held_back_to_be_sent_in_bursts(broker, link_to):
    async def scenario():
        link, _ = link_to(broker.port)
        async with link.kept(required=True):
            client = link._client
            connection = getattr(client, "_socket", None) or client._mqtt._client.socket()
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)

    run(scenario())


def test_a_frozen_broker_makes_publish_drop_messages_not_wait_or_queue(broker, link_to):
    async def scenario():
        link, heard = link_to(broker.port)
        async with link.kept(required=True):
            broker._process.send_signal(signal.SIGSTOP)
            accepted = sum(link.publish("other", b"x" * 1000) for _ in range(20_000))
            assert 0 < accepted < 10_000
            broker._process.send_signal(signal.SIGCONT)
            while heard.empty():
                link.publish("t", b"again")
                await asyncio.sleep(0.1)
            assert await heard.get() == b"again"

    run(scenario())


def test_messages_keep_their_order_and_the_last_leaves_before_the_link_ends(broker, link_to):
    async def scenario():
        (listener, heard), (speaker, _) = link_to(broker.port), link_to(broker.port)
        async with listener.kept(required=True):
            async with speaker.kept(required=True):
                assert all([speaker.publish("t", bytes([number])) for number in range(20)])  # noqa: C419
            assert [(await heard.get())[0] for _ in range(20)] == list(range(20))

    run(scenario())


@pytest.mark.parametrize("start", [asyncio.run, run_on_fastest_loop])
def test_caught_up_has_delivered_all_that_had_arrived(start):
    async def scenario():
        heard = []
        async with scripted(WELCOME, GRANTED) as (broker, writers, _):
            link = Link(broker, Credentials(), ["t"], lambda _, data: heard.append(data))
            async with link.kept(required=True):
                # Past the transport, so that no turn of the loop comes between.
                os.write(writers[-1].get_extra_info("socket").fileno(), STOP * 30)
                await link.caught_up()
                assert heard == [b"stop"] * 30

    start(scenario())


def test_a_receiver_that_fails_costs_one_connection_and_leaves_none_open(broker, link_to):
    async def scenario():
        link, heard = link_to(broker.port)
        async with link.kept(required=True):
            before, put = psutil.Process().num_fds(), heard.put_nowait
            heard.put_nowait = lambda data: put(1 / len(data))
            link.publish("t", b"")
            while "division by zero" not in link.problem:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            await link.connected.wait()
            link.publish("t", b"x")
            assert (await heard.get(), psutil.Process().num_fds()) == (1, before)

    run(scenario())


def test_failed_connections_say_why_and_leak_no_socket(link_to):
    async def scenario():
        attempts = asyncio.Semaphore(0)

        def hang_up(_reader, writer):
            writer.close()
            attempts.release()

        async with await asyncio.start_server(hang_up, "127.0.0.1", 0) as server:
            port = server.sockets[0].getsockname()[1]
            before = psutil.Process().num_fds()
            with pytest.raises(GridloopError, match=f"broker at 127.0.0.1:{port}"):
                async with link_to(port)[0].kept(required=True):
                    pass
            async with link_to(port)[0].kept():
                for _ in range(8):
                    await attempts.acquire()
            assert psutil.Process().num_fds() <= before + 2

    run(scenario())


def test_a_connection_that_opens_after_its_link_has_ended_is_closed_quietly(monkeypatch, link_to):
    connecting, ended, connect = threading.Event(), threading.Event(), socket.create_connection

    def connect_late(*arguments, **keys):
        connecting.set()
        ended.wait(60)
        return connect(*arguments, **keys)

    async def scenario():
        async with link_to(server.getsockname()[1])[0].kept():
            await asyncio.to_thread(connecting.wait, 60)
        ended.set()

    errors = []
    gc.collect()
    monkeypatch.setattr(socket, "create_connection", connect_late)
    monkeypatch.setattr("sys.unraisablehook", lambda error: errors.append(repr(error.exc_value)))
    with socket.create_server(("127.0.0.1", 0)) as server:
        run(scenario())
        gc.collect()
        with server.accept()[0] as late:
            late.settimeout(10)
            while late.recv(256):
                pass
    assert errors == []


@pytest.mark.needs("mosquitto")
def test_each_connection_has_an_id_of_its_own(tmp_path, link_to):
    async def scenario():
        one, other = link_to(broker.port)[0], link_to(broker.port)[0]
        async with one.kept(required=True), other.kept(required=True):
            pass

    with (tmp_path / "log").open("wb") as log:
        broker = LocalBroker("mosquitto", log)
        broker.start("allow_zero_length_clientid false")
        try:
            run(scenario())
        finally:
            broker.stop()
    ids = re.findall(r" as (gridloop[0-9a-f]{15}) ", (tmp_path / "log").read_text())
    assert len(set(ids)) == len(ids) >= 2
