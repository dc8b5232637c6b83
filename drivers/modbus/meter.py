"""A Modbus meter, which measures in a converter's place."""

from ...configs.hardware.request_groups import metered
from ...configs.hardware.signals import Reading
from ...configs.hardware.wiring import Connection
from .unit import Unit


class ModbusMeter:
    """The `Meter` for Modbus. It never writes."""

    def __init__(self, connection: Connection) -> None:
        self._unit = Unit(connection, read_only=True)
        self._polls = self._unit.plan(metered(connection.profile))

    async def read(self) -> Reading:
        """Volts, amperes and a battery's charge."""
        unit = self._unit
        await unit.poll(self._polls)
        voltage, current = unit.cells["voltage"].value(), unit.cells["current"].value()
        return Reading(voltage, current, charge=unit.charge())

    def sever(self) -> None:
        """Free the connection from another thread, while the event loop is stuck."""
        self._unit.sever()

    async def close(self) -> None:
        """Release the connection."""
        await self._unit.close()
