"""Chooses the drivers for a generator's device and meter, and for an electronic load."""

from collections.abc import Mapping

from ..configs.errors import InputError
from ..configs.hardware.registers import Quantity
from ..configs.hardware.wiring import Connection
from ..configs.microgrid.devices import connections, load_connections, quantities, scpi_quantities
from ..configs.microgrid.grid import Grid
from .converter import Driver, Meter
from .errors import DeviceError
from .guarded import GuardedDevice
from .modbus.meter import ModbusMeter
from .modbus.output import ModbusOutput
from .own.base import DriverSetup
from .own.loading import load_driver
from .own.output import OwnOutput
from .scpi.channel import Channel
from .scpi.load import ScpiLoad

__all__ = ["Device", "DeviceError"]


class Device(GuardedDevice):
    """The `Driver` for a generator's Modbus converter. Build it inside a running event loop."""

    def __init__(
        self, grid: Grid, name: str, *, read_only: bool = False, meter: Meter | None = None
    ) -> None:
        """Without `meter`, the generator's own meter is opened, if it has one."""
        meter = meter or _open_meter(grid, name)
        super().__init__(ModbusOutput(grid, name, read_only=read_only, measures=not meter), meter)


def open_device(grid: Grid, name: str, *, read_only: bool = False) -> Driver:
    """The driver for that generator's device and meter. Call it inside a running event loop."""
    device, meter = connections(grid, name)[0], _open_meter(grid, name)
    match device.endpoint.protocol:
        case "own":
            limits = quantities(grid, name)
            output = _open_own(name, device, limits, read_only=read_only, commands=True)
        case "scpi":
            limits = grid.limits_of(grid.generator(name))
            output = Channel(
                device,
                read_only=read_only,
                measures=meter is None,
                quantities=scpi_quantities(grid, name),
                limits=(limits.command_min, limits.command_max),
            )
        case _:
            return Device(grid, name, read_only=read_only, meter=meter)
    return GuardedDevice(output, meter)


def open_load(grid: Grid, name: str, *, read_only: bool = False) -> Driver:
    """The driver for the `load_device` of that generator or bus. Call it inside a running loop.

    Its command is the constant current, in amperes, that flows into the load.
    """
    if (connection := load_connections(grid).get(name)) is None:
        raise InputError(f"{name!r} has no load_device. Add one to its [[dg]] or [[bus]].")
    if connection.endpoint.driver:
        return GuardedDevice(_open_own(name, connection, {}, read_only=read_only, commands=True))
    return GuardedDevice(ScpiLoad(connection, read_only=read_only))


def _open_meter(grid: Grid, name: str) -> Meter | None:
    if (connection := connections(grid, name)[1]) is None:
        return None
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
) -> OwnOutput:
    """The only place where wiring makes a process run the user's code."""
    endpoint = connection.endpoint
    driver = load_driver(endpoint.driver or "", commands=commands)
    setup = DriverSetup(name, dict(endpoint.options or {}), connection.timeout, **limits)
    return OwnOutput(driver, setup, connection, read_only=read_only)
