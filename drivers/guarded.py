"""The rules that hold round every converter and load, whatever protocol it speaks.

1. A stop withdraws the unsent writes of every call that began before it.
2. A stop is confirmed only by reading back that the output is off.
3. Another thread can stop the device while its event loop is stuck. No command follows that.
"""

import asyncio
from time import monotonic

from ..configs.hardware.signals import LocalLoop, Reading, Setting
from .converter import Meter
from .errors import BusyError, DeviceError, TurnedAwayError, WithdrawnError
from .output import STATE_POLL, Guard, Output

_RECONNECT_PAUSE = 0.2  # seconds, for a device with one connection to free it


class GuardedDevice:
    """The `Driver` for an `Output`, and for a meter that measures for it."""

    def __init__(self, output: Output, meter: Meter | None = None) -> None:
        self._output, self._meter = output, meter
        self._guard = self._new_guard()
        self._abandoned = self._stayed_on = False

    async def read(self) -> Reading:
        """This tick's measurement in volts and amps, from the meter if there is one."""
        own = await self._output.read()
        if self._meter is None:
            return own
        voltage, current, _, _, charge = await self._meter.read()
        charge = own.charge if charge is None else charge
        return Reading(voltage, current, own.limited, own.enabled, charge)

    async def read_setting(self) -> Setting:
        """Whether the output is on, its set-point, and its local loop."""
        return await self._output.read_setting()

    async def prepare(self) -> None:
        """Make the device accept commands, without changing its output."""
        await self._output.prepare(self._guard)

    async def write(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set a converter's volts or a load's amperes, and the local loop if one is given."""
        await self._output.write(command, local_loop, self._guard)

    async def start(self, command: float, local_loop: LocalLoop | None = None) -> None:
        """Set the set-point, then switch on. Harmless on a live output.

        Once it is cancelled, nothing more is sent. Nor once `stop` is called, and it then raises
        `WithdrawnError`. After any error the output may be on.
        """
        self._stayed_on = False
        await self._output.start(command, local_loop, self._guard)

    async def stop(self) -> bool:
        """Switch off, and read that back. It may be called while another call waits.

        True if the output then reads as off, and False if the device cannot show its state. Raises
        if it stays on or is out of reach.
        """
        self._guard = self._new_guard()
        output = self._output
        seen = await output.switch_off()
        # An output that is known to be stuck must not hold up every tick.
        last_look, deadline = self._stayed_on, monotonic() + output.state_delay
        while isinstance(seen, DeviceError) and not last_look:
            await asyncio.sleep(STATE_POLL)
            last_look = monotonic() >= deadline
            seen = await output.read_back()
        if not isinstance(seen, BusyError):
            self._stayed_on = isinstance(seen, DeviceError)
        if isinstance(seen, DeviceError):
            raise seen
        return seen

    def stop_from_thread(self) -> bool:
        """Do as `stop` does from another thread, while this device's event loop is stuck.

        It blocks. Should the loop wake, it can send nothing but a stop.
        """
        self._abandoned = True
        self._output.sever()
        if self._meter:
            self._meter.sever()
        return asyncio.run(self._stop_by_twin())

    async def close(self) -> None:
        """Release the connections, and leave the output as it is."""
        await self._output.close()
        if self._meter:
            await self._meter.close()

    def _new_guard(self) -> Guard:
        """It lets writes pass until a stop replaces it."""

        def guard() -> None:
            if self._guard is not guard or self._abandoned:
                raise WithdrawnError("a stop overtook this write, so it was not sent")

        return guard

    async def _stop_by_twin(self) -> bool:
        twin = GuardedDevice(self._output.twin())
        try:
            return await twin.stop()
        except TurnedAwayError:
            await asyncio.sleep(_RECONNECT_PAUSE)
            return await twin.stop()
        finally:
            await twin.close()
