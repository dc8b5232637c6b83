"""Measures, commands, starts and stops a generator's SCPI supply."""

import asyncio

from ...configs.hardware.signals import LocalLoop, Reading
from ...configs.microgrid.devices import connections, scpi_quantities
from ...configs.microgrid.grid import Grid
from ..converter import Meter, with_meter
from ..errors import RefusedError
from .channel import Channel


class ScpiSupply(Channel):
    """The `Driver` for SCPI. Build it inside a running event loop."""

    def __init__(
        self, grid: Grid, name: str, *, read_only: bool = False, meter: Meter | None = None
    ) -> None:
        limits = grid.limits_of(grid.generator(name))
        super().__init__(
            connections(grid, name)[0],
            read_only=read_only,
            measures=meter is None,
            quantities=scpi_quantities(grid, name),
            limits=(limits.command_min, limits.command_max),
        )
        self._grid, self._name, self._read_only, self._meter = grid, name, read_only, meter

    async def read(self) -> Reading:
        """This tick's measurement, in volts and amps."""
        return await with_meter(await super().read(), self._meter)

    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set the command in volts, and check that it was taken."""
        self._refuse(local_loop)
        await self._set(command)

    async def start(self, command: float, local_loop: LocalLoop | None) -> None:
        """Set the set-point and the limits, then switch on. Harmless on a live supply.

        Once it is cancelled, nothing more is sent. Nor once `stop` is called, and it then raises
        `WithdrawnError`. After any error the output may be on.
        """
        self._refuse(local_loop)
        await self._switch_on(command)

    def stop_from_thread(self) -> bool:
        """Do as `stop` does from another thread, while this supply's event loop is stuck."""
        self.sever()
        if self._meter:
            self._meter.sever()

        async def stop_afresh() -> bool:
            twin = ScpiSupply(self._grid, self._name, read_only=self._read_only)
            try:
                return await twin.stop()
            finally:
                await twin.close()

        return asyncio.run(stop_afresh())

    async def close(self) -> None:
        """Release the connections, and leave the output as it is."""
        await super().close()
        if self._meter:
            await self._meter.close()

    def _refuse(self, local_loop: LocalLoop | None) -> None:
        if local_loop:
            problem = 'it cannot run a gain. Design with local_loop = "node"'
            raise self._instrument.error(problem, RefusedError)
