"""Chooses the driver for a generator's device."""

from ..configs.grid import Grid
from .converter import Driver
from .errors import DeviceError
from .modbus.device import ModbusDevice

__all__ = ["Device", "DeviceError"]

Device = ModbusDevice
"""The public name of the Modbus driver."""

_DRIVER_OF_TRANSPORT = {"tcp": ModbusDevice, "rtu": ModbusDevice, "rtu-over-tcp": ModbusDevice}


def open_device(grid: Grid, name: str, *, read_only: bool = False) -> Driver:
    """The driver for that generator's device and meter. Call it inside a running event loop."""
    driver = _DRIVER_OF_TRANSPORT[grid.generator(name).device.transport]
    return driver(grid, name, read_only=read_only)
