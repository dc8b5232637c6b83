"""Gives orders to a bench's nodes, and collects who confirmed."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import msgspec

from ..configs.credentials import Credentials
from ..configs.errors import GridloopError, InputError
from ..configs.grid import Grid
from ..drivers.link import Link
from ..drivers.messages import (
    MAX_ORDER_BYTES,
    Action,
    Order,
    Reply,
    Status,
    decode_reply,
    decode_status,
    order_topic,
    topic,
)

TIMEOUT = 5.0
_REPEAT = 0.5
_PINGS = 10


class Operator:
    """Talks to every broker of the grid, so that a stop reaches both sides of a partition."""

    def __init__(
        self,
        grid: Grid,
        credentials: Credentials,
        on_status: Callable[[str, Status], None] | None = None,
    ) -> None:
        self._grid, self._on_status = grid, on_status or (lambda _name, _status: None)
        self._repliers = {topic(grid.name, "reply", name): name for name in grid.names}
        self._reporters = {topic(grid.name, "status", name): name for name in grid.names}
        topics = [topic(grid.name, "reply", None)]
        if on_status:
            topics.append(topic(grid.name, "status", None))
        self._links = [Link(broker, credentials, topics, self._receive) for broker in grid.brokers]
        self._id = ""
        self._replies: dict[str, tuple[Reply, float]] = {}
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            for link in self._links:
                await stack.enter_async_context(link.kept(quiet=True))
            while not any(link.connected.is_set() for link in self._links):
                if all(link.problem for link in self._links):
                    raise GridloopError(f"{self._links[0].problem} No node was reached.")
                await asyncio.sleep(0.01)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def order(
        self, action: Action, targets: Sequence[str] = (), timeout: float = TIMEOUT, **details: Any
    ) -> dict[str, Reply]:
        """Repeat an order until its targets, or all nodes, have answered or the time is up."""
        expected = {self._grid.generator(name).name for name in targets or self._grid.names}
        if action in ("arm", "reset"):
            expected &= (await self.order("ping", targets, timeout)).keys()
            deadline = time.monotonic() + timeout
            details["expires"] = {
                name: reply.time + deadline - arrival
                for name, (reply, arrival) in self._replies.items()
            }
        order = Order(secrets.token_hex(8), action, tuple(targets) or None, **details)
        return await self._repeat(order, expected, timeout)

    async def _repeat(self, order: Order, expected: set[str], timeout: float) -> dict[str, Reply]:
        self._id, self._replies = order.id, {}
        payload = msgspec.json.encode(order)
        if len(payload) > MAX_ORDER_BYTES:
            raise InputError(
                f"the order is over the limit of {MAX_ORDER_BYTES >> 20} MiB. Copy the design to "
                "the nodes and restart them instead."
            )
        deadline, due = time.monotonic() + timeout, 0.0
        while expected - self._replies.keys() and (now := time.monotonic()) < deadline:
            if now >= due:
                due = now + _REPEAT
                for link in self._links:
                    link.publish(order_topic(self._grid.name), payload)
            await asyncio.sleep(0.005)
        return {name: reply for name, (reply, _) in self._replies.items()}

    async def clock_offsets(self) -> dict[str, float]:
        """How far each node's clock is ahead of `time.monotonic`, from its quickest round trip."""
        best: dict[str, tuple[float, float]] = {}
        for _ in range(_PINGS):
            sent = time.monotonic()
            require_all(await self.order("ping"), self._grid.names)
            for name, (reply, arrival) in self._replies.items():
                trip = arrival - sent, reply.time - (sent + arrival) / 2
                best[name] = min(trip, best.get(name, trip))
        return {name: offset for name, (_, offset) in best.items()}

    def _receive(self, topic: str, payload: bytes) -> None:
        if name := self._repliers.get(topic):
            reply = decode_reply(payload)
            if reply and reply.id == self._id:
                self._replies.setdefault(name, (reply, time.monotonic()))
        elif (name := self._reporters.get(topic)) and (status := decode_status(payload)):
            self._on_status(name, status)


def require_all(replies: dict[str, Reply], names: Sequence[str]) -> None:
    for name in names:
        if name not in replies:
            raise GridloopError(f"{name} did not answer. Check that its node runs.")
        if not replies[name].done:
            raise GridloopError(f"{name} refused: {replies[name].detail}.")
