import asyncio
import re
import signal
import socket
import subprocess
import sys
from contextlib import asynccontextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gridloop.configs.hardware.profile import load_profile
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.devices import connections, device_timing, quantities
from gridloop.configs.shipped import shipped
from gridloop.sim_plant.modbus.register_map import RegisterMap
from gridloop.sim_plant.modbus.unit import SimulatedUnit
from gridloop.sim_plant.plant import Plant
from gridloop.sim_plant.server import serve
from support.modbus import PATIENT, PLAIN, TRANSPORTS, grid_of, in_loop, opened

PLANT = [sys.executable, "-m", "gridloop", "plant"]


def wired(profile="gridloop-sim", transport="tcp", **keys):
    port = "/dev/no-such-port" if transport == "rtu" else None
    return Endpoint(profile, transport, serial_port=port, timeout=PATIENT, **keys)


@asynccontextmanager
async def simulated(grid):
    plant = Plant(grid)
    async with serve(plant, grid, lambda: None, paced=False) as served:
        yield plant, served


def mbpoll(*arguments):
    done = subprocess.run(
        ["mbpoll", "-1", "-0", "-o", "10", *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.MULTILINE)]


def default_unit():
    grid = grid_of(Endpoint())
    converter, unit = Plant(grid).converters[0], SimulatedUnit()
    connection = connections(grid, "dg1")[0]
    unit.register_maps.append(
        RegisterMap(connection, converter, quantities(grid, "dg1"), is_meter=False)
    )
    return converter, unit


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("name", [n for n in shipped("profiles") if not load_profile(n).scpi])
@in_loop
async def test_every_shipped_profile_runs_a_converter(name, transport):
    if "command" in load_profile(name).names:
        grid = grid_of(wired(name, transport))
    else:
        grid = grid_of(wired(), meter=wired(name, transport, port=1))
    async with simulated(grid) as (plant, served), opened(served) as device:
        converter = plant.converters[0]
        await device.read()
        assert await device.stop()
        assert not converter.setting().enabled
        await device.start(47.0, None)
        await device.write(49.0)
        await device.read()
        timing = device_timing(grid, "dg1")
        for step in range(1 + round(20 * timing.response_time + 2 * timing.refresh)):
            plant.advance(0.5 * (step + 1))
            await device.write(49.0)
        reading, truth = await device.read(), converter.measure()
        assert truth.current > 3.5
        assert reading[:2] == pytest.approx(truth[:2], abs=0.0051)
        assert (await device.read_setting())[:2] == pytest.approx((True, 49.0), abs=0.001)


@in_loop
async def test_a_sinking_converter_shows_a_magnitude_and_a_sign_bit():
    async with simulated(grid_of(wired("ea-psb"))) as (plant, served), opened(served) as device:
        await device.write(43.0)
        plant.advance(1.0)
        assert plant.converters[0].measure().current < -1
        assert (await device.read())[:2] == pytest.approx(plant.converters[0].measure()[:2], 1e-3)


FIXED_WATCHDOG = "fixed_watchdog = 1.0\n" + PLAIN.replace(
    "register = [",
    """heartbeat = [{ register = "beat", value = "counter" }]
    register = [{ name = "beat", address = 8 },""",
)


@pytest.mark.parametrize("name", ["gridloop-sim", "fixed"])
@in_loop
async def test_the_watchdog_sleeps_until_start_and_then_needs_writes(name):
    grid = grid_of(wired(name), profiles={"fixed": FIXED_WATCHDOG})
    async with simulated(grid) as (plant, served), opened(served) as device:
        plant.advance(10.0)
        assert (await device.read_setting()).enabled
        await device.start(48.0, None)
        for _ in range(5):
            plant.advance(plant.time + 0.9)
            await device.write(48.0)
        plant.advance(plant.time + 0.9)
        assert (await device.read_setting()).enabled
        plant.advance(plant.time + 0.2)
        await device.write(48.0)
        assert not (await device.read_setting()).enabled


@in_loop
async def test_shared_buses_stay_shared_and_separate_ones_apart():
    grid = grid_of(
        wired(host="192.0.2.1", unit=1),
        wired(host="192.0.2.2", unit=1),
        wired(host="192.0.2.1", unit=1, address_offset=20),
        wired(transport="rtu", unit=1),
        wired(transport="rtu", unit=2),
        wired(transport="rtu", unit=1),
    )
    async with simulated(grid) as (plant, served):
        buses = [generator.device.bus for generator in served.generators]
        assert [buses.index(bus) for bus in buses] == [0, 1, 0, 3, 3, 5]
        assert all(bus.startswith(("127.0.0.1:", "/dev/")) for bus in buses)
        for number, name in enumerate(served.names):
            async with opened(served, name) as device:
                await device.write(40.0 + number)
        assert [converter.command for converter in plant.converters] == [40, 41, 42, 43, 44, 45]


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("03 0000 0002", "03 04 4240 0000"),
        ("03 0001 0001", "03 02 0000"),
        ("04 0004 0001", "04 02 0001"),
        ("06 0000 4248", "86 02"),
        ("10 0001 0002 04 0000 0000", "90 02"),
        ("10 0000 0002 04 7fc0 0000", "90 03"),
        ("10 0000 0004 08 4248 0000 7f80 0000", "90 03"),
        ("10 0000 0002 04 4248", "90 03"),
        ("17 0050 0001 0000 0002 04 4248 0000", "97 02"),
        ("04 0005 0001", "84 02"),
        ("03 0000 0000", "83 03"),
        ("2b 0e01 00", "ab 01"),
    ],
)
def test_literal_replies_and_refusals_change_nothing(request_, reply):
    converter, unit = default_unit()
    assert unit.answer(bytes.fromhex(request_)) == bytes.fromhex(reply)
    assert converter.setting() == (True, 48.0, (0, 0, 0, 0))


@given(st.sampled_from([1, 3, 4, 5, 6, 15, 16, 23, 99]), st.lists(st.integers(0, 4), max_size=14))
def test_any_request_gets_a_reply(function, body):
    assert default_unit()[1].answer(bytes([function, *body]))[0] & 0x7F == function


@in_loop
async def test_requests_may_come_in_pieces_or_together():
    async with simulated(grid_of(wired())) as (_, served):
        reader, writer = await asyncio.open_connection(
            "127.0.0.1", served.generators[0].device.port
        )
        both = bytes.fromhex("0007 0000 0006 01 03 0000 0001  0008 0000 0006 05 03 0000 0001")
        for piece in (both[:3], both[3:9], both[9:]):
            writer.write(piece)
            await asyncio.sleep(0.01)
        expected = bytes.fromhex("0007 0000 0005 01 03 02 4240  0008 0000 0003 05 83 0b")
        assert await reader.readexactly(len(expected)) == expected
        writer.write(b"GET / HTTP/1.0\r\n\r\n")
        assert await reader.read() == b""
        writer.close()


@pytest.mark.needs("mbpoll")
@in_loop
async def test_mbpoll_on_a_pseudo_terminal_with_swapped_words():
    text = """
    word_order = "little"
    register = [
        { name = "voltage", address = 0, type = "int32", scale = 0.0001 },
        { name = "current", address = 2, type = "float32" },
        { name = "command", address = 4, type = "float32" },
        { name = "output", table = "coil", address = 7 },
    ]
    stop = [{ register = "output", value = false }]
    """
    grid = grid_of(wired("test", "rtu"), profiles={"test": text})
    async with simulated(grid) as (plant, served):
        port, converter = served.generators[0].device.serial_port, plant.converters[0]

        def poll(*arguments, write=()):
            return asyncio.to_thread(mbpoll, "-m", "rtu", "-P", "none", *arguments, port, *write)

        truth = converter.measure()
        assert await poll("-t", "4:int", "-r", 0) == [round(truth.voltage * 1e4)]
        assert await poll("-t", "4:float", "-r", 2) == pytest.approx([truth.current], rel=1e-5)
        await poll("-t", "4:float", "-r", 4, write=[47.25])
        await poll("-t", "0", "-r", 7, write=[0])
        assert converter.setting()[:2] == (False, 47.25)


@pytest.mark.needs("mbpoll")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_mbpoll_reads_and_writes_gridloop_plant(ending):
    with subprocess.Popen(
        [*PLANT, "six-dg", "--port", "0"], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as plant:
        try:
            port = re.search(r"127\.0\.0\.1:(\d+) unit 1", plant.stdout.readline())[1]
            common = ("-p", port, "-a", 4, "-B", "-r", 0)
            assert mbpoll(*common, "-t", "4:float", "127.0.0.1") == [48.0]
            mbpoll(*common, "-t", "4:float", "127.0.0.1", 50.0)
            for _ in range(500):
                voltage, current = mbpoll(*common, "-t", "3:float", "-c", 2, "127.0.0.1")
                # At rest, the filter's 0.06 ohms lie between command and bus.
                if abs(voltage + 0.06 * current - 50.0) < 1e-3 and voltage > 49:
                    break
            else:
                pytest.fail(f"the bus stayed at {voltage} V")
        finally:
            plant.send_signal(ending)
        assert plant.communicate(timeout=60)[1] == ""
    assert plant.returncode == 0


def test_a_busy_port_is_one_clear_message():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = str(busy.getsockname()[1])
        done = subprocess.run([*PLANT, "six-dg", "--port", port], capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert f"127.0.0.1:{port} (Address already in use)" in done.stderr


@in_loop
async def test_a_paced_reply_takes_the_lines_time():
    grid = grid_of(replace(wired("dps5005", "rtu"), baudrate=4800))
    async with serve(Plant(grid), grid, lambda: None) as served, opened(served) as device:
        await device.read()
        began = asyncio.get_running_loop().time()
        await device.read()
        # 8 bytes out and 21 back, of 10 bits each.
        assert asyncio.get_running_loop().time() - began >= 290 / 4800
