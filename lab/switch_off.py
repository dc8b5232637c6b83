"""Switches a whole bench off by every way there is, and says what is proved to be off."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence

from ..configs.errors import GridloopError
from ..configs.hardware.credentials import Credentials
from ..configs.microgrid.grid import Grid
from ..drivers.converter import Driver
from ..drivers.device import open_device
from .clock import now
from .conversation import NO_ANSWER, UNVERIFIED, Conversation, Outcome, Outcomes
from .operator import TIMEOUT, Operator

_PAUSE = 0.2


async def switch_off(
    grid: Grid,
    credentials: Credentials,
    loads: Mapping[str, Driver],
    *,
    with_node: Sequence[str],
    within_reach: Collection[str],
    release: Callable[[str], Awaitable[object]] | None = None,
) -> Outcomes:
    """An outcome for each generator, and for each load under "load at NAME". Nothing is raised.

    The generators in `with_node` get the order to stop. Any other, and any whose node does not
    confirm, is stopped from here if its device is `within_reach`, after `release` has freed it.
    """
    ordered = asyncio.create_task(_order_stop(grid, credentials, with_node))

    async def stop_converter(name: str) -> Outcome:
        outcome = (await ordered)[name] if name in with_node else NO_ANSWER
        if outcome.verdict in ("confirmed", UNVERIFIED.verdict) or name not in within_reach:
            return outcome
        if release:
            await release(name)
        device = open_device(grid, name)
        try:
            direct = await _stop(device, "stopped without its node, and its output reads as off")
        finally:
            await device.close()
        # An older node has written its stop, and may be the only client that the device takes.
        return outcome if outcome.ok and not direct.ok else direct

    jobs = {name: stop_converter(name) for name in grid.names}
    jobs |= {f"load at {at}": _stop(load, "its input reads as off") for at, load in loads.items()}
    # Whatever goes wrong with one device, the others must still be stopped.
    results = await asyncio.gather(*jobs.values(), return_exceptions=True)
    await asyncio.wait([ordered])
    return {
        name: each if isinstance(each, Outcome) else Outcome(False, "NOT CONFIRMED", repr(each))
        for name, each in zip(jobs, results, strict=True)
    }


async def _order_stop(grid: Grid, credentials: Credentials, names: Sequence[str]) -> Outcomes:
    if names:
        conversation = Conversation(grid, names, TIMEOUT, now, now())
        with contextlib.suppress(GridloopError):
            async with Operator(credentials, conversation, insist=TIMEOUT) as operator:
                return await operator.play(conversation.stop())
    return dict.fromkeys(names, NO_ANSWER._replace(detail="no broker was reached"))


async def _stop(device: Driver, proof: str) -> Outcome:
    """Keep trying, as the device's last client may take a moment to let go of it."""
    deadline = now() + TIMEOUT
    while True:
        try:
            return Outcome(True, "confirmed", proof) if await device.stop() else UNVERIFIED
        except GridloopError as error:
            if now() > deadline:
                return Outcome(False, "NOT CONFIRMED", str(error))
        await asyncio.sleep(_PAUSE)
