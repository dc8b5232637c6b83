"""An SCPI electronic load in constant-current mode."""

import asyncio
from time import monotonic

from ..errors import RefusedError
from .channel import STATE_POLL, Channel


class ScpiLoad(Channel):
    """The `ElectronicLoad` for SCPI. Build it inside a running event loop."""

    async def write(self, current: float) -> None:
        """Set the amperes that it draws, and check that they were taken."""
        await self._set(self._drawn(current))

    async def start(self, current: float) -> None:
        """Set the current, switch the input on, and read that back. After an error it may be on."""
        await self._switch_on(self._drawn(current))
        deadline = monotonic() + self._state_delay
        while not await self._instrument.run(self._is_on):
            if monotonic() > deadline:
                problem = f"{self._query('enabled')} shows that it did not switch on"
                raise self._instrument.error(f"{problem}. Check its protections", RefusedError)
            await asyncio.sleep(STATE_POLL)

    def _drawn(self, current: float) -> float:
        if current < 0:
            raise self._instrument.error(f"a load cannot draw {current:g} A", RefusedError)
        return current
