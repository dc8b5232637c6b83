"""A node's two connections to its broker: one for outputs and status, and one for orders.

Outputs cross at every tick, so theirs is trimmed for speed. And however many of them arrive, a
stop never queues behind them.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable, Sequence

import msgspec

from ...configs.hardware.credentials import Credentials
from ...drivers.mqtt.link import Link
from ...protocol.alarms import Denied
from ...protocol.messages import Broadcast, Reply, Status
from ...protocol.topics import order_topic, topic
from ...protocol.wire import decode_broadcast, encode_broadcast
from ..core.plan import Plan

_RECONNECTION = 5.0  # seconds by which one connection may come back later than the other


class Connections:
    """The `NodeLink` over MQTT."""

    reaches_operators = True

    def __init__(
        self,
        plan: Plan,
        credentials: Credentials,
        on_output: Callable[[str, Broadcast], None],
        on_order: Callable[[bytes], None],
        *,
        replace_silent: bool,
    ) -> None:
        grid, broker = plan.grid, plan.grid.broker_of(plan.name)
        self._grid_name, self._on_output, self._on_order = grid.name, on_output, on_order
        self._order_topic = order_topic(grid.name)
        self._output_topic = topic(grid.name, "output", plan.name)
        self._status_topic = topic(grid.name, "status", plan.name)
        self._reply_topic = topic(grid.name, "reply", plan.name)
        self._senders: dict[str, str] = {}
        self._published = b""
        self.outputs = Link(
            broker, credentials, [], self._hear, replace_silent=replace_silent, for_outputs=True
        )
        self.orders = Link(
            broker, credentials, [self._order_topic], self._receive, replace_silent=replace_silent
        )
        self._alike_at, self._has_only_one = math.inf, False

    def listen_to(self, names: Sequence[str]) -> None:
        self._senders = {topic(self._grid_name, "output", name): name for name in names}
        self.outputs.resubscribe(self._senders)

    def broadcast(self, message: Broadcast) -> None:
        self._published = encode_broadcast(message)
        self.outputs.publish(self._output_topic, self._published)

    def report(self, status: Status) -> None:
        # Status takes the cheaper way. But whoever sees it must be able to give an order, unless it
        # carries the alarm which says that none can arrive.
        cheap = self.outputs.connected.is_set() and (
            self.orders.connected.is_set() or self._has_only_one
        )
        link = self.outputs if cheap else self.orders
        link.publish(self._status_topic, msgspec.json.encode(status))

    def reply(self, reply: Reply) -> None:
        self.orders.publish(self._reply_topic, msgspec.json.encode(reply))

    @contextlib.asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        """Keep both connections up meanwhile."""
        async with self.orders.kept(), self.outputs.kept():
            yield

    async def connected(self) -> None:
        """Wait until both are up."""
        await asyncio.gather(self.orders.connected.wait(), self.outputs.connected.wait())

    def alarm(self) -> Denied | None:
        """What the broker denies this node."""
        orders, outputs = self.orders, self.outputs
        now = time.monotonic()
        if orders.connected.is_set() == outputs.connected.is_set() or now < self._alike_at:
            self._alike_at = now
        self._has_only_one = now - self._alike_at > _RECONNECTION
        if orders.refused:
            return Denied("orders", orders.refusal)
        if self._has_only_one:
            return Denied("outputs" if orders.connected.is_set() else "orders")
        return Denied("outputs", outputs.refusal) if outputs.refused else None

    def _hear(self, topic: str, payload: bytes) -> None:
        sender = self._senders.get(topic)
        if sender and payload != self._published and (message := decode_broadcast(payload)):
            self._on_output(sender, message)

    def _receive(self, topic: str, payload: bytes) -> None:
        if topic == self._order_topic:
            self._on_order(payload)
