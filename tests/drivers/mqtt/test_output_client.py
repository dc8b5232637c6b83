"""The client for outputs against aiomqtt, Mosquitto with TLS, and brokers that misbehave."""

import asyncio
import subprocess
import tracemalloc

import aiomqtt
import pytest

from gridloop.configs import GridloopError
from gridloop.configs.hardware.credentials import Credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.drivers.mqtt import output_client, packets
from gridloop.drivers.mqtt.link import Link
from gridloop.lab.certificates import Authority
from gridloop.runtime.host.system import run_on_fastest_loop
from gridloop.testbed.broker import LocalBroker, free_port
from support.scripted_broker import GRANTED, STOP, WELCOME, scripted

NOBODY = Credentials()


def run(coroutine):
    run_on_fastest_loop(asyncio.wait_for(coroutine, 90))


def link_to(broker, login=NOBODY):
    heard = asyncio.Queue()
    return Link(
        broker, login, ["t"], lambda _, data: heard.put_nowait(data), for_outputs=True
    ), heard


@pytest.mark.parametrize("step", [1, 2, 3, 7, 130, 1000])
def test_packets_come_out_whole_however_the_stream_is_cut(step, monkeypatch):
    monkeypatch.setattr(packets, "MAX_BODY", 200)
    too_long = b"\x30\xe8\x07" + (STOP * 200)[:1000]
    stream = STOP + b"\xd0\0" + b"\x31\x80\x01" + bytes(128) + too_long + STOP
    splitter = packets.Splitter()
    found = [p for at in range(0, len(stream), step) for p in splitter.feed(stream[at : at + step])]
    assert found == [(0x30, STOP[2:]), (0xD0, b""), (0x31, bytes(128)), (0x30, STOP[2:])]


def test_a_packet_that_claims_256_mb_takes_no_memory():
    splitter, chunk = packets.Splitter(), bytes(16 << 10)
    tracemalloc.start()
    splitter.feed(b"\x30\xff\xff\xff\x7f")
    found = sum(len(splitter.feed(chunk)) for _ in range(1000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found, peak < 1e6) == (0, True)


@pytest.mark.needs("mosquitto", "mosquitto_passwd")
def test_over_tls_it_agrees_with_aiomqtt_and_checks_certificate_and_password(tmp_path):
    authority, secure = Authority(), Broker(port=free_port(), tls=True)
    files = dict(zip(("crt", "key"), authority.issue(secure), strict=True))
    files |= {"ca": authority.certificate, "other": Authority().certificate}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    subprocess.check_call(["mosquitto_passwd", "-c", "-b", tmp_path / "users", "dg1", "sécret"])
    login = {"username": "dg1", "password": "sécret", "ca_file": str(tmp_path / "ca")}
    payloads = [b"\xa5" * size for size in (0, 124, 125, 16380, 16381, 60_000)]

    async def scenario():
        link, heard = link_to(secure, Credentials(**login))
        async with (
            link.kept(required=True),
            aiomqtt.Client("127.0.0.1", broker.port, username="dg1", password="sécret") as other,
        ):
            await other.subscribe("u")
            for payload in payloads:
                await other.publish("t", payload)
                assert await heard.get() == payload
                assert link.publish("u", payload)
                assert (await anext(other.messages)).payload == payload
        for place, wrong, words in (
            (secure, {"password": "x"}, "Not authorized"),
            (secure, {"ca_file": str(tmp_path / "other")}, "CERTIFICATE_VERIFY_FAILED"),
            (Broker(host="localhost", port=secure.port, tls=True), {}, "Hostname mismatch"),
        ):
            with pytest.raises(GridloopError, match=words):
                async with link_to(place, Credentials(**login | wrong))[0].kept(required=True):
                    pass

    broker = LocalBroker("mosquitto")
    broker.start(
        "user root",  # if started by root, it could not read these files as another user
        f"password_file {tmp_path / 'users'}",
        f"listener {secure.port} 127.0.0.1",
        f"certfile {tmp_path / 'crt'}",
        f"keyfile {tmp_path / 'key'}",
    )
    try:
        run(scenario())
    finally:
        broker.stop()


@pytest.mark.parametrize(
    ("answers", "words"),
    [
        ([b"HTTP/1.1 400 Bad Request\r\n" * 9], "no broker would"),
        ([b"\x20\xff\xff\xff\xff\xff"], "length is not valid"),
        ([b"\x20\x00"], "not MQTT 3.1.1"),
        ([b"\x20\x02\x00\x03"], "Server unavailable"),
        ([WELCOME, b"\x90\x02\x00\x01"], "answered 0 of 1"),
        ([WELCOME, b"\x90\x03\x00\x01\x80"], "refuses the subscription to t"),
    ],
)
def test_a_wrong_answer_is_named(answers, words):
    async def scenario():
        async with scripted(*answers) as (broker, _, _):
            with pytest.raises(GridloopError, match=words):
                async with link_to(broker)[0].kept(required=True):
                    pass

    run(scenario())


def test_a_flood_is_read_in_parts_and_what_is_behind_it_arrives_without_another_tick():
    async def scenario():
        async with scripted(WELCOME, GRANTED) as (broker, writers, _):
            link, heard = link_to(broker)
            async with link.kept(required=True):
                link.collect(keep_listening=False)
                retained = b"\x31\x06\x00\x01tarm"
                writers[0].write((b"\x30\x67\x00\x01t" + bytes(100)) * 400 + retained + STOP)
                await asyncio.sleep(0.05)
                assert heard.empty()
                link.collect(keep_listening=False)
                assert 0 < heard.qsize() < 200
                assert [await heard.get() for _ in range(401)][399:] == [bytes(100), b"stop"]

    run(scenario())


def test_a_broker_that_ignores_the_keep_alive_is_left(monkeypatch):
    monkeypatch.setattr(output_client, "KEEPALIVE", 0)

    async def scenario():
        async with scripted(WELCOME, GRANTED) as (broker, _, later):
            link, _ = link_to(broker)
            async with link.kept(required=True):
                assert (await later.get()).startswith(b"\xc0\0")
                while not link.problem:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
                assert "does not answer a keep-alive" in link.problem

    run(scenario())
