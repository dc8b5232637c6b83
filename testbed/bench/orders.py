"""Gives a run's orders through the broker, by the same rules as an operator's commands."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from statistics import fmean
from typing import Any

from ...configs.designs.set_points import SetPoints
from ...configs.errors import GridloopError
from ...configs.hardware.credentials import Credentials
from ...lab.clock import now
from ...lab.conversation import Conversation, Outcomes
from ...lab.operator import TIMEOUT, Operator
from ...lab.preflight import node_problems
from ...protocol.messages import Action
from .messages import BenchSetup

LEASE = 5.0
"""Seconds without a word from the guardian, after which a node stops by itself."""
_RENEW_EVERY = 0.5


class BenchOrders:
    """Enter `operator`, and keep `attend` running."""

    def __init__(self, setup: BenchSetup, credentials: Credentials) -> None:
        self._setup, self._grid = setup, setup.design.grid
        self._given = {name: setup.given for name in self._grid.names if name not in setup.missing}
        self._stopped_by_others: set[str] = set()
        self._all_stopped = self._leasing = False
        self.operator = Operator(credentials, self._converse(()), on_other_stop=self._hear_stop)

    async def attend(self) -> None:
        """Renew the nodes' leases. It ends only by raising, when an operator stops the bench."""
        while not self._all_stopped:
            if self._leasing:
                self.operator.send(self.operator.conversation.renewal(LEASE))
            await asyncio.sleep(_RENEW_EVERY)
        raise GridloopError("an operator stopped the bench.")

    async def check(self) -> None:
        """Raise unless each generator has one node, which runs the design and could be stopped."""
        setup = self._setup
        conversation = self.operator.conversation = self._converse(())
        outcomes = await self.operator.play(conversation.check())
        if problems := list(node_problems(setup.design, conversation, outcomes, reset=setup.reset)):
            raise GridloopError(" ".join([*problems, *self.operator.obstacles]))

    async def restore_set_points(self, found: Mapping[str, SetPoints]) -> None:
        """Undo what earlier `set` orders have left in the nodes, as a simulation has none."""
        weights = {name: 1.0 for name, points in found.items() if points.weight not in (None, 1)}
        if any(points.voltage for points in found.values()):
            voltage = fmean(self._setup.design.equilibrium.voltage.values())
            require_confirmed(await self.give("set", list(found), voltage=voltage, weights=weights))
        elif weights:
            require_confirmed(await self.give("set", list(weights), weights=weights))

    async def clear_latches(self) -> None:
        """Reset the nodes, of which `check` has passed a tripped one only if the user said so.

        A node that ran before the run refuses if it was stopped since the user asked for the run.
        So such a stop comes to light here, before anything at all is switched on.
        """
        require_confirmed(await self.give("reset", self._grid.names, self._given))

    async def arm_all(self) -> list[str]:
        """Arm the bench, and return the nodes that are too old to keep a lease."""
        self._leasing = True
        require_confirmed(await self.give("arm", self._grid.names, self._given))
        conversation = self.operator.conversation
        await self.operator.play(conversation.roll_call(linger=0.0))
        return [name for name, peer in conversation.peers.items() if not peer.reply.leased]

    async def give(
        self,
        action: Action,
        names: Sequence[str],
        given: Mapping[str, float] | None = None,
        **details: Any,
    ) -> Outcomes:
        """Give one order. No arm or reset of the run undoes a stop that somebody else gave."""
        conversation = self.operator.conversation = self._converse(names)
        if action == "stop":
            return await self.operator.play(conversation.stop())
        if action != "set" and (stopped := sorted(self._stopped_by_others.intersection(names))):
            raise GridloopError(f"an operator stopped {stopped[0]}, so the run ends.")
        if problems := await self.operator.play(conversation.roll_call(linger=0.0)):
            return problems
        order = conversation.new_order(action, lease=LEASE if action == "arm" else 0.0, **details)
        return await self.operator.play(conversation.ask(order, names, given=given))

    def _converse(self, names: Sequence[str]) -> Conversation:
        return Conversation(self._grid, names, TIMEOUT, now, now())

    def _hear_stop(self, names: set[str]) -> None:
        self._stopped_by_others |= names
        self._all_stopped |= len(names) == len(self._grid.names)


def require_confirmed(outcomes: Outcomes, excused: Collection[str] = ()) -> None:
    """Raise for each failed outcome, unless its verdict is among those `excused`."""
    failed = (f"{n}: {o}." for n, o in outcomes.items() if not (o.ok or o.verdict in excused))
    if text := " ".join(failed):
        raise GridloopError(f"an order failed. {text}")
