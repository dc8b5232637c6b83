"""The driver against a scripted device, frame by frame."""

import math

import pytest

from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.drivers.errors import DeviceError
from support.modbus import PLAIN, TRANSPORTS, bench, grid_of, in_loop, opened, scripted


@in_loop
async def test_the_default_map_takes_one_read_and_one_write_a_tick():
    words = {0: 0x4240, 2: 0xC020, 4: 0b11}
    async with bench(words=words, profile="gridloop-sim") as (fake, device):
        assert await device.read() == Reading(48.0, -2.5, limited=True, enabled=True)
        await device.write(48.5)
    assert fake.frames == [
        "00 01 00 00 00 06 01 04 00 00 00 05",
        "00 02 00 00 00 0b 01 10 00 00 00 02 04 42 42 00 00",
    ]


@in_loop
async def test_start_sets_command_and_gains_at_once_then_the_watchdog_then_the_output():
    loop = LocalLoop(0.5, -1.5, 48.0, 2.0)
    async with bench(profile="gridloop-sim") as (fake, device):
        await device.start(48.5, loop)
        assert fake.asked == [
            "10 00 00 00 0a 14 42 42 00 00 3f 00 00 00 bf c0 00 00 42 40 00 00 40 00 00 00",
            "10 00 0a 00 02 04 3f 80 00 00",
            "10 00 0c 00 01 02 00 01",
        ]
        assert (await device.read_setting()).local_loop == loop
        await device.start(48.5, None)
        assert (await device.read_setting()).local_loop == (0, 0, 0, 0)


@pytest.mark.parametrize("transport", ["rtu", "rtu-over-tcp"])
@in_loop
async def test_literal_rtu_frames(transport):
    words = {0: 60062, 10: 2400, 11: 1500, 17: 1, 18: 1}
    async with bench(words=words, transport=transport, profile="riden-rd6006") as (fake, device):
        assert await device.read() == Reading(24.0, 1.5, limited=True, enabled=True)
        assert await device.stop()
    assert fake.frames[0] == "01 03 00 00 00 01 84 0a"
    assert fake.asked[1:] == ["03 00 0a 00 09", "06 00 12 00 00", "03 00 12 00 01"]


@in_loop
async def test_unit_zero_coils_nominal_values_and_a_sign_bit():
    words = {121: 0x42A0, 123: 0x41A0, 506: 0x1080, 507: 26214, 508: 13107}
    async with bench(words=words, profile="ea-psb") as (fake, device):
        assert await device.read() == pytest.approx((40.0, -5.0, False, True, None))
        await device.read()
        assert fake.asked == ["03 00 79 00 04", "03 01 f9 00 04", "03 01 f9 00 04"]
        await device.start(40.0, None)
    assert {unit for unit, _ in fake.requests} == {0}
    assert fake.writes == ["05 01 92 ff 00", "06 01 f4 66 66", "06 01 f5 33 33", "05 01 95 ff 00"]


@in_loop
async def test_a_meter_measures_and_its_scale_factors_are_read_each_time():
    words = {200: 714, 215: 0xFFFE, 216: 0xFFFF, 230: 0xFF06, 231: 481}
    async with (
        scripted("rtu", {0: 1111}) as supply,
        scripted("tcp", words, profile="sunspec-714", address_offset=200) as meter,
        opened(grid_of(supply.endpoint, meter=meter.endpoint, profiles={"test": PLAIN})) as device,
    ):
        assert (await device.read())[:2] == pytest.approx((48.1, -2.5))
        meter.words[1][216] = 0xFFFE
        assert (await device.read()).voltage == pytest.approx(4.81)
        await device.write(48.0)
    assert (supply.writes, meter.writes) == (["10 00 02 00 01 02 12 c0"], [])


@in_loop
async def test_offsets_from_a_register_inverted_bits_and_limits_on_a_read():
    text = """
    max_read = 4
    register = [
        { name = "voltage", address = 0, scale = 0.5, offset = 1, offset_from = "zero" },
        { name = "zero", address = 1, type = "int16" },
        { name = "current", address = 2, type = "int64", word_order = "little" },
        { name = "command", address = 20 },
        { name = "limited", table = "discrete", address = 30, invert = true },
        { name = "output", table = "coil", address = 31, write_function = 15 },
    ]
    start = [{ register = "output", value = true }]
    stop = [{ register = "output", value = false }]
    """
    async with bench(text, {0: 100, 1: 0xFFFD, 2: 7, 20: 47, 31: 1}) as (fake, device):
        assert await device.read() == Reading(48.0, 7.0, limited=True, enabled=None)
        assert fake.asked == ["02 00 1e 00 01", "03 00 00 00 02", "03 00 02 00 04"]
        assert await device.read_setting() == Setting(True, 47.0, None)
        await device.start(48, None)
    assert fake.writes[-1] == "0f 00 1f 00 01 01 01"


@in_loop
async def test_each_write_beats_the_heart():
    text = PLAIN.replace(
        "register = [",
        """heartbeat = [{ register = "n", value = "counter" }, { register = "t", value = "toggle" }]
        register = [{ name = "n", address = 8 }, { name = "t", table = "coil", address = 9 },""",
    )
    async with bench(text) as (fake, device):
        seen = []
        for _ in range(3):
            await device.write(48.0)
            seen.append((fake.words[1][8], fake.words[1][9]))
    assert seen == [(1, 0xFF00), (2, 0), (3, 0xFF00)]


@in_loop
async def test_function_23_carries_the_command_on_the_next_read_and_stop_discards_it():
    async with bench(words={100: 0x4240}, profile="gridloop-sim-23") as (fake, device):
        await device.write(40.0)
        await device.write(48.5)
        assert fake.asked == []
        assert (await device.read()).voltage == 48.0
        await device.read()
        await device.write(50.0)
        await device.stop()
        await device.read()
    assert fake.asked == [
        "17 00 64 00 05 00 00 00 02 04 42 42 00 00",
        "03 00 64 00 05",
        "10 00 0c 00 01 02 00 00",
        "03 00 68 00 01",
        "03 00 64 00 05",
    ]


@in_loop
async def test_function_23_does_not_lose_a_waiting_local_loop():
    async with bench(profile="gridloop-sim-23") as (_, device):
        await device.write(48.0, LocalLoop(0.5, -1.5, 48.0, 2.0))
        await device.write(49.0)
        await device.read()
        assert (await device.read_setting())[1:] == (49.0, (0.5, -1.5, 48.0, 2.0))


@pytest.mark.parametrize("value", [math.nan, math.inf, -1.0, 655.36])
@in_loop
async def test_nothing_is_sent_when_a_command_does_not_fit(value):
    async with bench() as (fake, device):
        with pytest.raises(DeviceError, match="does not fit"):
            await device.write(value)
        with pytest.raises(DeviceError, match="does not fit"):
            await device.start(value, None)
    assert fake.asked == []


@in_loop
async def test_a_device_that_could_not_be_stopped_is_not_started():
    async with bench(PLAIN.replace("value = 0", "value = -1")) as (fake, device):
        with pytest.raises(DeviceError, match="does not fit"):
            await device.start(48.0, None)
    assert fake.asked == []


@in_loop
async def test_a_command_at_its_limit_is_rounded_inwards():
    async with bench(PLAIN.replace("2, scale = 0.01", "2")) as (fake, device):
        for volts, expected in ((57.59, 57), (38.41, 39), (10.4, 10)):
            await device.write(volts)
            assert fake.words[1][2] == expected


@pytest.mark.parametrize("name", ["gridloop-sim", "gridloop-sim-23"])
@in_loop
async def test_read_only_cannot_write(name):
    async with scripted(profile=name) as fake, opened(grid_of(fake.endpoint), read_only=True) as dg:
        for action in (lambda: dg.write(48.0), lambda: dg.start(48.0, None), dg.stop):
            with pytest.raises(DeviceError, match="read-only"):
                await action()
        await dg.read()
    assert (len(fake.asked), fake.writes) == (1, [])


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_stop_goes_on_after_a_refused_write(transport):
    text = PLAIN.replace("stop = [", 'stop = [{ register = "command", value = 0 }, ')
    async with bench(text, {3: 1}, transport) as (fake, device):
        fake.refused = {2}
        with pytest.raises(DeviceError, match="wire address 2 got exception 2: illegal address"):
            await device.stop()
    assert fake.words[1][3] == 0


WITH_CHARGE = 'sentinels = "sunspec"\n' + PLAIN.replace(
    "register = [", 'register = [{ name = "charge", address = 4, type = "int16", scale = 0.001 },'
)


@pytest.mark.parametrize(
    ("raw", "charge"),
    [(0, 0), (250, 0.25), (1000, 1), (1001, None), (0xFFFF, None), (0x8000, None)],
)
@in_loop
async def test_a_state_of_charge_is_a_fraction_or_nothing(raw, charge):
    async with bench(WITH_CHARGE, {0: 4800, 4: raw}) as (_, device):
        assert await device.read() == Reading(48, 0, charge=charge)


@pytest.mark.parametrize(("meter_profile", "charge"), [(WITH_CHARGE, 0.5), (PLAIN, 0.25)])
@in_loop
async def test_the_charge_comes_from_the_meter_if_that_gives_one(meter_profile, charge):
    profiles = {"test": WITH_CHARGE, "meter": meter_profile}
    async with (
        scripted(words={4: 250}) as supply,
        scripted(words={4: 500}, profile="meter") as meter,
        opened(grid_of(supply.endpoint, meter=meter.endpoint, profiles=profiles)) as device,
    ):
        assert (await device.read()).charge == charge


@in_loop
async def test_the_simulated_battery_is_read_in_one_request():
    async with bench(words={5: 0x3F40}, profile="gridloop-sim-battery") as (fake, device):
        assert (await device.read()).charge == 0.75
    assert fake.asked == ["04 00 00 00 07"]
