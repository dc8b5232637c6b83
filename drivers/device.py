"""Chooses the drivers for a generator's device and meter, and for an electronic load."""

from collections.abc import Mapping

from ..configs.errors import InputError
from ..configs.hardware.registers import Quantity
from ..configs.hardware.wiring import Connection
from ..configs.microgrid.devices import connections, load_connections, quantities
from ..configs.microgrid.grid import Grid
from .converter import Driver, Meter
from .electronic_load import ElectronicLoad
from .errors import DeviceError
from .modbus.device import ModbusDevice
from .modbus.meter import ModbusMeter
from .own.base import DriverSetup
from .own.device import OwnDevice, OwnLoad
from .own.loading import load_driver
from .scpi.channel import Channel
from .scpi.load import ScpiLoad
from .scpi.supply import ScpiSupply

__all__ = ["Device", "DeviceError"]

Device = ModbusDevice
"""The public name of the Modbus driver."""


def open_device(grid: Grid, name: str, *, read_only: bool = False) -> Driver:
    """The driver for that generator's device and meter. Call it inside a running event loop."""
    device, meter = connections(grid, name)
    measuring = meter and _open_meter(name, meter)
    if device.endpoint.driver:
        limits = quantities(grid, name)
        return _open_own(name, device, limits, read_only=read_only, commands=True, meter=measuring)
    driver = ScpiSupply if device.profile.scpi else ModbusDevice
    return driver(grid, name, read_only=read_only, meter=measuring)


def open_load(grid: Grid, name: str, *, read_only: bool = False) -> ElectronicLoad:
    """The driver for the `load_device` of that generator or bus. Call it inside a running loop."""
    if (connection := load_connections(grid).get(name)) is None:
        raise InputError(f"{name!r} has no load_device. Add one to its [[dg]] or [[bus]].")
    if connection.endpoint.driver:
        return OwnLoad(_open_own(name, connection, {}, read_only=read_only, commands=True))
    return ScpiLoad(connection, read_only=read_only)


def _open_meter(name: str, connection: Connection) -> Meter:
    if connection.endpoint.driver:
        return _open_own(name, connection, {}, read_only=True, commands=False)
    if connection.profile.scpi:
        return Channel(connection, read_only=True)
    return ModbusMeter(connection)


def _open_own(
    name: str,
    connection: Connection,
    limits: Mapping[Quantity, float],
    *,
    read_only: bool,
    commands: bool,
    meter: Meter | None = None,
) -> OwnDevice:
    """The only place where wiring makes a process run the user's code."""
    endpoint = connection.endpoint
    driver = load_driver(endpoint.driver or "", commands=commands)
    setup = DriverSetup(name, dict(endpoint.options or {}), connection.timeout, **limits)
    return OwnDevice(driver, setup, connection, read_only=read_only, meter=meter)
