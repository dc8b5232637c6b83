"""A scripted Modbus device that shares no code with gridloop, and grids that point at it."""

import asyncio
import functools
import os
import struct
import time
import tomllib
import tty
from collections import defaultdict
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from gridloop.configs.hardware.profile import Profile, load_profile
from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import Filter, Generator, Grid, Line, Load, Rating
from gridloop.configs.parsing.schema import convert
from gridloop.drivers.device import Device
from gridloop.drivers.errors import DeviceError

PATIENT = 20.0
TRANSPORTS = ("tcp", "rtu", "rtu-over-tcp")

PLAIN = """
baudrate = 115200
stop = [{ register = "output", value = 0 }]
start = [{ register = "output", value = 1 }]
register = [
    { name = "voltage", address = 0, scale = 0.01 },
    { name = "current", address = 1, scale = 0.01 },
    { name = "command", address = 2, scale = 0.01 },
    { name = "output", address = 3 },
]
"""


def profile(text):
    return convert(tomllib.loads(text), Profile, "profile")


def grid_of(*endpoints, profiles=None, voltage=48.0, **keys):
    """A chain with one generator for each endpoint, and at least two. Names are dg1, dg2, ..."""
    if len(endpoints) == 1:
        endpoints += (replace(endpoints[0], unit=99),)
    generators = tuple(
        Generator(f"dg{k}", 5.0, None, Filter(0.1, 1e-3, 1e-3), load=Load(16.0), device=at, **keys)
        for k, at in enumerate(endpoints, 1)
    )
    lines = tuple(Line((f"dg{k}", f"dg{k + 1}"), 0.5) for k in range(1, len(generators)))
    known = {name: profile(text) for name, text in (profiles or {}).items()}
    for at in filter(None, (*endpoints, keys.get("meter"))):
        known[at.profile] = known.get(at.profile) or load_profile(at.profile)
    return Grid(Rating(voltage), generators, lines, profiles=known)


@asynccontextmanager
async def closing(driver):
    try:
        yield driver
    finally:
        await driver.close()


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return frame + struct.pack("<H", crc)


class Scripted:
    """Holds 16-bit words for each unit id, and logs all that it is asked.

    `script(unit, pdu)` is awaited before each reply, and returns False to send none.
    """

    def __init__(self, words=None):
        self.words = defaultdict(lambda: defaultdict(int, words or {}))
        self.requests, self.frames, self.writers = [], [], []
        self.refused = set()
        self.script = None
        self.mangle = lambda frame: frame
        self.echoes = False
        """Whether the line hands back each request, as some RS-485 adapters do."""
        self.endpoint = self.server = None

    @property
    def asked(self):
        return [pdu.hex(" ") for _, pdu in self.requests]

    @property
    def writes(self):
        return [pdu.hex(" ") for _, pdu in self.requests if pdu[0] > 4]

    def answer(self, unit, pdu):
        words, (function, address, count) = self.words[unit], struct.unpack_from(">BHH", pdu)
        if address in self.refused:
            return bytes((function | 0x80, 2))
        if function in (5, 6):
            words[address] = count
        if function == 16:
            words.update(enumerate(struct.unpack(f">{count}H", pdu[6:]), address))
        if function == 23:
            start, size = struct.unpack_from(">HH", pdu, 5)
            words.update(enumerate(struct.unpack(f">{size}H", pdu[10:]), start))
        if function in (1, 2):
            bits = sum(bool(words[address + k]) << k for k in range(count))
            return bytes((function, 1, bits))
        if function in (3, 4, 23):
            values = (words[address + k] for k in range(count))
            return struct.pack(f">BB{count}H", function, 2 * count, *values)
        return pdu[:5]

    async def session(self, reader, write, is_rtu):
        """Like most devices, it takes requests strictly in order."""
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                if is_rtu:
                    frame = await reader.readexactly(8)
                    if frame[1] == 23:
                        frame += await reader.readexactly(3)
                        frame += await reader.readexactly(frame[10] + 2)
                    if frame[1] in (15, 16):
                        frame += await reader.readexactly(frame[6] + 1)
                    assert frame == with_crc(frame[:-2])
                    unit, pdu = frame[0], frame[1:-2]
                else:
                    frame = await reader.readexactly(7)
                    frame += await reader.readexactly(frame[5] - 1)
                    unit, pdu = frame[6], frame[7:]
                if self.echoes:
                    write(frame)
                self.frames.append(frame.hex(" "))
                self.requests.append((unit, pdu))
                reply = bytes((unit,)) + self.answer(unit, pdu)
                if self.script is None or await self.script(unit, pdu) is not False:
                    head = frame[:4] + struct.pack(">H", len(reply))
                    write(self.mangle(with_crc(reply) if is_rtu else head + reply))

    async def listen(self, transport, port=0):
        async def accept(reader, writer):
            self.writers.append(writer)
            with suppress(asyncio.CancelledError):
                await self.session(reader, writer.write, transport != "tcp")
            writer.close()

        self.server = await asyncio.start_server(accept, "127.0.0.1", port)
        return self.server.sockets[0].getsockname()[1]

    def power_off(self):
        self.server.close()
        for writer in self.writers:
            writer.transport.abort()


@asynccontextmanager
async def scripted(transport="tcp", words=None, **keys):
    fake = Scripted(words)
    keys = {"profile": "test", "timeout": PATIENT, "transport": transport} | keys
    if transport != "rtu":
        fake.endpoint = Endpoint(port=await fake.listen(transport), **keys)
        try:
            yield fake
        finally:
            fake.power_off()
        return
    (own, other), reader, loop = os.openpty(), asyncio.StreamReader(), asyncio.get_running_loop()
    tty.setraw(other)
    fake.endpoint = Endpoint(serial_port=os.ttyname(other), **keys)
    fake.reader, fake.terminal = reader, other
    loop.add_reader(own, lambda: reader.feed_data(os.read(own, 1000)))
    task = asyncio.create_task(fake.session(reader, lambda data: os.write(own, data), True))
    try:
        yield fake
    finally:
        task.cancel()
        loop.remove_reader(own)
        os.close(own)
        os.close(other)


@asynccontextmanager
async def opened(grid, name="dg1", **keys):
    device = Device(grid, name, **keys)
    try:
        yield device
    finally:
        await device.close()


@asynccontextmanager
async def bench(text=PLAIN, words=None, transport="tcp", **keys):
    """A scripted device, and gridloop's driver for it with the profile in `text`."""
    async with scripted(transport, words, **keys) as fake:
        profiles = {"test": text} if fake.endpoint.profile == "test" else None
        async with opened(grid_of(fake.endpoint, profiles=profiles)) as device:
            yield fake, device


async def eventually(action):
    """With a short timeout, a loaded machine can fail a request to a sound device."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return await action()
        except DeviceError:
            if time.monotonic() > deadline:
                raise
            await asyncio.sleep(0.01)


def in_loop(test):
    """Runs an async test with asyncio.run, keeping its signature for pytest."""

    @functools.wraps(test)
    def run(*args, **keys):
        return asyncio.run(test(*args, **keys))

    return run
