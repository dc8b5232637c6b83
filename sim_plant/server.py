"""Serves a plant's converters the way the grid file wires the real ones."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager
from typing import NamedTuple

from msgspec.structs import replace

from ..configs.devices import collide, connections, quantities
from ..configs.errors import InputError
from ..configs.grid import Grid
from ..configs.wiring import Connection, Endpoint, os_reason
from .modbus.register_map import RegisterMap
from .modbus.sessions import ModbusPort, RtuSession, TcpSession, Terminal
from .modbus.unit import SimulatedUnit
from .plant import Plant

__all__ = ["serve"]


class _WiredDevice(NamedTuple):
    """One device or meter, and how it is wired."""

    generator: int
    is_meter: bool
    connection: Connection


@asynccontextmanager
async def serve(
    plant: Plant,
    grid: Grid,
    sync: Callable[[], None],
    *,
    host: str = "127.0.0.1",
    port: int = 0,
    paced: bool = True,
) -> AsyncIterator[Grid]:
    """Yields the grid with its endpoints pointing here. Its own addresses are never contacted.

    `sync` is called before each request. The first TCP bus gets `port` and further ones the ports
    after it; with 0 all get free ones. With `paced=False` replies are sent at once, without the
    plant's response latency or a serial line's time.
    """
    served: dict[tuple[int, bool], Endpoint] = {}
    with ExitStack() as stack:
        for devices in _group_by_bus(grid):
            first = devices[0].connection
            latency = plant.response_latency if paced else 0.0
            bus = ModbusPort(sync, latency, first.line if paced else None)
            for wired in devices:
                unit = bus.units.setdefault(wired.connection.unit, SimulatedUnit())
                unit.register_maps.append(_register_map(plant, grid, wired))
            if first.endpoint.transport == "rtu":
                # Some kernels refuse parity on a pseudo-terminal.
                place = {"serial_port": _open_terminal(bus, stack), "parity": "none"}
            else:
                place = await _listen(bus, first.endpoint, host, port, stack)
                port += port > 0
            for wired in devices:
                endpoint = replace(wired.connection.endpoint, **place)
                served[wired.generator, wired.is_meter] = endpoint
        generators = tuple(
            replace(generator, device=served[index, False], meter=served.get((index, True)))
            for index, generator in enumerate(grid.generators)
        )
        yield replace(grid, generators=generators)


def _group_by_bus(grid: Grid) -> list[list[_WiredDevice]]:
    """The devices and meters, grouped by the Modbus port that they share.

    Devices whose addresses would collide get separate ports, as they have when each node has its
    own /dev/ttyUSB0.
    """
    buses: list[list[_WiredDevice]] = []
    for index, name in enumerate(grid.names):
        for is_meter, connection in zip((False, True), connections(grid, name), strict=True):
            if connection:
                bus = next((devices for devices in buses if _fits(connection, devices)), None)
                if bus is None:
                    buses.append(bus := [])
                bus.append(_WiredDevice(index, is_meter, connection))
    return buses


def _fits(connection: Connection, devices: list[_WiredDevice]) -> bool:
    own, first = connection.endpoint, devices[0].connection.endpoint
    return (own.transport, own.bus) == (first.transport, first.bus) and not any(
        collide(connection, wired.connection) for wired in devices
    )


def _register_map(plant: Plant, grid: Grid, wired: _WiredDevice) -> RegisterMap:
    values = quantities(grid, grid.generators[wired.generator].name)
    return RegisterMap(
        wired.connection, plant.converters[wired.generator], values, is_meter=wired.is_meter
    )


def _open_terminal(bus: ModbusPort, stack: ExitStack) -> str:
    try:
        terminal = Terminal(bus)
    except (ImportError, OSError) as error:
        raise InputError(
            f"cannot make a pseudo-terminal ({error}). Simulate this grid with transport = "
            '"rtu-over-tcp".'
        ) from None
    stack.callback(terminal.close)
    return terminal.path


async def _listen(
    bus: ModbusPort, endpoint: Endpoint, host: str, port: int, stack: ExitStack
) -> Mapping[str, object]:
    session = TcpSession if endpoint.transport == "tcp" else RtuSession
    try:
        if port > 65535:
            raise OSError("ports end at 65535")
        server = await asyncio.get_running_loop().create_server(
            lambda: session(bus), host, port, backlog=512
        )
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"cannot serve Modbus on {host}:{port} ({os_reason(error)}). Choose another port or "
            "host, or end the program that has this one."
        ) from None

    def close() -> None:
        server.close()
        for transport in list(bus.transports):
            transport.abort()

    stack.callback(close)
    address, port = server.sockets[0].getsockname()[:2]
    return {"host": {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address), "port": port}
