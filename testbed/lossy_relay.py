"""A relay in front of the broker that loses and delays nodes' outputs, for real-time runs."""

import asyncio
import contextlib
import random

from ..configs.microgrid.grid import Grid
from ..protocol.topics import topic
from .backend import NetworkFaults
from .broker import HOST

_PUBLISH_AT_MOST_ONCE = 0x30


class LossyRelay:
    """Each delivery to each subscriber is lost by itself. All other packets pass untouched.

    A node hears outputs on the connection that carries its own, which tells whose that is.
    """

    def __init__(self, broker_port: int, seed: int, grid: Grid) -> None:
        self.faults = NetworkFaults()
        self._broker_port = broker_port
        self._random = random.Random(seed)
        self._senders = {topic(grid.name, "output", name).encode(): name for name in grid.names}
        self._nodes: dict[asyncio.StreamWriter, str] = {}

    async def listen(self, host: str = HOST, port: int = 0) -> int:
        """Start relaying, and return the port that clients connect to."""
        self._server = await asyncio.start_server(self._relay, host, port)
        return self._server.sockets[0].getsockname()[1]

    async def _relay(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with contextlib.closing(client), contextlib.suppress(OSError, EOFError):
            from_broker, broker = await asyncio.open_connection(HOST, self._broker_port)
            upstream = asyncio.create_task(self._pass_up(reader, client, broker))
            try:
                while True:
                    self._pass_down(*await _read_packet(from_broker), client)
                    await client.drain()
            finally:
                upstream.cancel()
                self._nodes.pop(client, None)

    async def _pass_up(
        self,
        reader: asyncio.StreamReader,
        client: asyncio.StreamWriter,
        broker: asyncio.StreamWriter,
    ) -> None:
        with contextlib.closing(broker), contextlib.suppress(OSError, EOFError):
            while True:
                head, body = await _read_packet(reader)
                if sender := self._sender_of(head, body):
                    self._nodes[client] = sender
                broker.write(head + body)
                await broker.drain()

    def _pass_down(self, head: bytes, body: bytes, client: asyncio.StreamWriter) -> None:
        def write() -> None:
            if not client.is_closing():
                client.write(head + body)

        loss = delay = 0.0
        if self.faults.events and (sender := self._sender_of(head, body)):
            # A node that has not spoken yet could be any, so nothing slips through a partition.
            receivers = [self._nodes[client]] if client in self._nodes else self._senders.values()
            loss, delay = max(self.faults.on_link(sender, receiver) for receiver in receivers)
        if self._random.random() < loss:
            return
        if delay:
            asyncio.get_running_loop().call_later(delay, write)
        else:
            write()

    def _sender_of(self, head: bytes, body: bytes) -> str | None:
        """The node whose output this packet is, if it is one."""
        if head[0] != _PUBLISH_AT_MOST_ONCE:
            return None
        return self._senders.get(body[2 : 2 + int.from_bytes(body[:2])])


async def _read_packet(reader: asyncio.StreamReader) -> tuple[bytes, bytes]:
    head = await reader.readexactly(2)
    while head[-1] & 0x80:
        head += await reader.readexactly(1)
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    return head, await reader.readexactly(length)
