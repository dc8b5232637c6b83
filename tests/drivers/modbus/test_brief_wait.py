"""A quick device is awaited without the event loop, but never where a stop must be heard."""

import asyncio
import contextlib
import socket
import threading

import pytest

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.drivers import stream
from gridloop.drivers.errors import DeviceError, WithdrawnError
from gridloop.drivers.modbus import shared_server
from gridloop.runtime.host.system import run_on_fastest_loop
from gridloop.runtime.node.interruptible import run_while
from support.modbus import PLAIN, grid_of, opened

LOOPS = pytest.mark.parametrize("run", [asyncio.run, run_on_fastest_loop])


@contextlib.asynccontextmanager
async def quick_device(before_reply=lambda request: True, garble=lambda frame: frame):
    """A driver whose device has a thread of its own, so that it answers while the loop is held."""

    def serve():
        with server.accept()[0] as line, contextlib.suppress(OSError):
            while (request := line.recv(256)) and before_reply(request):
                size = 2 * request[11]
                pdu = bytes((request[7], size)) + bytes(size) if request[7] <= 4 else request[7:12]
                frame = request[:4] + (len(pdu) + 1).to_bytes(2) + request[6:7] + pdu
                line.sendall(frame if request[7] <= 4 else garble(frame))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        endpoint = Endpoint(profile="test", port=server.getsockname()[1], timeout=30)
        async with opened(grid_of(endpoint, profiles={"test": PLAIN})) as device:
            stream.may_hold_loop.set(True)
            await device.read()
            yield device


async def loop_turned_during(requests):
    turns = []
    asyncio.get_running_loop().call_soon(turns.append, True)
    await requests
    return bool(turns)


@pytest.fixture
def patient(monkeypatch):
    """However busy the machine, the device counts as quick."""
    monkeypatch.setattr(stream, "_BRIEF_WAIT", 30)


@LOOPS
def test_only_a_task_that_allows_it_holds_the_loop(run, patient):
    async def scenario():
        async with quick_device() as device:
            assert not await loop_turned_during(device.write(48.0))
            stream.may_hold_loop.set(False)
            assert await loop_turned_during(device.write(48.0))

    run(scenario())


@LOOPS
def test_a_stop_is_still_heard_between_the_writes_of_a_start(run, patient):
    writes, stopped = [], []

    def note(request):
        if request[7] > 4:
            writes.append(request[8:10].hex())
        return True

    async def scenario():
        async with quick_device(note) as device:
            asyncio.get_running_loop().call_soon(stopped.append, True)
            assert not await run_while(lambda: not stopped, device.start(48.0, None))
            assert stream.may_hold_loop.get()

    run(scenario())
    assert writes == ["0002"], "the set-point, and not the switch"


@LOOPS
def test_a_late_reply_is_left_to_the_loop(run, monkeypatch, patient):
    answer, asked = threading.Event(), []
    answer.set()

    async def scenario():
        async with quick_device(
            lambda request: asked.append(request[7]) or answer.wait(30)
        ) as device:
            answer.clear()
            monkeypatch.setattr(stream, "_BRIEF_WAIT", 0.02)
            asyncio.get_running_loop().call_soon(answer.set)
            assert await loop_turned_during(device.write(48.0))
            monkeypatch.setattr(stream, "_BRIEF_WAIT", 30)
            assert await loop_turned_during(device.read()), "it no longer counts as quick"
            assert not await loop_turned_during(device.read())

    run(scenario())
    assert asked == [3, 16, 3, 3], "the late write went once"


def test_a_quick_request_does_not_overtake_one_that_waits(patient):
    written = []

    def note(request):
        if request[7] > 4:
            written.append(int.from_bytes(request[-2:]))
        return True

    async def scenario():
        async with quick_device(note) as device:
            stream.may_hold_loop.set(False)
            waiting = asyncio.create_task(device.write(47.0))
            await device.read()
            stream.may_hold_loop.set(True)
            await device.write(48.0)
            await waiting

    asyncio.run(scenario())
    assert written == [4700, 4800]


def test_a_quick_write_is_withdrawn_like_any_other(patient, monkeypatch):
    asked = []

    async def scenario():
        async with quick_device(lambda request: asked.append(request[7]) or True) as device:
            monkeypatch.setattr(device, "_abandoned", True)
            with pytest.raises(WithdrawnError):
                await device.write(48.0)
            await device.read()

    asyncio.run(scenario())
    assert asked == [3, 3]


def test_a_quick_device_still_gives_way_on_a_gateway(patient, monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("GRIDLOOP_BUS_DIR", str(tmp_path))
    monkeypatch.setattr(shared_server, "_LOOK_INTERVAL", 0)
    caplog.set_level("INFO")

    async def scenario():
        async with quick_device() as device:
            monkeypatch.setattr(shared_server.Notices, "read", lambda _: {"in_turns": 0.0})
            assert not await loop_turned_during(device.read())

    asyncio.run(scenario())
    assert "nodes take turns" in caplog.text


@LOOPS
def test_a_connection_that_closes_meanwhile_is_reported(run, patient):
    async def scenario():
        async with quick_device(lambda request: request[7] <= 4) as device:
            with pytest.raises(DeviceError, match="closed the connection"):
                await device.write(48.0)

    run(scenario())


@pytest.mark.parametrize(
    ("garble", "words"),
    [
        (lambda frame: frame[:6] + b"\x09" + frame[7:], "unit"),
        (lambda frame: frame[:2] + b"\x00\x01" + frame[4:], "protocol"),
        (lambda frame: frame[:5] + bytes((3, frame[6], frame[7] | 0x80, 2)), "address"),
    ],
    ids=["another unit", "another protocol", "an exception"],
)
def test_a_quick_reply_is_checked_like_any_other(garble, words, patient):
    async def scenario():
        async with quick_device(garble=garble) as device:
            with pytest.raises(DeviceError, match=words):
                await device.write(48.0)

    asyncio.run(scenario())


def test_a_quick_reply_to_an_earlier_request_is_passed_over(patient):
    def with_stale_refusal(frame):
        return b"\x77\x77" + frame[2:7] + bytes(len(frame) - 7) + frame

    async def scenario():
        async with quick_device(garble=with_stale_refusal) as device:
            assert not await loop_turned_during(device.write(48.0))

    asyncio.run(scenario())
