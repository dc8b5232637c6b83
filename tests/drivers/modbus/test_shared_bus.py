"""Several processes on one serial line."""

import asyncio
import csv
import signal
import subprocess
import sys
import termios
from collections import Counter
from contextlib import asynccontextmanager

import msgspec
import pytest

from gridloop.configs.shipped import shipped
from gridloop.drivers.bus_lock import BusLock
from gridloop.drivers.errors import DeviceError
from support.modbus import PLAIN, eventually, grid_of, in_loop, opened, scripted

READER = """
import asyncio, sys, msgspec
from gridloop.configs.microgrid.grid import Grid
from gridloop.drivers.errors import DeviceError
from gridloop.drivers.device import Device

async def read_for_ever(grid, number):
    device = Device(grid, f"dg{number}")
    while True:
        try:
            if (await device.read()).voltage != number:
                sys.exit("got another generator's reply")
        except DeviceError:
            await asyncio.sleep(0.01)

asyncio.run(read_for_ever(msgspec.json.decode(sys.argv[1], type=Grid), int(sys.argv[2])))
"""


@pytest.fixture(autouse=True)
def own_queue(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_BUS_DIR", str(tmp_path))


@asynccontextmanager
async def reader(grid, number):
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", READER, msgspec.json.encode(grid), str(number)
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


def channels(fake, count):
    """Generators behind one unit id, whose replies differ in nothing but their values."""
    fake.words[1].update({10 * k: 100 * k for k in range(1, count + 1)})
    endpoints = (
        msgspec.structs.replace(fake.endpoint, unit=1, address_offset=10 * k)
        for k in range(1, count + 1)
    )
    return grid_of(*endpoints, profiles={"test": PLAIN})


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@in_loop
async def test_processes_take_turns_and_never_talk_over_each_other():
    async with scripted("rtu") as fake:
        grid, overlaps = channels(fake, 3), []

        async def watch(*_):
            await asyncio.sleep(0.003)
            overlaps.extend(fake.reader._buffer)

        def served(since=0):
            return Counter(pdu[2] for _, pdu in fake.requests[since:])

        fake.script = watch
        async with reader(grid, 1) as a, reader(grid, 2) as b, reader(grid, 3) as c:
            await until(lambda: len(served()) == 3)
            start = len(fake.requests)
            await until(lambda: served(start).total() >= 150)
            assert [process.returncode for process in (a, b, c)] == [None] * 3
            assert not overlaps
            assert min(served(start)[address] for address in (10, 20, 30)) >= 25


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
@in_loop
async def test_the_bus_outlives_a_holder_that_is_killed_or_frozen(fate):
    async with scripted("rtu", timeout=0.2) as fake:
        grid, struck = channels(fake, 2), asyncio.Event()
        async with reader(grid, 1) as holder, opened(grid, "dg2") as device:

            async def strike_in_its_turn(*_):
                if not struck.is_set():
                    holder.send_signal(fate)
                    struck.set()

            fake.script = strike_in_its_turn
            await asyncio.wait_for(struck.wait(), 120)
            for _ in range(5):
                assert (await eventually(device.read)).voltage == 2
            if fate == signal.SIGSTOP:
                holder.send_signal(signal.SIGCONT)
                while sum(pdu[2] == 10 for _, pdu in fake.requests) < 5:
                    assert (await eventually(device.read)).voltage == 2
                    assert holder.returncode is None


@in_loop
async def test_each_turn_has_its_own_devices_line_settings():
    async with scripted("rtu") as fake:
        meter = msgspec.structs.replace(fake.endpoint, profile="pzem-017", unit=7)
        seen = set()

        async def note(unit, _):
            _, _, control, _, speed, *_ = termios.tcgetattr(fake.terminal)
            seen.add((unit, speed, bool(control & termios.CSTOPB)))

        fake.script = note
        async with opened(grid_of(fake.endpoint, meter=meter, profiles={"test": PLAIN})) as device:
            await device.read()
            await device.read()
    assert seen == {(1, termios.B115200, False), (7, termios.B9600, True)}


@in_loop
async def test_a_ticket_that_is_still_being_made_is_neither_awaited_nor_removed(tmp_path):
    turns = BusLock("line")
    first = await turns.take(60, 60)
    first.release()
    first.path.touch()
    (await turns.take(60, 60)).release()
    assert list(tmp_path.iterdir()) == [first.path]


@in_loop
async def test_turns_come_in_order_of_arrival_and_leave_no_files(tmp_path, monkeypatch):
    # On a loaded machine a waiter could stall for long enough to lose its place.
    monkeypatch.setattr("gridloop.drivers.bus_lock._WAITING_LEASE", 60)
    turns, order = BusLock("line"), []
    first = await turns.take(60, 60)

    async def queue(number):
        ticket = await turns.take(60, 60)
        order.append(number)
        ticket.release()

    waiting = [asyncio.create_task(queue(number)) for number in range(5)]
    with pytest.raises(DeviceError, match="kept the bus"):
        await turns.take(60, 0.05)
    assert order == []
    first.release()
    await asyncio.gather(*waiting)
    assert order == [0, 1, 2, 3, 4]
    assert not list(tmp_path.iterdir())


def test_three_supplies_on_one_line_share_a_load_step(tmp_path):
    out, quick = tmp_path / "run", tmp_path / "quick.toml"
    text = shipped("grids")["bench-supplies"].read_text()
    quick.write_text(text.replace("unit = ", "refresh = 0, response_time = 0, unit = "))
    arguments = ["sil", quick, "--scenario", "bench-step", "--lockstep", "--out", out]
    done = subprocess.run([sys.executable, "-m", "gridloop", *arguments], capture_output=True)
    assert done.returncode == 0, done.stderr
    with (out / "plant.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["time"]) > 3]
    shares = [[float(row[f"psu{k}.current"]) / (5 * k) for k in (1, 2, 3)] for row in rows]
    spreads = [max(row) - min(row) for row in shares]
    assert max(spreads) > 0.2
    assert max(spreads[-15:]) < 0.01
