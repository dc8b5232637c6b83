"""Lets the process that started a node ask for its status, and step it in lock-step.

Requests come as JSON lines on standard input, and each gets one line back. The end of the input
shuts the node down, so that it can't outlive its supervisor.
"""

import asyncio
import functools
import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Literal

import msgspec

from ...configs.designs.set_points import SetPoints
from ...protocol.messages import Broadcast
from ..node.node import Node
from ..node.order_service import OrderService
from .connections import Connections

_MAX_LINE = 64 << 20


class Delivery(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The output that `sender` stamped with `stamp` counts as arriving at `arrival`."""

    sender: str
    stamp: float
    arrival: float


class Request(msgspec.Struct, frozen=True, omit_defaults=True):
    """Asks for the status or, with a `time`, for one tick."""

    time: float | None = None
    deliveries: tuple[Delivery, ...] = ()
    online: bool = False
    """Wait for the connection to the broker first."""
    order: Literal["arm", "stop", "reset", "set", "prepare", "commit"] | None = None
    set_points: SetPoints = SetPoints()
    design: str | None = None
    """The text to prepare."""
    begin: bool = False
    """The run begins. A simulated battery's charge has not moved yet, so neither may the count."""

    def carry_out(self, node: Node, orders: OrderService) -> None:
        """Do what the request asks for before its tick or status."""
        if self.begin:
            node.controller.dispatch.recount()
        if self.order:
            orders.give(self.order, self.set_points, self.design)


class Ticked(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A node's answer to a tick: its state, and the nodes that it listens to from now on."""

    state: str
    listens_to: tuple[str, ...]

    @classmethod
    def of(cls, node: Node) -> "Ticked":
        """The answer for the tick that this node has just run."""
        return cls(node.safety.state, node.listens_to)


async def read_requests(deliver: Callable[[bytes], object]) -> None:
    """Returns when the supervisor is gone."""
    reader = asyncio.StreamReader(_MAX_LINE)
    protocol = asyncio.StreamReaderProtocol(reader)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, sys.stdin)
    while line := await reader.readline():
        deliver(line)


@functools.cache
def claim_output() -> int:
    """Standard output for answers alone. Whatever else prints, such as a law, goes to the log."""
    descriptor = os.dup(1)
    os.dup2(2, 1)
    return descriptor


def respond(answer: object) -> None:
    """Write one JSON line to the supervisor, if it is still there."""
    line = memoryview(msgspec.json.encode(answer) + b"\n")
    try:
        while line:
            line = line[os.write(claim_output(), line) :]
    except BrokenPipeError:
        return


class Inbox:
    """Messages that have arrived, but that their node may not see yet."""

    def __init__(self) -> None:
        self._held: defaultdict[str, deque[Broadcast]] = defaultdict(deque)

    def hold(self, sender: str, message: Broadcast) -> None:
        """Keep a message until it is delivered."""
        self._held[sender].append(message)

    def has(self, delivery: Delivery) -> bool:
        """Whether that message has arrived."""
        return any(message.stamp == delivery.stamp for message in self._held[delivery.sender])

    def deliver(self, node: Node, deliveries: tuple[Delivery, ...]) -> None:
        """Give the node these messages. Those that came before them were lost, and are dropped."""
        for delivery in deliveries:
            held = self._held[delivery.sender]
            while (message := held.popleft()).stamp != delivery.stamp:
                pass
            node.hear(delivery.sender, message, delivery.arrival)


class Gate:
    """The node's clock and inbox in lock-step.

    Messages cross the real broker, but wait here until the supervisor names them. What a tick
    sees then depends on neither the machine's load nor the order in which nodes run.
    """

    def __init__(self) -> None:
        self._time = 0.0
        self._inbox = Inbox()
        self._arrived = asyncio.Event()

    def now(self) -> float:
        """The time of the latest tick, in seconds."""
        return self._time

    def hold(self, node: Node, sender: str, message: Broadcast) -> None:
        """Keep a neighbour's message from the broker until a step names it."""
        if sender == node.name:
            node.hear(sender, message, self._time)
        else:
            self._inbox.hold(sender, message)
            self._arrived.set()

    async def step(self, node: Node, time: float, deliveries: tuple[Delivery, ...]) -> None:
        """Wait for these messages, give them to the node, and run its tick at `time`."""
        while not all(map(self._inbox.has, deliveries)):
            self._arrived.clear()
            await self._arrived.wait()
        self._inbox.deliver(node, deliveries)
        self._time = time
        await node.tick()


async def serve(
    requests: asyncio.Queue[bytes],
    node: Node,
    orders: OrderService,
    connections: Connections,
    gate: Gate | None,
) -> None:
    """Answer each of the supervisor's requests in turn."""
    decoder = msgspec.json.Decoder(Request)
    while True:
        request = decoder.decode(await requests.get())
        if request.online:
            await connections.connected()
        request.carry_out(node, orders)
        if request.order in ("prepare", "commit"):
            await orders.worked_beside_tick()
            if gate:
                await connections.outputs.subscribed()
        if gate and request.time is not None:
            await gate.step(node, request.time, request.deliveries)
            orders.advance()
            await connections.outputs.subscribed()  # before anyone publishes what it is to be given
            respond(Ticked.of(node))
        else:
            respond(node.status([]))
