"""An SCPI electronic load in constant-current mode."""

import asyncio
from time import monotonic

from ...configs.hardware.signals import LocalLoop
from ..errors import RefusedError
from ..output import STATE_POLL, Guard
from .channel import Channel


class ScpiLoad(Channel):
    """A channel whose set-point is the amperes that it draws."""

    async def write(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the amperes that it draws, and check that they were taken."""
        await super().write(self._drawn(command), local_loop, guard)

    async def start(self, command: float, local_loop: LocalLoop | None, guard: Guard) -> None:
        """Set the current, switch the input on, and read that back. After an error it may be on."""
        await super().start(self._drawn(command), local_loop, guard)
        deadline = monotonic() + self.state_delay
        while not await self._instrument.run(self._is_on):
            if monotonic() > deadline:
                problem = f"{self._query('enabled')} shows that it did not switch on"
                raise self._instrument.error(f"{problem}. Check its protections", RefusedError)
            await asyncio.sleep(STATE_POLL)

    def _drawn(self, current: float) -> float:
        if current < 0:
            raise self._instrument.error(f"a load cannot draw {current:g} A", RefusedError)
        return current
