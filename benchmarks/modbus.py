"""CPU time of a tick's Modbus read and write: gridloop against stock pymodbus, at both ends.

Clients run in this process and servers in another, so each end's time is its own. The rounds are
interleaved, and each figure is a median over them.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import multiprocessing
import socket
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from multiprocessing.connection import Connection
from statistics import median

import uvloop
from msgspec.structs import replace
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from gridloop.configs.hardware.wiring import Endpoint
from gridloop.configs.microgrid.grid import Grid, load_grid
from gridloop.drivers.device import open_device
from gridloop.sim_plant.plant import Plant
from gridloop.sim_plant.server import serve

HOST = "127.0.0.1"
ROUNDS = 15
TICKS = 400
READ = bytes.fromhex("0001 0000 0006 01 04 0000 0005")
WRITE = bytes.fromhex("0002 0000 000b 01 10 0000 0002 04 4242 0000")

Tick = Callable[[], Awaitable[None]]


async def run_servers(pipe: Connection) -> None:
    """Sends what it serves, then its CPU time whenever it is asked. The plant stands still."""
    grid = load_grid("six-dg")
    first, second, *others = grid.generators
    second = replace(second, device=Endpoint("gridloop-sim-23"))
    grid = replace(grid, generators=(first, second, *others))
    registers = SimData(0, count=16, values=0, datatype=DataType.REGISTERS)
    stock = ModbusTcpServer(SimDevice(1, [registers]), address=(HOST, 0))
    await stock.serve_forever(background=True)
    async with serve(Plant(grid), grid, lambda: None) as served:
        pipe.send((served, stock.transport.sockets[0].getsockname()[1]))
        while await asyncio.to_thread(pipe.recv):
            pipe.send(time.process_time())
    await stock.shutdown()


def host_servers(pipe: Connection) -> None:
    uvloop.run(run_servers(pipe))


async def stock_tick(port: int) -> Tick:
    client = AsyncModbusTcpClient(HOST, port=port)
    await client.connect()
    floats = client.DATATYPE.FLOAT32

    async def tick() -> None:
        reply = await client.read_input_registers(0, count=5)
        client.convert_from_registers(reply.registers[:4], floats)
        written = await client.write_registers(0, client.convert_to_registers(48.5, floats))
        assert not written.isError()

    return tick


def gridloop_tick(grid: Grid, name: str) -> Tick:
    device = open_device(grid, name)

    async def tick() -> None:
        await device.read()
        await device.write(48.5)

    return tick


def bare_tick(port: int) -> Tick:
    connection = socket.create_connection((HOST, port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def tick() -> None:
        for frame in (READ, WRITE):
            connection.send(frame)
            connection.recv(256)

    return tick


async def measure(pipe: Connection) -> None:
    grid, stock_port = pipe.recv()
    port = grid.generators[0].device.port
    cases = {
        "stock client, stock server": await stock_tick(stock_port),
        "stock client": await stock_tick(port),
        "gridloop": gridloop_tick(grid, "dg1"),
        "gridloop, function 23": gridloop_tick(grid, "dg2"),
        "blocking socket": bare_tick(port),
    }

    def clocks() -> tuple[float, float]:
        pipe.send(True)
        return time.process_time(), pipe.recv()

    costs = defaultdict(list)
    for _ in range(ROUNDS):
        for name, tick in cases.items():
            before = clocks()
            for _ in range(TICKS):
                await tick()
            costs[name].append([(b - a) / TICKS for a, b in zip(before, clocks(), strict=True)])

    medians = {name: list(map(median, zip(*rows, strict=True))) for name, rows in costs.items()}
    print(f"{'Modbus TCP, per tick':28} {'client µs':>10} {'of stock':>9} {'server µs':>10}")
    for name, (client, server) in medians.items():
        share = client / medians["stock client"][0]
        print(f"{name:28} {1e6 * client:10.0f} {share:9.2f} {1e6 * server:10.0f}")


if __name__ == "__main__":
    own_end, other_end = multiprocessing.Pipe()
    servers = multiprocessing.Process(target=host_servers, args=(other_end,), daemon=True)
    servers.start()
    uvloop.run(measure(own_end))
    own_end.send(False)
    servers.join()
