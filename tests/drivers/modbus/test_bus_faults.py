"""The failures that users of Modbus tools report, each on a real socket or pseudo-terminal."""

import asyncio
import time
from contextlib import suppress
from itertools import pairwise

import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.drivers.errors import DeviceError
from gridloop.drivers.modbus.rtu import RtuBus
from support.modbus import (
    PLAIN,
    TRANSPORTS,
    bench,
    eventually,
    grid_of,
    in_loop,
    opened,
    scripted,
)

SHORT = 0.1


def numbered(fake, then=None):
    """The voltage counts the requests, so a reading shows which one it answers."""
    fake.words[1][0] = 100

    async def script(unit, pdu):
        fake.words[1][0] += 100
        return await then(len(fake.requests)) if then else True

    fake.script = script


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("until_next_request", [False, True])
@in_loop
async def test_a_late_reply_is_not_taken_for_the_next(transport, until_next_request):
    async with bench(transport=transport, timeout=SHORT) as (fake, device):
        failed = asyncio.Event()

        async def hold_the_first(number):
            if number == 1:
                await failed.wait()
                while until_next_request and transport == "rtu" and not fake.reader._buffer:  # noqa: ASYNC110
                    await asyncio.sleep(0.001)

        numbered(fake, hold_the_first)
        while not fake.requests:
            with pytest.raises(DeviceError, match="within"):
                await device.read()
        failed.set()
        for _ in range(3):
            assert (await eventually(device.read)).voltage == len(fake.requests) > 1


@in_loop
async def test_a_reply_that_is_there_at_once_is_not_waited_for(monkeypatch):
    """Under uvloop the port can be read before the task that listens has taken its first step."""
    listen = RtuBus._listen

    async def listen_late(bus, *arguments):
        await bus._arrived.wait()
        return await listen(bus, *arguments)

    monkeypatch.setattr(RtuBus, "_listen", listen_late)
    async with bench(words={0: 4800}, transport="rtu", timeout=60) as (_, device):
        assert (await asyncio.wait_for(device.read(), 30)).voltage == 48.0


@in_loop
async def test_two_tasks_on_one_serial_line_get_their_own_replies():
    async with scripted("rtu") as fake:
        second = replace(fake.endpoint, unit=1, address_offset=10)
        grid = grid_of(fake.endpoint, second, profiles={"test": PLAIN})
        fake.words[1].update({0: 100, 10: 200})
        fake.script = lambda *_: asyncio.sleep(0.002)

        async def voltages(name):
            async with opened(grid, name) as device:
                readings = await asyncio.gather(*(device.read() for _ in range(15)))
                return {reading.voltage for reading in readings}

        assert await asyncio.gather(voltages("dg1"), voltages("dg2")) == [{1.0}, {2.0}]


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_a_cancelled_read_does_not_leave_the_next_one_behind(transport):
    async with bench(transport=transport) as (fake, device):
        asked, cancelled = asyncio.Event(), asyncio.Event()

        async def hold(_):
            asked.set()
            await cancelled.wait()

        numbered(fake, hold)
        first = asyncio.create_task(device.read())
        await asked.wait()
        first.cancel()
        second = asyncio.create_task(device.read())
        await asyncio.sleep(0.02)
        cancelled.set()
        assert [(await second).voltage, (await device.read()).voltage] == [2, 3]


@in_loop
async def test_modicon_addresses_swapped_words_and_whole_floats():
    text = """
    notation = "modicon"
    type = "float32"
    word_order = "little"
    write_function = 6
    register = [
        { name = "voltage", address = 30001 },
        { name = "current", address = 30003 },
        { name = "command", address = 40011 },
    ]
    stop = [{ register = "command", value = 0 }]
    """
    async with bench(text, {1: 0x4240, 3: 0x4020}, "rtu") as (fake, device):
        assert (await device.read())[:2] == (48.0, 2.5)
        await device.write(48.5)
    assert fake.asked == ["04 00 00 00 04", "10 00 0a 00 02 04 00 00 42 42"]


@in_loop
async def test_a_dead_device_is_asked_seldom_but_still_gets_its_stop():
    async with scripted("rtu", timeout=SHORT) as fake:
        grid = grid_of(fake.endpoint, fake.endpoint, profiles={"test": PLAIN})
        times = {1: [], 2: []}

        async def only_the_first_answers(unit, _):
            times[unit].append(time.monotonic())
            return unit == 1

        fake.script = only_the_first_answers
        async with opened(grid, "dg1") as alive, opened(grid, "dg2") as dead:

            async def pester():
                while True:
                    with suppress(DeviceError):
                        await dead.read()
                    await asyncio.sleep(0.001)

            pestering = asyncio.create_task(pester())
            while len(times[2]) < 4:
                await eventually(alive.read)
            pestering.cancel()
            # In plain turns its requests would come two timeouts apart.
            assert times[2][3] - times[2][2] > 6 * SHORT
            assert any(times[2][0] < served < times[2][3] for served in times[1])
            with pytest.raises(DeviceError, match="no reply"):
                await dead.stop()
            assert fake.writes == ["10 00 03 00 01 02 00 00"]


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_requests_keep_the_profiles_gap(transport):
    async with bench("gap = 0.025\n" + PLAIN, transport=transport) as (fake, device):
        times = []
        fake.script = lambda *_: asyncio.sleep(0, times.append(time.monotonic()))
        await device.start(48.0, None)
        await asyncio.gather(device.read(), device.stop(), device.read())
    assert len(times) == 6
    assert min(later - earlier for earlier, later in pairwise(times)) >= 0.025


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
@in_loop
async def test_reconnects_after_a_reboot_and_logs_each_cause_once(transport, caplog):
    async with bench(words={0: 4800}, transport=transport, timeout=1) as (fake, device):
        await eventually(device.read)
        caplog.clear()
        fake.power_off()
        for _ in range(20):
            with pytest.raises(DeviceError):
                await device.read()
        await fake.listen(transport, fake.endpoint.port)
        assert (await eventually(device.read)).voltage == 48.0
    logged = [r.getMessage() for r in caplog.records if r.name.startswith("gridloop")]
    assert len(logged) == 3  # closed, then refused, then back
    assert logged[2] == f"127.0.0.1:{fake.endpoint.port} unit 1: answers again"


@in_loop
async def test_a_serial_port_that_goes_away_and_comes_back(tmp_path):
    link = tmp_path / "ttyUSB0"
    endpoint = Endpoint("test", "rtu", serial_port=str(link), timeout=1)
    async with opened(grid_of(endpoint, profiles={"test": PLAIN})) as device:
        with pytest.raises(DeviceError, match="cannot open the serial port"):
            await device.read()
        for volts in (1, 2):
            async with scripted("rtu", {0: 100 * volts}) as fake:
                link.symlink_to(fake.endpoint.serial_port)
                assert (await eventually(device.read)).voltage == volts
                link.unlink()
            with pytest.raises(DeviceError, match="serial port"):
                await device.read()


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_an_unanswered_command_is_never_sent_again(transport):
    async with bench(transport=transport, timeout=SHORT) as (fake, device):
        fake.script = lambda _, pdu: asyncio.sleep(0, pdu[0] == 3)
        while not fake.writes:
            await eventually(device.read)
            with pytest.raises(DeviceError):
                await device.write(48.0)
        await eventually(device.read)
    assert len(fake.writes) == 1


@in_loop
async def test_a_sibling_model_is_neither_believed_nor_started():
    rd6012 = {0: 60121, 10: 2400, 11: 150}
    async with bench(words=rd6012, transport="rtu", profile="riden-rd6006") as (fake, device):
        for action in (device.read, lambda: device.write(24), lambda: device.start(24, None)):
            with pytest.raises(DeviceError, match="model reads 60121"):
                await action()
    assert fake.writes == []
    async with bench(words=rd6012, transport="rtu", profile="riden-rd6012") as (_, device):
        assert (await device.read()).current == 1.5


@in_loop
async def test_noise_and_other_units_frames_are_skipped_and_a_bad_crc_is_no_reading():
    async with bench(words={0: 4800}, transport="rtu", timeout=SHORT) as (fake, device):
        fake.mangle = lambda frame: bytes.fromhex("00 01 03 ff 02 03 02 00 01 3d 84") + frame
        assert (await eventually(device.read)).voltage == 48.0
        fake.mangle = lambda frame: frame[:3] + b"\x7f" + frame[4:]
        with pytest.raises(DeviceError, match="wrong checksum"):
            await device.read()


@in_loop
async def test_a_short_tcp_reply_is_no_reading():
    async with bench() as (fake, device):
        fake.mangle = lambda frame: frame[:5] + bytes.fromhex("05 01 03 02 12 c0")
        with pytest.raises(DeviceError, match="does not match"):
            await device.read()
