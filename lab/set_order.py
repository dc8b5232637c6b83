"""Changes the set-points of running nodes: the door for an energy manager."""

import asyncio
from collections.abc import Mapping
from pathlib import Path

from ..configs.designs.design_file import Design, load_design
from ..configs.designs.set_points import changes_by_node, check_set_points
from ..configs.errors import GridloopError, InputError
from ..configs.hardware.credentials import load_credentials
from .clock import now
from .conversation import Conversation
from .operator import TIMEOUT, Operator

PARTLY_SET = "Nodes that did confirm use the new values. See `gridloop status`, and set them again."


def targets_of(
    design: Design, voltage: float | None, weights: Mapping[str, float]
) -> tuple[str, ...]:
    """The nodes that these values are for. Raises for any that a node would refuse."""
    if voltage is None and not weights:
        raise InputError("nothing to set. Give a mean voltage, or a generator and its weight.")
    changes = changes_by_node(design.grid, voltage, weights)
    for name, change in changes.items():
        try:
            check_set_points(design, name, change)
        except InputError as error:
            raise GridloopError(f"{error}. Nothing was changed.") from None
    return tuple(changes)


def dispatch(
    design: Design | str | Path,
    *,
    voltage: float | None = None,
    weights: Mapping[str, float] | None = None,
    timeout: float = TIMEOUT,
    credentials: str | Path | None = None,
) -> None:
    """Set the mean voltage, in volts, and the weights of the generators named, as `gridloop set`.

    Returns once every node concerned has confirmed; the nodes then ramp to the new values. Raises
    `GridloopError` otherwise. From a coroutine, call it through `asyncio.to_thread`.
    """
    given = now()
    design = design if isinstance(design, Design) else load_design(design)
    voltage = None if voltage is None else float(voltage)
    weights = {name: float(weight) for name, weight in (weights or {}).items()}
    targets = targets_of(design, voltage, weights)
    conversation = Conversation(design.grid, targets, timeout, now, given)
    secrets = load_credentials(credentials)

    async def converse() -> None:
        async with Operator(secrets, conversation) as operator:
            outcomes = await operator.play(conversation.change_set_points(voltage, weights))
            failures = [f"{name}: {each}." for name, each in outcomes.items() if not each.ok]
            if failures:
                raise GridloopError(" ".join([*failures, *operator.obstacles, PARTLY_SET]))

    asyncio.run(converse())
