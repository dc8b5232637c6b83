"""A stop counts only when it is read back, and nothing that it overtook follows it."""

import asyncio

import pytest

from gridloop.drivers.errors import BusyError, DeviceError, RefusedError, WithdrawnError
from gridloop.runtime.node.interruptible import run_while
from support.modbus import PLAIN, TRANSPORTS, bench, eventually, in_loop

WITH_STATE = PLAIN.replace("register = [", 'register = [{ name = "enabled", address = 9 },')
SWITCH_ON = "10 00 03 00 01 02 00 01"


def refuse(fake, code, when):
    answer = fake.answer
    fake.answer = lambda unit, pdu: bytes((pdu[0] | 0x80, code)) if when(pdu) else answer(unit, pdu)


@pytest.fixture
def short_state_delay(monkeypatch):
    monkeypatch.setattr("gridloop.configs.microgrid.tick_budget.STATE_DELAY", (0.05, 0.05))


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_an_output_that_stays_on_fails_the_stop(transport, short_state_delay):
    async with bench(WITH_STATE, {3: 1, 9: 1}, transport) as (fake, device):
        with pytest.raises(DeviceError, match="'enabled' shows that the output is still on"):
            await device.stop()
        asked = len(fake.requests)
        with pytest.raises(DeviceError, match="still on"):
            await device.stop()
        assert fake.asked[asked:] == ["10 00 03 00 01 02 00 00", "03 00 09 00 01"]
        fake.words[1][9] = 0
        assert await device.stop() is True


@in_loop
async def test_a_state_register_may_follow_late_or_be_busy(monkeypatch):
    monkeypatch.setattr("gridloop.configs.microgrid.tick_budget.STATE_DELAY", (60, 60))
    async with bench(WITH_STATE, {3: 1, 9: 1}) as (fake, device):

        async def follow(*_):
            fake.words[1][9] = len(fake.requests) < 3

        fake.script = follow
        refuse(fake, 6, lambda _: len(fake.requests) == 2)
        assert await device.stop() is True
    assert len(fake.requests) == 4


@in_loop
async def test_without_a_state_register_the_switch_itself_is_read(short_state_delay):
    async with bench(words={3: 1}) as (fake, device):
        assert await device.stop() is True
        fake.script = lambda *_: asyncio.sleep(0, fake.words[1].update({3: 1}))
        with pytest.raises(DeviceError, match="'output' shows"):
            await device.stop()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace('{ name = "output", address = 3 },', "").replace("output", "command"), {}),
        (
            WITH_STATE.replace('stop = [{ register = "output"', 'stop = [{ register = "command"'),
            {9: 1},
        ),
        ('sentinels = "sunspec"\n' + WITH_STATE, {9: 0xFFFF}),
    ],
    ids=["no switch", "a stop that only lowers the set-point", "state not implemented"],
)
@in_loop
async def test_a_stop_that_cannot_be_seen_is_not_verified(text, words):
    async with bench(text, words) as (fake, device):
        assert await device.stop() is False
    assert len(fake.writes) == 1


@pytest.mark.parametrize(("code", "outcome"), [(2, False), (4, RefusedError), (6, BusyError)])
@in_loop
async def test_a_refused_read_back_never_confirms(code, outcome, short_state_delay):
    async with bench() as (fake, device):
        refuse(fake, code, lambda pdu: pdu[0] == 3)
        (result,) = await asyncio.gather(device.stop(), return_exceptions=True)
    assert result is outcome or type(result) is outcome


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("held", [1, 2])
@in_loop
async def test_a_stop_ends_a_start_between_any_two_of_its_requests(transport, held):
    text = PLAIN.replace("start = [", 'start = [{ register = "command", value = 48 }, ')
    async with bench(text, transport=transport) as (fake, device):
        stops = []

        async def stop_meanwhile(*_):
            if len(fake.requests) == held:
                stops.append(asyncio.create_task(device.stop()))
                await asyncio.sleep(0)

        fake.script = stop_meanwhile
        with pytest.raises(WithdrawnError):
            await device.start(48.0, None)
        assert await stops[0]
        assert SWITCH_ON not in fake.writes
        await device.start(48.0, None)
        assert fake.writes[-1] == SWITCH_ON


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_a_start_that_lapses_while_it_waits_to_be_sent_never_switches_on(transport):
    async with bench("gap = 0.05\n" + PLAIN, transport=transport) as (fake, device):
        lapsed = asyncio.Event()
        loop = asyncio.get_running_loop()
        fake.script = lambda *_: asyncio.sleep(0, loop.call_later(0.02, lapsed.set))
        assert not await run_while(lambda: not lapsed.is_set(), device.start(48.0, None))
    assert fake.writes == ["10 00 02 00 01 02 12 c0"]


@in_loop
async def test_a_stop_does_not_wait_out_a_read_that_is_stuck():
    async with bench(words={3: 1}, timeout=60) as (fake, device):
        asked = asyncio.Event()
        fake.script = lambda *_: asyncio.sleep(0, asked.set() or len(fake.requests) > 1)
        reading = asyncio.create_task(device.read())
        await asked.wait()
        assert await asyncio.wait_for(device.stop(), 30)
        with pytest.raises(DeviceError, match="no reply"):
            await reading


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_another_thread_can_stop_and_no_command_follows(transport):
    async with bench(words={3: 1}, transport=transport) as (fake, device):
        await device.read()
        assert await asyncio.to_thread(device.stop_from_thread) is True
        assert all(writer.is_closing() for writer in fake.writers[:1])
        await eventually(device.read)
        for action in (lambda: device.write(48.0), lambda: device.start(48.0, None)):
            with pytest.raises(WithdrawnError):
                await action()
    assert fake.writes == ["10 00 03 00 01 02 00 00"]


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_a_refused_function_23_fails_the_writes_and_not_the_reads(transport):
    text = "write_function = 23\n" + PLAIN
    async with bench(text, {0: 4800}, transport) as (fake, device):
        refusing = [True]
        refuse(fake, 3, lambda pdu: pdu[0] == 23 and refusing)
        await device.write(48.0)
        for _ in range(3):
            assert (await device.read()).voltage == 48.0
            with pytest.raises(RefusedError, match="writing wire address 2, got exception 3"):
                await device.write(48.0)
        refusing.clear()
        await device.read()
        await device.write(49.0)
        assert fake.words[1][2] == 4800


@in_loop
async def test_function_23_that_never_gets_through_fails_the_writes():
    async with bench(profile="gridloop-sim-23") as (fake, device):
        refuse(fake, 6, lambda pdu: pdu[0] == 23)
        for _ in range(2):
            await device.write(48.0)
            with pytest.raises(BusyError):
                await device.read()
            await device.read()
        with pytest.raises(BusyError):
            await device.write(48.0)
    assert fake.words[1][0] == 0
