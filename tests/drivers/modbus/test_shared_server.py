"""Gateways that allow one connection, in each of the ways that they enforce it."""

import asyncio
import logging
import socket
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from itertools import pairwise

import pytest
from msgspec.structs import replace

from gridloop.configs.errors import InputError
from gridloop.configs.hardware.wiring import Broker, Endpoint
from gridloop.configs.parsing.schema import convert
from gridloop.drivers.errors import DeviceError
from gridloop.runtime.host.system import run_on_fastest_loop
from support.modbus import (
    PLAIN,
    TRANSPORTS,
    Scripted,
    eventually,
    grid_of,
    in_loop,
    opened,
    scripted,
)

PROFILES = {"test": PLAIN}


@pytest.fixture(autouse=True)
def own_queue(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_BUS_DIR", str(tmp_path))


@pytest.fixture
def as_processes(monkeypatch):
    """The devices of a test then learn of each other only through the queue folder."""
    monkeypatch.setattr("gridloop.drivers.modbus.shared_server.SharedServer._is_answered", False)


@asynccontextmanager
async def gateway(transport, newcomer, timeout=0.2):
    """Unit k reads k volts. `newcomer` is what happens to a second connection."""
    fake, served, slot = Scripted(), [], asyncio.Lock()
    for unit in (1, 2, 3):
        fake.words[unit][0] = 100 * unit

    async def accept(reader, writer):
        fake.writers.append(writer)
        if served and newcomer == "closed":
            writer.close()
            return
        if served and newcomer == "takes over":
            served[-1].transport.abort()
        with suppress(asyncio.CancelledError):
            async with slot:
                served.append(writer)
                await fake.session(reader, writer.write, transport != "tcp")
                served.remove(writer)
        writer.close()

    fake.server = await asyncio.start_server(accept, "127.0.0.1", 0)
    port = fake.server.sockets[0].getsockname()[1]
    fake.endpoint = Endpoint("test", transport, port=port, timeout=timeout)
    try:
        yield fake
    finally:
        fake.power_off()


async def tick_until_all_are_steady(devices, ticks=8):
    """Device k must read k volts, and in the end all must pass so many ticks in a row."""
    streaks = [0] * len(devices)

    async def tick(index, device):
        while min(streaks) < ticks:
            try:
                assert (await device.read()).voltage == index + 1
                await device.write(40.0 + index)
                streaks[index] += 1
            except DeviceError:
                streaks[:] = [0] * len(devices)
            await asyncio.sleep(0.01)

    async with asyncio.timeout(60):
        await asyncio.gather(*(tick(*each) for each in enumerate(devices)))


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
@pytest.mark.parametrize("newcomer", ["closed", "takes over", "waits"])
@in_loop
async def test_three_generators_work_behind_one_connection(
    transport, newcomer, as_processes, tmp_path
):
    async with gateway(transport, newcomer) as fake, AsyncExitStack() as stack:
        grid = grid_of(*[fake.endpoint] * 3, profiles=PROFILES)
        devices = [await stack.enter_async_context(opened(grid, name)) for name in grid.names]
        await tick_until_all_are_steady(devices)
    assert [fake.words[unit][2] for unit in (1, 2, 3)] == [4000, 4100, 4200]
    assert not list(tmp_path.glob("gridloop-notice-*"))


@in_loop
async def test_a_newcomers_first_read_succeeds_beside_a_running_node(as_processes, monkeypatch):
    monkeypatch.setattr("gridloop.drivers.modbus.shared_server._FIRST_WAIT", 60)
    async with gateway("tcp", "closed", timeout=20) as fake:
        grid = grid_of(fake.endpoint, fake.endpoint, profiles=PROFILES)
        async with opened(grid, "dg1") as node, opened(grid, "dg2") as probe:
            await node.read()
            first = asyncio.create_task(probe.read())
            while not first.done():
                await node.read()
                await asyncio.sleep(0.01)
            assert first.result().voltage == 2


@asynccontextmanager
async def slow_to_free(transport):
    """A device that turns away as many connections as `fake.turns_away` says."""
    fake = Scripted()
    fake.words[1][0], fake.turns_away = 100, 2

    async def accept(reader, writer):
        fake.writers.append(writer)
        fake.turns_away -= 1
        if fake.turns_away < 0:
            with suppress(asyncio.CancelledError):
                await fake.session(reader, writer.write, transport != "tcp")
        writer.close()

    fake.server = await asyncio.start_server(accept, "127.0.0.1", 0)
    port = fake.server.sockets[0].getsockname()[1]
    fake.endpoint = Endpoint("test", transport, port=port, timeout=20)
    try:
        yield fake
    finally:
        fake.power_off()


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
@pytest.mark.parametrize("units", [1, 2])
@in_loop
async def test_only_a_first_read_waits_for_the_last_client_to_be_forgotten(
    transport, units, monkeypatch
):
    monkeypatch.setattr("gridloop.drivers.modbus.shared_server._FIRST_WAIT", 0)
    async with slow_to_free(transport) as fake:
        grid = grid_of(*[fake.endpoint] * units, profiles=PROFILES)
        async with opened(grid) as device:
            assert (await device.read()).voltage == 1
        fake.turns_away = 1
        async with opened(grid) as device:
            with pytest.raises(DeviceError):
                await device.write(40.0)
            fake.turns_away = 1
            with pytest.raises(DeviceError):
                await device.read()
        assert fake.words[1][2] != 4000


@in_loop
async def test_a_device_and_its_meter_share_one_connection_from_the_first_tick():
    async with gateway("tcp", "closed", timeout=20) as fake:
        grid = grid_of(fake.endpoint, meter=replace(fake.endpoint, unit=3), profiles=PROFILES)
        async with opened(grid) as device:
            assert [(await device.read()).voltage for _ in range(3)] == [3] * 3


@pytest.mark.parametrize("transport", ["tcp", "rtu-over-tcp"])
@pytest.mark.parametrize("newcomer", ["closed", "waits"])
@in_loop
async def test_a_stranger_that_holds_the_connection_is_named(transport, newcomer, monkeypatch):
    monkeypatch.setattr("gridloop.drivers.modbus.shared_server._FIRST_WAIT", 0)
    async with gateway(transport, newcomer, timeout=0.05) as fake:
        with socket.create_connection(("127.0.0.1", fake.endpoint.port)):
            async with opened(grid_of(fake.endpoint, profiles=PROFILES)) as device:
                with pytest.raises(DeviceError, match="other program holds its only connection"):
                    await device.read()


@in_loop
async def test_neither_a_dead_unit_nor_a_reboot_is_taken_for_a_limit(
    as_processes, caplog, monkeypatch
):
    monkeypatch.setattr("gridloop.drivers.modbus.shared_server._LOOK_INTERVAL", 0)
    caplog.set_level(logging.INFO, "gridloop")
    async with scripted() as fake, AsyncExitStack() as stack:
        ends = fake.endpoint, fake.endpoint, replace(fake.endpoint, timeout=0.02)
        grid = grid_of(*ends, profiles=PROFILES)
        *alive, dead = [await stack.enter_async_context(opened(grid, name)) for name in grid.names]
        fake.script = lambda unit, _: asyncio.sleep(0, unit != 3)
        for _ in range(3):
            await asyncio.gather(*(device.read() for device in alive))
            with pytest.raises(DeviceError, match="within"):
                await dead.read()
        await asyncio.gather(*(device.read() for device in alive))
        fake.power_off()
        for device in alive * 4:
            with pytest.raises(DeviceError):
                await device.read()
        await fake.listen("tcp", fake.endpoint.port)
        for device in alive * 4:
            await device.read()
    assert "take turns" not in caplog.text


@pytest.mark.parametrize("transport", TRANSPORTS)
@in_loop
async def test_the_gap_holds_between_all_users_of_a_device(transport, tmp_path):
    async with scripted(transport) as fake:
        grid, times = grid_of(fake.endpoint, profiles={"test": "gap = 0.03\n" + PLAIN}), []
        fake.script = lambda *_: asyncio.sleep(0, times.append(time.monotonic()))
        async with opened(grid) as one, opened(grid) as other:
            await asyncio.gather(one.read(), other.read(), one.read(), other.read())
        async with opened(grid) as later:
            await later.read()
    assert len(times) == 5
    assert min(later - earlier for earlier, later in pairwise(times)) >= 0.03
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("zone", ["1", "lo"])
@in_loop
async def test_an_ipv6_address_with_a_zone_is_reached(zone):
    fake = Scripted({0: 4800})

    async def accept(reader, writer):
        await fake.session(reader, writer.write, False)
        writer.close()

    async with await asyncio.start_server(accept, "::1", 0) as server:
        wiring = {
            "profile": "test",
            "host": f"::1%{zone}",
            "port": server.sockets[0].getsockname()[1],
        }
        async with opened(grid_of(convert(wiring, Endpoint, "grid"), profiles=PROFILES)) as device:
            assert (await eventually(device.read)).voltage == 48.0


def test_a_zone_that_names_no_interface_is_refused_on_the_loop_that_nodes_use():
    async def read():
        async with scripted() as fake:
            wiring = replace(fake.endpoint, host="::1%absent0")
            async with opened(grid_of(wiring, profiles=PROFILES)) as device:
                await device.read()

    with pytest.raises(DeviceError, match=r"no interface with this name.*zone"):
        run_on_fastest_loop(read())


@pytest.mark.parametrize(
    ("kind", "keys"),
    [(Endpoint, {"host": "192.0.2.1%eth0"}), (Broker, {"host": "fe80::1%eth0", "tls": True})],
)
def test_a_zone_that_cannot_work_is_explained(kind, keys):
    with pytest.raises(InputError, match="zone"):
        convert(keys, kind, "grid")
