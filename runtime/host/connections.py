"""A node's two connections to its broker: one for outputs and status, and one for orders.

Outputs cross at every tick, so theirs is trimmed for speed. And however many of them arrive, a
stop never queues behind them.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable

from ...configs.hardware.credentials import Credentials
from ...drivers.mqtt.client import Receiver
from ...drivers.mqtt.link import Link
from ...protocol.messages import order_topic, topic
from ..core.plan import Plan

_RECONNECTION = 5.0  # seconds by which one connection may come back later than the other


class Connections:
    """`outputs` has no topics until it is given some."""

    def __init__(
        self,
        plan: Plan,
        credentials: Credentials,
        on_output: Receiver,
        on_order: Callable[[bytes], None],
        *,
        replace_silent: bool,
    ) -> None:
        grid, broker = plan.grid, plan.grid.broker_of(plan.name)
        self._on_order = on_order
        self._order_topic = order_topic(grid.name)
        self._output_topic = topic(grid.name, "output", plan.name)
        self._status_topic = topic(grid.name, "status", plan.name)
        self.outputs = Link(
            broker, credentials, [], on_output, replace_silent=replace_silent, for_outputs=True
        )
        self.orders = Link(
            broker, credentials, [self._order_topic], self._receive, replace_silent=replace_silent
        )
        self._alike_at, self._has_only_one = math.inf, False

    def publish(self, topic: str, payload: bytes) -> bool:
        """Send on the connection that this topic belongs to; see `Link.publish`."""
        # Status takes the cheaper way. But whoever sees it must be able to give an order, unless it
        # carries the alarm which says that none can arrive.
        with_outputs = topic == self._output_topic or (
            topic == self._status_topic
            and self.outputs.connected.is_set()
            and (self.orders.connected.is_set() or self._has_only_one)
        )
        return (self.outputs if with_outputs else self.orders).publish(topic, payload)

    @contextlib.asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        """Keep both connections up meanwhile."""
        async with self.orders.kept(), self.outputs.kept():
            yield

    async def connected(self) -> None:
        """Wait until both are up."""
        await asyncio.gather(self.orders.connected.wait(), self.outputs.connected.wait())

    def alarm(self) -> str | None:
        """What the broker denies this node, and the remedy."""
        orders, outputs = self.orders, self.outputs
        now = time.monotonic()
        if orders.connected.is_set() == outputs.connected.is_set() or now < self._alike_at:
            self._alike_at = now
        self._has_only_one = now - self._alike_at > _RECONNECTION
        deaf = "no order, not even a stop, can reach this node"
        if orders.refused:
            return f"{deaf}: {orders.refusal}"
        if self._has_only_one:
            effect = "it cannot share" if orders.connected.is_set() else deaf
            return (
                f"{effect}: it has only one of its two connections to the broker. Let the broker "
                "accept two for each node"
            )
        return f"it cannot listen: {outputs.refusal}" if outputs.refused else None

    def _receive(self, topic: str, payload: bytes) -> None:
        if topic == self._order_topic:
            self._on_order(payload)
