"""The SCPI drivers against emulated instruments, on real sockets and pseudo-terminals."""

import asyncio
import itertools
import threading
from contextlib import asynccontextmanager

import pytest
from msgspec.structs import replace

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import LimitKeys
from gridloop.configs.shipped import shipped
from gridloop.drivers.device import open_device, open_load
from gridloop.drivers.errors import DeviceError, RefusedError, SilenceError, WithdrawnError
from support.modbus import PATIENT, closing, grid_of, in_loop
from support.scpi_bench import ScpiBench, ScpiSupply
from support.slow_supplies import PROFILE, SlowSupplies

SUPPLY = shipped("profiles")["scpi-supply"].read_text().replace("refresh = 1.0", "refresh = 0.1")
CHANNELS = SUPPLY + 'channels = 3\nselect = "INST:NSEL {channel}"\n'
QUICK = 0.15
links = pytest.mark.parametrize("link", ["tcp", "serial"])


@asynccontextmanager
async def supply(link="tcp", text=SUPPLY, timeout=PATIENT, limits=None, **keys):
    """The first emulated supply, on at 24 V, and its driver."""
    instrument = ScpiBench(lag=0, on=True).instruments[0]
    with instrument.on_tcp() if link == "tcp" else instrument.on_serial() as place:
        where = {"port": place} if link == "tcp" else {"serial_port": place, "baudrate": 921600}
        at = Endpoint("own", "scpi", timeout=timeout, **where)
        grid = grid_of(at, Endpoint(port=1), profiles={"own": text}, voltage=24.0)
        grid = replace(grid, limits=limits or LimitKeys())
        async with closing(open_device(grid, "dg1", **keys)) as device:
            yield instrument, device


async def until(condition):
    async with asyncio.timeout(PATIENT):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.002)


async def first_reading(device):
    async with asyncio.timeout(PATIENT):
        while True:
            try:
                return await device.read()
            except DeviceError:
                await asyncio.sleep(0.01)


@links
@in_loop
async def test_a_supply_is_started_commanded_read_and_stopped(link):
    async with supply(link) as (instrument, device):
        assert await device.stop()
        assert not instrument.on
        await device.start(23.5, None)
        await device.write(24.12345)
        assert instrument.settings == ["OUTP OFF", "VOLT 23.5", "CURR 5", "OUTP ON", "VOLT 24.1234"]
        reading, (volts, amps) = await device.read(), instrument.bench.truth()
        assert reading[:4] == pytest.approx((volts[0], amps[0], False, True), rel=1e-5)
        assert await device.read_setting() == (True, 24.123, None)


@in_loop
async def test_read_only_sends_nothing_but_queries():
    async with supply(read_only=True) as (instrument, device):
        await device.read()
        await device.read_setting()
        for call in (device.write(24), device.start(24, None), device.stop(), device.prepare()):
            with pytest.raises(DeviceError, match="read-only"):
                await call
        assert instrument.settings == []


@pytest.mark.parametrize(
    ("fault", "message"), [("refuses", "CURR 5 was refused: -222"), ("ignores", "CURR. gives 6")]
)
@in_loop
async def test_a_limit_that_is_not_taken_leaves_the_output_off(fault, message):
    async with supply() as (instrument, device):
        await device.stop()
        getattr(instrument, fault).add("CURR")
        with pytest.raises(RefusedError, match=message):
            await device.start(24.0, None)
        assert not instrument.on
        await device.write(24.5)  # the error has left the queue


@in_loop
async def test_an_ignored_set_point_is_refused_and_old_errors_are_not_blamed(caplog):
    async with supply() as (instrument, device):
        instrument.errors += ['-100,"from yesterday"'] * 40
        await device.write(24.5)
        assert "from yesterday" in caplog.text
        instrument.ignores.add("VOLT")
        with pytest.raises(RefusedError, match=r"VOLT 25 was not taken: VOLT\? gives 24.5"):
            await device.write(25.0)


@pytest.mark.parametrize(
    ("header", "reply", "message"),
    [
        ("MEAS:VOLT?", "9.9E37", "overload"),
        ("MEAS:CURR?", "-9.90000E+37", "overload"),
        ("MEAS:VOLT?", "+9.91E+37", '"not a number"'),
        ("MEAS:VOLT?", "nan", "not a number"),
        ("MEAS:VOLT?", "24,05", "not a number"),
        ("MEAS:VOLT?", "2_4", "not a number"),
        ("MEAS:CURR?", "250mA", "not a number"),
        ("MEAS:CURR?", "\xe4\xff", "not a number"),
        ("OUTP?", "0.000", "none of 1, 0"),
        ("MEAS:VOLT?", "24.0\n24.0", "without asking"),
    ],
)
@in_loop
async def test_an_odd_reply_is_named_and_never_a_reading(header, reply, message):
    async with supply() as (instrument, device):
        instrument.replies[header] = reply
        with pytest.raises(DeviceError, match=message):
            await device.read()
        instrument.replies = {"MEAS:VOLT?": " 24.5 V\r"}
        assert (await device.read()).voltage == 24.5


@links
@pytest.mark.parametrize("late", [{"MEAS:VOLT?": 0.25}, {"MEAS:CURR?": 0.5, "*IDN?": 0.2}], ids=len)
@in_loop
async def test_a_late_reply_is_not_taken_for_the_next_one(link, late):
    async with supply(link, timeout=QUICK) as (instrument, device):
        truth = await first_reading(device)
        instrument.late |= late
        with pytest.raises(SilenceError, match="no reply to MEAS"):
            await device.read()
        assert [await first_reading(device) for _ in range(3)] == [truth] * 3


@links
@in_loop
async def test_a_stop_reaches_a_supply_that_never_answers_and_is_not_called_confirmed(link):
    async with supply(link, timeout=QUICK) as (instrument, device):
        instrument.silent = True
        with pytest.raises(SilenceError):
            await device.stop()
        await until(lambda: not instrument.on)


@in_loop
async def test_a_stop_is_confirmed_only_by_the_output_s_state(monkeypatch):
    monkeypatch.setattr("gridloop.configs.microgrid.tick_budget.STATE_DELAY", (0.1, 0.1))
    async with supply() as (instrument, device):
        instrument.stuck_on = True
        with pytest.raises(DeviceError, match=r"OUTP\? shows that it is still on"):
            await device.stop()
    async with supply(text=SUPPLY.replace('enabled = "OUTP?"', "")) as (instrument, device):
        assert await device.stop() is False
        instrument.refuses.add("OUTP")
        with pytest.raises(RefusedError, match="the stop was refused: -222"):
            await device.stop()


@links
@pytest.mark.parametrize("ending", ["stop", "cancel"])
@in_loop
async def test_an_interrupted_start_never_switches_on(link, ending):
    async with supply(link) as (instrument, device):
        await device.stop()
        instrument.late["CURR?"] = 0.1
        start = asyncio.create_task(device.start(24.0, None))
        await until(lambda: "CURR?" in instrument.lines)
        if ending == "cancel":
            start.cancel()
        assert await device.stop()
        with pytest.raises(WithdrawnError if ending == "stop" else asyncio.CancelledError):
            await start
        assert "OUTP ON" not in instrument.lines


@in_loop
async def test_a_stop_does_not_wait_for_a_stuck_read():
    async with supply() as (instrument, device):
        instrument.ignores.add("MEAS:VOLT?")
        read = asyncio.create_task(device.read())
        await until(lambda: "MEAS:VOLT?" in instrument.lines)
        assert await asyncio.wait_for(device.stop(), PATIENT / 2)
        with pytest.raises(SilenceError):
            await read


@in_loop
async def test_a_stop_from_another_thread_gets_the_only_connection():
    async with supply() as (instrument, device):
        instrument.one_client, outcome = True, []
        await device.read()
        thread = threading.Thread(target=lambda: outcome.append(device.stop_from_thread()))
        thread.start()
        thread.join()  # which blocks this loop, as a stuck law does
        assert outcome == [True]
        await first_reading(device)
        with pytest.raises(WithdrawnError):
            await device.start(24.0, None)
        assert not instrument.on


@in_loop
async def test_only_a_first_call_waits_for_the_last_client_to_be_forgotten(monkeypatch):
    monkeypatch.setattr("gridloop.drivers.scpi.instrument._RECONNECT_TIME", PATIENT)
    async with supply() as (instrument, device):
        instrument.turns_away = 2
        assert (await device.read()).enabled
        await device.close()
        instrument.turns_away = 1
        with pytest.raises(DeviceError, match="closed the connection"):
            await device.read()


@in_loop
async def test_something_that_gives_no_identity_is_not_commanded():
    async with supply(timeout=0.6) as (instrument, device):
        instrument.replies["*IDN?"] = "23.97"
        with pytest.raises(DeviceError, match="which is no identity"):
            await device.start(24.0, None)
        assert instrument.settings == []


@in_loop
async def test_after_a_reboot_the_model_is_checked_again():
    async with supply(text=SUPPLY + 'models = ["psu-6"]') as (instrument, device):
        await device.read()
        instrument.reboot()
        assert (await first_reading(device)).enabled is False
        instrument.model = "LOAD-30"
        instrument.reboot()
        await asyncio.sleep(0.05)
        with pytest.raises(DeviceError, match=r"LOAD-30.*profile is for psu-6"):
            await device.start(24.0, None)
        assert instrument.settings == []


@in_loop
async def test_rounding_stays_within_the_limits_and_pauses_are_kept():
    text = "gap = 0.02\n" + SUPPLY.replace("{value}", "{value:.1f}")
    limits = LimitKeys(command_min=20.04, command_max=27.96)
    async with supply(text=text, limits=limits) as (instrument, device):
        began = asyncio.get_running_loop().time()
        await device.write(20.04)
        await device.write(27.96)
        assert instrument.settings == ["VOLT 20.1", "VOLT 27.9"]
        assert all(at - began >= 0.0195 * k for k, at in enumerate(instrument.times))


@links
@in_loop
async def test_channels_take_turns_on_an_instrument_with_one_connection(link):
    bench = ScpiBench(lag=0, on=True)
    instrument = ScpiSupply(bench, 0, 1, 2)
    instrument.one_client = True

    async def drive(grid, k):
        async with closing(open_device(grid, f"dg{k}")) as device:
            for step in range(8):
                await device.write(volts := 20 + k + step / 8)
                assert bench.supplies[k - 1].set_point == volts
                assert (await device.read_setting()).command == volts
            return k != 2 or await device.stop()

    with instrument.on_tcp() if link == "tcp" else instrument.on_serial() as place:
        where = {"port" if link == "tcp" else "serial_port": place}
        ends = (Endpoint("own", "scpi", timeout=PATIENT, channel=k, **where) for k in (1, 2, 3))
        grid = grid_of(*ends, profiles={"own": CHANNELS}, voltage=24.0)
        assert all(await asyncio.gather(*(drive(grid, k) for k in (1, 2, 3))))
        assert [each.on for each in bench.supplies] == [True, False, True]
        chosen = [line for line in instrument.lines if "NSEL" in line]
        assert len(list(itertools.groupby(chosen))) > 10

        # With the choice refused, the channel that is off would answer for one that is on.
        instrument.index, instrument.refuses = 1, {"INST:NSEL"}
        async with closing(open_device(grid, "dg3")) as device:
            for call in (device.write(28.0), device.stop()):
                with pytest.raises(RefusedError, match="INST:NSEL 3 was refused"):
                    await call
        assert "VOLT 28" not in instrument.lines


@in_loop
async def test_a_load_draws_its_current_and_each_switch_is_read_back(monkeypatch):
    monkeypatch.setattr("gridloop.configs.microgrid.tick_budget.STATE_DELAY", (0.1, 0.1))
    bench = ScpiBench(lag=0, on=True)
    with bench.load.on_tcp() as port:
        wiring = Endpoint("scpi-load", "scpi", port=port, timeout=PATIENT)
        grid, before = grid_of(Endpoint(port=1), load_device=wiring), bench.truth()[1].sum()
        grid = replace(
            grid, generators=(grid.generators[0], replace(grid.generators[1], load_device=None))
        )
        async with closing(open_load(grid, "dg1")) as load:
            await load.start(1.0)
            await load.write(2.5)
            assert bench.truth()[1].sum() - before == pytest.approx(2.5, abs=0.05)
            assert (await load.read())[1:4] == (2.5, False, True)
            for amps in (31.0, -1.0, float("nan")):
                with pytest.raises(RefusedError):
                    await load.write(amps)
            assert await load.stop()
            assert await load.read_setting() == (False, 2.5, None)
            bench.load.ignores.add("INP")
            with pytest.raises(RefusedError, match="did not switch on"):
                await load.start(1.0)


@pytest.mark.parametrize("measuring", ["scpi", "modbus"])
@in_loop
async def test_a_meter_may_speak_the_other_protocol(measuring):
    modbus, scpi = SlowSupplies(0, 0), ScpiBench(lag=0, on=True)
    scpi.add_load(0, 1.0)
    with modbus.served() as port, scpi.instruments[0].on_tcp() as scpi_port:
        ends = [Endpoint("own", port=port), Endpoint("scpi-supply", "scpi", port=scpi_port)]
        device, meter = ends if measuring == "scpi" else reversed(ends)
        profiles = {"own": PROFILE.replace("[profile.emulated]", "")}
        grid = grid_of(device, Endpoint(port=1), meter=meter, profiles=profiles, voltage=24.0)
        async with closing(open_device(grid, "dg1")) as driver:
            amps = (scpi if measuring == "scpi" else modbus).truth()[1][0]
            assert (await first_reading(driver)).current == pytest.approx(amps, abs=0.006)
            assert await driver.stop()
        assert (scpi.supplies[0].on, modbus.supplies[0].on) == (
            measuring == "scpi",
            measuring != "scpi",
        )
