"""Serves a plant's converters and loads the way the grid file wires the real ones."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager
from functools import partial
from typing import Literal, NamedTuple

from msgspec.structs import replace

from ..configs.errors import InputError
from ..configs.hardware.wiring import Connection, Endpoint, os_reason
from ..configs.microgrid.devices import collide, connections, load_connections, quantities
from ..configs.microgrid.grid import Grid
from .interface import PlantModel
from .modbus.register_map import RegisterMap
from .modbus.sessions import ModbusPort, RtuSession, TcpSession
from .modbus.unit import SimulatedUnit
from .scpi.channel import SimulatedChannel
from .scpi.instrument import ScpiSession, SimulatedInstrument
from .sessions import ServedPort, Session, Terminal
from .stand_ins import with_stand_ins

__all__ = ["serve", "wired_devices"]

_Sync = Callable[[], None]
_Server = tuple[ServedPort, Callable[[], Session]]


class WiredDevice(NamedTuple):
    """One device, meter or load, the generator or bus that has it, and how it is wired."""

    owner: str
    role: Literal["device", "meter", "load_device"]
    connection: Connection


@asynccontextmanager
async def serve(
    plant: PlantModel,
    grid: Grid,
    sync: _Sync,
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
    grid = with_stand_ins(grid)
    served: dict[str, dict[str, Endpoint]] = {}
    with ExitStack() as stack:
        for devices in _group_by_bus(grid):
            first = devices[0].connection
            make = _scpi_server if first.profile.scpi else _modbus_server
            bus, new_session = make(plant, grid, devices, sync, paced)
            if first.endpoint.serial_port:
                # Some kernels refuse parity on a pseudo-terminal.
                place = {"serial_port": _open_terminal(new_session(), stack), "parity": "none"}
            else:
                place = await _listen(bus, new_session, host, port, stack)
                port += port > 0
            for owner, role, connection in devices:
                served.setdefault(owner, {})[role] = replace(connection.endpoint, **place)
        generators = tuple(replace(each, **served[each.name]) for each in grid.generators)
        buses = tuple(replace(each, **served.get(each.name, {})) for each in grid.buses)
        yield replace(grid, generators=generators, buses=buses)


def wired_devices(grid: Grid) -> Iterator[WiredDevice]:
    """Each generator's device and meter, and then the loads."""
    for name in grid.names:
        device, meter = connections(grid, name)
        yield WiredDevice(name, "device", device)
        if meter:
            yield WiredDevice(name, "meter", meter)
    for name, load in load_connections(grid).items():
        yield WiredDevice(name, "load_device", load)


def _group_by_bus(grid: Grid) -> list[list[WiredDevice]]:
    """The devices, grouped by the port that they share.

    Devices whose addresses would collide get separate ports, as they have when each node has its
    own /dev/ttyUSB0.
    """
    buses: list[list[WiredDevice]] = []
    for wired in wired_devices(grid):
        bus = next((devices for devices in buses if _fits(wired.connection, devices)), None)
        if bus is None:
            buses.append(bus := [])
        bus.append(wired)
    return buses


def _fits(connection: Connection, devices: list[WiredDevice]) -> bool:
    own, first = connection.endpoint, devices[0].connection.endpoint
    same_port = (own.transport, own.bus) == (first.transport, first.bus)
    return same_port and not any(collide(connection, wired.connection) for wired in devices)


def _modbus_server(
    plant: PlantModel, grid: Grid, devices: list[WiredDevice], sync: _Sync, paced: bool
) -> _Server:
    first = devices[0].connection
    bus = ModbusPort(sync, plant.response_latency * paced, first.line if paced else None)
    for owner, role, connection in devices:
        converter, values = plant.converters[grid.place(owner)], quantities(grid, owner)
        registers = RegisterMap(connection, converter, values, is_meter=role == "meter")
        bus.units.setdefault(connection.unit, SimulatedUnit()).register_maps.append(registers)
    return bus, partial(RtuSession if first.endpoint.protocol == "modbus-rtu" else TcpSession, bus)


def _scpi_server(
    plant: PlantModel, grid: Grid, devices: list[WiredDevice], sync: _Sync, paced: bool
) -> _Server:
    channels = [
        SimulatedChannel(
            connection,
            plant.add_load(owner) if role == "load_device" else plant.converters[grid.place(owner)],
            is_meter=role == "meter",
        )
        for owner, role, connection in devices
    ]
    first = devices[0].connection
    is_serial = first.endpoint.serial_port is not None
    line = first.line if paced and is_serial else None
    instrument = SimulatedInstrument(channels, sync, plant.response_latency * paced, line)
    return instrument, partial(ScpiSession, instrument, instrument.commands.ending(is_serial))


def _open_terminal(session: Session, stack: ExitStack) -> str:
    try:
        terminal = Terminal(session)
    except (ImportError, OSError) as error:
        raise InputError(
            f"cannot make a pseudo-terminal ({error}). Simulate this grid without serial_port, "
            'and for Modbus with transport = "rtu-over-tcp".'
        ) from None
    stack.callback(terminal.close)
    return terminal.path


async def _listen(
    bus: ServedPort, new_session: Callable[[], Session], host: str, port: int, stack: ExitStack
) -> Mapping[str, object]:
    try:
        if port > 65535:
            raise OSError("ports end at 65535")
        server = await asyncio.get_running_loop().create_server(
            new_session, host, port, backlog=512
        )
    except (OSError, UnicodeError) as error:
        protocol = "Modbus" if isinstance(bus, ModbusPort) else "SCPI"
        raise InputError(
            f"cannot serve {protocol} on {host}:{port} ({os_reason(error)}). Choose another port "
            "or host, or end the program that has this one."
        ) from None

    def close() -> None:
        server.close()
        for transport in list(bus.transports):
            transport.abort()

    stack.callback(close)
    address, port = server.sockets[0].getsockname()[:2]
    return {"host": {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address), "port": port}
