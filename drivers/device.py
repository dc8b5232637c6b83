"""Chooses the drivers for a generator's device and meter, and for an electronic load."""

from ..configs.devices import connections, load_connections
from ..configs.errors import InputError
from ..configs.grid import Grid
from ..configs.wiring import Connection
from .converter import Driver, Meter
from .electronic_load import ElectronicLoad
from .errors import DeviceError
from .modbus.device import ModbusDevice
from .modbus.meter import ModbusMeter
from .scpi.channel import Channel
from .scpi.load import ScpiLoad
from .scpi.supply import ScpiSupply

__all__ = ["Device", "DeviceError"]

Device = ModbusDevice
"""The public name of the Modbus driver."""


def open_device(grid: Grid, name: str, *, read_only: bool = False) -> Driver:
    """The driver for that generator's device and meter. Call it inside a running event loop."""
    device, meter = connections(grid, name)
    driver = ScpiSupply if device.profile.scpi else ModbusDevice
    return driver(grid, name, read_only=read_only, meter=meter and _open_meter(meter))


def open_load(grid: Grid, name: str, *, read_only: bool = False) -> ElectronicLoad:
    """The driver for the `load_device` of that generator or bus. Call it inside a running loop."""
    if (connection := load_connections(grid).get(name)) is None:
        raise InputError(f"{name!r} has no load_device. Add one to its [[dg]] or [[bus]].")
    return ScpiLoad(connection, read_only=read_only)


def _open_meter(connection: Connection) -> Meter:
    return (
        Channel(connection, read_only=True) if connection.profile.scpi else ModbusMeter(connection)
    )
