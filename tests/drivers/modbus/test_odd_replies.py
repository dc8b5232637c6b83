"""A reply counts only if it is the one asked for, and any other is named for what it is."""

import asyncio
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridloop.configs.hardware.signals import Reading
from gridloop.drivers.errors import DeviceError, RefusedError
from gridloop.drivers.modbus.requests import ModbusRequest
from gridloop.drivers.modbus.rtu_frames import last_reply, odd_reply
from support.modbus import PLAIN, bench, eventually, grid_of, in_loop, opened, scripted, with_crc

READ = ModbusRequest(bytes.fromhex("03 0000 0002"), bytes.fromhex("03 04"), 6)
SOUND = with_crc(bytes.fromhex("01 03 04 12c0 0190"))
BY_FUNCTION_6 = "write_function = 6\n" + PLAIN


def rtu(text):
    return with_crc(bytes.fromhex(text))


async def fails_with(action, words):
    """A loaded machine can also make a reply miss a short timeout, so this tries a few times."""
    for _ in range(20):
        with pytest.raises(DeviceError) as caught:
            await action()
        if words in str(caught.value):
            return
        await asyncio.sleep(0.1)
    raise AssertionError(caught.value)


@pytest.mark.parametrize(
    ("heard", "words"),
    [
        (rtu("02 03 04 12c0 0190"), "wrong unit, unit 2"),
        (rtu("00 03 04 12c0 0190"), "wrong unit, unit 0"),
        (rtu("01 04 04 12c0 0190"), "wrong function, 4"),
        (rtu("01 84 02"), "wrong function, 4"),
        (rtu("01 03 06 12c0 0190 0000"), "wrong length, 8 bytes in place of 6"),
        (b"\xff" + rtu("01 03 02 12c0"), "wrong length, 4 bytes in place of 6"),
        (rtu("01 03 06 12c0 0190"), "states the wrong length, 6 bytes in place of 4"),
        (SOUND[:-1] + b"\0", "wrong checksum"),
        (b"\x09" + SOUND[1:], "wrong checksum"),
        (bytes.fromhex("01 83 02 55aa"), "wrong checksum"),
        (SOUND[:5], "cut short after 5 of 9 bytes"),
        (bytes.fromhex("f8 80 78 fe 80 f8 00"), "7 garbled bytes"),
    ],
)
def test_each_odd_rtu_reply_is_named(heard, words):
    assert last_reply(heard, 1, READ) is None
    assert words in str(odd_reply(heard, 1, READ))


@given(st.binary(max_size=20), st.integers(0, 8 * len(SOUND) - 1))
def test_noise_never_hides_a_reply_and_a_flipped_bit_is_never_one(noise, bit):
    assert last_reply(noise + SOUND + noise, 1, READ) == SOUND[1:-2]
    damaged = noise + (int.from_bytes(SOUND) ^ 1 << bit).to_bytes(len(SOUND))
    assert last_reply(damaged, 1, READ) is None
    assert "no reply" not in str(odd_reply(damaged, 1, READ))


@pytest.mark.parametrize(
    ("mangle", "words"),
    [
        (lambda f: f[:6] + b"\2" + f[7:], "wrong unit, unit 2"),
        (lambda f: f[:7] + b"\4" + f[8:], "wrong function, 4"),
        (lambda f: f[:5] + b"\x09" + f[6:] + b"\0\0", "wrong length, 8 bytes in place of 6"),
        (lambda f: f[:8] + b"\6" + f[9:], "states the wrong length"),
        (lambda f: b"\x77" + f[1:], "wrong transaction id"),
        (lambda f: f[:3] + b"\1" + f[4:], "invalid protocol id 1"),
        (lambda f: f[:4] + b"\0\0" + f[6:], "invalid length 0"),
        (lambda f: f[:-2], "cut short after 11 bytes"),
        (lambda f: with_crc(f[6:]), "rtu-over-tcp"),
    ],
)
@in_loop
async def test_each_odd_tcp_reply_is_named_and_the_next_sound_one_counts(mangle, words):
    async with bench(words={0: 4800}, timeout=0.05) as (fake, device):
        fake.mangle = mangle
        await fails_with(device.read, words)
        fake.mangle = lambda frame: frame
        assert (await eventually(device.read)).voltage == 48.0


@pytest.mark.parametrize(
    "mangle",
    [lambda f: f[:6] + b"\0" + f[7:], lambda f: f[:6] + b"\xff" + f[7:], lambda f: f + b"\0"],
)
@in_loop
async def test_a_tcp_server_may_answer_as_unit_0_or_255_or_pad_its_replies(mangle):
    async with bench(words={0: 4800}) as (fake, device):
        fake.mangle = mangle
        assert [(await device.read()).voltage for _ in range(3)] == [48.0] * 3


@in_loop
async def test_a_device_that_rests_after_odd_replies_is_still_not_called_silent():
    async with bench(transport="rtu", timeout=0.03) as (fake, device):
        fake.mangle = lambda frame: frame[:-2] + b"\x55\xaa"
        for _ in range(5):
            await fails_with(device.read, "wrong checksum")


@pytest.mark.parametrize("transport", ["rtu", "rtu-over-tcp"])
@pytest.mark.parametrize("function", [6, 16, 23])
@in_loop
async def test_an_adapter_that_echoes_works(transport, function):
    text = f"write_function = {function}\n{PLAIN}"
    async with bench(text, {0: 4800, 3: 1}, transport) as (fake, device):
        fake.echoes = True
        # The echo comes well before the reply, which must not be left for the next request.
        fake.script = lambda *_: asyncio.sleep(0.005)
        assert await device.stop() is True
        await device.start(47.0, None)
        await device.write(49.0)
        assert (await device.read()).voltage == 48.0
        fake.refused = {3}
        with pytest.raises(DeviceError, match="exception 2"):
            await device.stop()
    assert (fake.words[1][2], fake.words[1][3]) == (4900, 1)


@pytest.mark.parametrize("transport", ["rtu", "rtu-over-tcp"])
@in_loop
async def test_an_echo_alone_confirms_no_write(transport):
    async with bench(BY_FUNCTION_6, transport=transport, timeout=0.05) as (fake, device):
        fake.echoes = True
        await eventually(device.read)
        fake.script = lambda *_: asyncio.sleep(0, False)
        await fails_with(lambda: device.write(48.0), "only the adapter's echo")
        with pytest.raises(DeviceError):
            await device.stop()


@in_loop
async def test_an_echo_alone_confirms_no_stop_that_is_the_very_first_request():
    async with bench(BY_FUNCTION_6, transport="rtu", timeout=0.05) as (fake, device):
        fake.echoes, fake.script = True, lambda *_: asyncio.sleep(0, False)
        with pytest.raises(DeviceError, match="no reply"):
            await device.stop()


@pytest.mark.parametrize(
    ("address", "raw", "words"),
    [
        (30, 0x8000, "no current: the register 'current'"),
        (31, 0xFFFF, "no voltage: the register 'voltage'"),
        (15, 0x8000, "no current: the register 'current_exponent'"),
        (16, 0x8000, "no voltage: the register 'voltage_exponent'"),
    ],
)
@in_loop
async def test_a_sunspec_meter_that_does_not_implement_a_value_gives_no_reading(
    address, raw, words
):
    async with (
        scripted() as supply,
        scripted(words={0: 714, 30: 0x8001, 31: 0xFFFE}, profile="sunspec-714") as meter,
        opened(grid_of(supply.endpoint, meter=meter.endpoint, profiles={"test": PLAIN})) as device,
    ):
        assert await device.read() == Reading(65534, -32767)
        meter.words[1][address] = raw
        with pytest.raises(DeviceError, match=f"{words}.*not implemented"):
            await device.read()


@in_loop
async def test_a_sunspec_profile_that_does_not_declare_its_sentinels_still_knows_them():
    text = PLAIN.replace("1, scale = 0.01 },", '1, type = "int16", exponent_from = "sf" },')
    text = text.replace("register = [", 'register = [{ name = "sf", address = 9 },')
    async with bench(text, {0: 0xFFFF, 1: 4}) as (fake, device):
        assert await device.read() == Reading(pytest.approx(655.35), 4)
        fake.words[1][1] = 0x8000
        with pytest.raises(DeviceError, match=r"no current.*not implemented"):
            await device.read()


@in_loop
async def test_a_flag_that_is_not_implemented_is_neither_set_nor_clear():
    flags = '{ name = "enabled", address = 8, bit = 0 }, { name = "limited", address = 9 },'
    text = 'sentinels = "sunspec"\n' + PLAIN.replace("register = [", f"register = [{flags}")
    async with bench(text, {2: 0xFFFF, 8: 0xFFFF, 9: 0xFFFF}) as (_, device):
        assert await device.read() == Reading(0, 0, limited=False, enabled=None)
        assert await device.read_setting() == (None, None, None)


@pytest.mark.parametrize("name", ["ea-ps", "ea-psb"])
@in_loop
async def test_an_elektro_automatik_set_point_ends_at_102_percent(name):
    nominal = dict(enumerate(struct.unpack(">4H", struct.pack(">2f", 50, 20)), 121))
    async with bench(words=nominal, profile=name) as (fake, device):
        await device.write(51.0)
        with pytest.raises(RefusedError, match=r"51\.01 does not fit.*0 to 51\.000"):
            await device.write(51.01)
        fake.words[0][123] = 0x4080  # 4 A, under the generator's 5 A
        with pytest.raises(RefusedError, match="does not fit the register 'set_current'"):
            await device.start(48.0, None)
    assert fake.writes == ["06 01 f4 d0 e5"]


@pytest.mark.parametrize(("volts", "warnings"), [(50, 1), (57, 0)])
@in_loop
async def test_a_start_warns_once_of_limits_beyond_the_device_s_range(volts, warnings, caplog):
    nominal = dict(enumerate(struct.unpack(">4H", struct.pack(">2f", volts, 20)), 121))
    async with bench(words=nominal, profile="ea-ps") as (_, device):
        for _ in range(2):
            await device.start(48.0, None)
    assert len(caplog.messages) == warnings
    assert all("command_max = 57.6 does not fit" in each for each in caplog.messages)


@in_loop
async def test_a_lasting_fault_is_logged_once_and_again_when_its_cause_changes(caplog):
    async with bench() as (fake, device):
        for place, values in ((6, (2, 3, 4)), (7, (4, 6, 16))):
            for value in values:
                fake.mangle = lambda f, at=place, to=value: f[:at] + bytes((to,)) + f[at + 1 :]
                with pytest.raises(DeviceError):
                    await device.read()
    first, second = caplog.messages
    assert "wrong unit" in first
    assert "wrong function" in second
