"""The rules that hold round a user's driver, whatever it does."""

import asyncio
import sys
import threading

import pytest
from msgspec.structs import replace

from gridloop.configs.errors import InputError
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.drivers.device import open_device, open_load
from gridloop.drivers.errors import DeviceError, RefusedError, SilenceError, WithdrawnError
from support.modbus import PATIENT, closing, grid_of, in_loop
from support.own_drivers import paper_grid

METER = Endpoint(driver="support.own_drivers:OnlyMeasures", timeout=PATIENT)


def raising(error):
    def call():
        raise error

    return call


async def until(condition):
    async with asyncio.timeout(PATIENT):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.002)


@in_loop
async def test_an_exception_names_its_line_and_the_next_call_connects_afresh():
    grid, supply = paper_grid()
    async with closing(open_device(grid, "dg1")) as device:
        supply.before = {"write": raising(RefusedError("too high")), "read": sys.exit}
        with pytest.raises(RefusedError, match="driver Paper: too high"):
            await device.start(48.0, None)
        with pytest.raises(DeviceError, match=r"read\(\) failed: SystemExit.*own_drivers.py:\d+"):
            await device.read()
        assert await device.read_setting() == (False, 0.0, None)
    assert supply.calls == ["connect", "write", "read", "close", "connect", "read_setting", "close"]


@in_loop
async def test_read_only_never_reaches_a_method_that_writes():
    grid, supply = paper_grid(meter=METER)
    async with closing(open_device(grid, "dg1", read_only=True)) as device:
        assert await device.read() == (47.5, 1.5, False, False, None)
        for call in (device.write(48.0), device.start(48.0, None), device.stop()):
            with pytest.raises(DeviceError, match="read-only"):
                await call
    assert supply.calls == ["connect", "read", "close"]


@pytest.mark.parametrize("stuck", ["read", "switch_on"])
@in_loop
async def test_a_stop_passes_a_stuck_call_and_is_confirmed_only_if_that_cannot_undo_it(stuck):
    (grid, supply), released = paper_grid(timeout=0.3), threading.Event()
    supply.on, supply.before = True, {stuck: released.wait}
    async with closing(open_device(grid, "dg1")) as device:
        with pytest.raises(SilenceError, match=f"{stuck}.. did not return within 0.3 s"):
            await (device.read() if stuck == "read" else device.start(48.0, None))
        with pytest.raises(DeviceError, match="has still not returned"):
            await device.write(50.0)
        if stuck == "switch_on":
            with pytest.raises(DeviceError, match="may yet act"):
                await device.stop()
            assert not supply.on
            released.set()
            await until(lambda: supply.on)
        assert await device.stop()
        released.set()
    assert (supply.on, supply.volts < 50) == (False, True)


@pytest.mark.parametrize("ending", ["stop", "cancel"])
@in_loop
async def test_an_interrupted_start_never_switches_on(ending):
    (grid, supply), released = paper_grid(), threading.Event()
    supply.before = {"write": released.wait}
    async with closing(open_device(grid, "dg1")) as device:
        start = asyncio.create_task(device.start(48.0, None))
        await until(lambda: "write" in supply.calls)
        if ending == "cancel":
            start.cancel()
        asyncio.get_running_loop().call_later(0.01, released.set)
        assert await device.stop()
        with pytest.raises(WithdrawnError if ending == "stop" else asyncio.CancelledError):
            await start
    assert "switch_on" not in supply.calls


@in_loop
async def test_a_stop_from_another_thread_needs_no_event_loop():
    grid, supply = paper_grid()
    async with closing(open_device(grid, "dg1")) as device:
        await device.start(48.0, None)
        thread = threading.Thread(target=device.stop_from_thread)
        thread.start()
        thread.join()
        with pytest.raises(WithdrawnError):
            await device.start(48.0, None)
    assert not supply.on


@in_loop
async def test_a_load_may_have_a_driver_too():
    grid, supply = paper_grid()
    first = replace(
        grid.generators[0], device=Endpoint(port=2), load_device=grid.generators[0].device
    )
    async with closing(
        open_load(replace(grid, generators=(first, grid.generators[1])), "dg1")
    ) as load:
        await load.start(2.0)
        assert (supply.on, supply.volts) == (True, 2.0)
        assert await load.stop()


@in_loop
async def test_an_entry_point_names_an_installed_driver(tmp_path, monkeypatch):
    (folder := tmp_path / "vendor-1.0.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: vendor\nVersion: 1.0\n")
    (folder / "entry_points.txt").write_text(f"[gridloop.drivers]\nvendor-meter = {METER.driver}\n")
    monkeypatch.syspath_prepend(tmp_path)
    grid, _ = paper_grid(meter=replace(METER, driver="vendor-meter"))
    async with closing(open_device(grid, "dg1")) as device:
        assert (await device.read()).voltage == 47.5
    for driver, message in {
        "vendor-metre": "Did you mean 'vendor-meter'",
        "vendor-meter": "lacks read_setting, write, switch_on, switch_off",
        "json:loads": "is not a driver",
        f"{tmp_path}/absent.py:Driver": "cannot be imported",
    }.items():
        with pytest.raises(InputError, match=message):
            open_device(grid_of(Endpoint(driver=driver), Endpoint(port=1)), "dg1")
