"""Carries a conversation with a bench's nodes over its brokers."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Self, TypeVar

import msgspec

from ..configs.errors import GridloopError, InputError
from ..configs.hardware.credentials import Credentials
from ..drivers.mqtt.link import Link
from ..protocol.messages import Order, Status
from ..protocol.topics import order_topic, topic
from ..protocol.wire import MAX_ORDER_BYTES, decode_order, decode_reply, decode_status
from .clock import now
from .conversation import Conversation, Script

T = TypeVar("T")

TIMEOUT = 5.0
_MOMENT = 0.005


class Operator:
    """Talks to every broker of the grid, so that a stop reaches both sides of a partition.

    With `insist`, as for a stop, it tries for that many seconds to connect, and goes on even if
    it may not hear the replies. `conversation` may be replaced between two procedures.
    `on_other_stop` is given the generators that anybody else orders to stop.
    """

    def __init__(
        self,
        credentials: Credentials,
        conversation: Conversation,
        on_status: Callable[[str, Status], None] | None = None,
        insist: float = 0.0,
        on_other_stop: Callable[[set[str]], None] | None = None,
    ) -> None:
        self.conversation, self._insist, grid = conversation, insist, conversation.grid
        self._on_other_stop = on_other_stop or (lambda _names: None)
        self._own_stops: set[str] = set()
        self._on_status = on_status or (lambda _name, _status: None)
        self._repliers = {topic(grid.name, "reply", name): name for name in grid.names}
        self._reporters = {topic(grid.name, "status", name): name for name in grid.names}
        self._orders = order_topic(grid.name)
        self._replies = topic(grid.name, "reply", None)
        self._statuses = topic(grid.name, "status", None)
        topics = [self._replies, self._orders, *([self._statuses] if on_status else [])]
        self._links = [
            Link(broker, credentials, topics, self._receive, replace_silent=True)
            for broker in grid.brokers
        ]
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        links, deadline = self._links, now() + self._insist
        async with contextlib.AsyncExitStack() as stack:
            for link in links:
                await stack.enter_async_context(link.kept(quiet=True))
            while not any(link.connected.is_set() for link in links):
                if all(link.problem for link in links) and now() >= deadline:
                    raise GridloopError(f"{links[0].problem} No node was reached.")
                await asyncio.sleep(_MOMENT)
            if not self._insist and (refusal := self._refusal(self._replies)):
                raise GridloopError(f"{refusal} No answer could be heard, so nothing was ordered.")
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    @property
    def obstacles(self) -> list[str]:
        """What is known to keep orders or answers from passing, each with its remedy."""
        return [text for link in self._links if (text := link.problem or link.refusal)]

    @property
    def status_refusal(self) -> str:
        """Why the nodes' status can't be heard; empty if no broker has refused it."""
        return self._refusal(self._statuses)

    async def play(self, script: Script[T]) -> T:
        """Run one of the conversation's procedures to its end."""
        while True:
            try:
                order = next(script)
            except StopIteration as end:
                return end.value
            if order:
                self.send(order)
            await asyncio.sleep(_MOMENT)

    def send(self, order: Order) -> None:
        """Publish an order once, and wait for nothing."""
        if order.action == "stop":
            self._own_stops.add(order.id)
        payload = msgspec.json.encode(order)
        if len(payload) > MAX_ORDER_BYTES:
            raise InputError(
                f"the order is over the limit of {MAX_ORDER_BYTES >> 20} MiB. Copy the design to "
                "the nodes and restart them instead."
            )
        for link in self._links:
            link.publish(self._orders, payload)

    def _refusal(self, wanted: str) -> str:
        return next((link.refusal for link in self._links if wanted in link.refused), "")

    def _receive(self, topic: str, payload: bytes) -> None:
        if name := self._repliers.get(topic):
            if reply := decode_reply(payload):
                self.conversation.hear_reply(name, reply)
        elif topic == self._orders:
            if order := decode_order(payload):
                self.conversation.hear_order(order)
                names = self.conversation.stopped_by(order)
                if names and order.id not in self._own_stops:
                    self._on_other_stop(names)
        elif (name := self._reporters.get(topic)) and (status := decode_status(payload)):
            self._on_status(name, status)
