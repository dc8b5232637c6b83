"""A relay in front of the broker that loses and delays nodes' outputs, for real-time runs."""

import asyncio
import contextlib
import random

from .broker import HOST

_PUBLISH_AT_MOST_ONCE = 0x30


class LossyRelay:
    """Each delivery to each subscriber is lost by itself. All other packets pass untouched."""

    def __init__(self, broker_port: int, seed: int) -> None:
        self.loss = self.delay = 0.0
        self._broker_port = broker_port
        self._random = random.Random(seed)

    async def listen(self, host: str = HOST, port: int = 0) -> int:
        """Start relaying, and return the port that clients connect to."""
        self._server = await asyncio.start_server(self._relay, host, port)
        return self._server.sockets[0].getsockname()[1]

    async def _relay(self, reader: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        with contextlib.closing(client), contextlib.suppress(OSError, EOFError):
            from_broker, broker = await asyncio.open_connection(HOST, self._broker_port)
            upstream = asyncio.create_task(_copy(reader, broker))
            try:
                while True:
                    self._pass_on(*await _read_packet(from_broker), client)
                    await client.drain()
            finally:
                upstream.cancel()

    def _pass_on(self, head: bytes, body: bytes, client: asyncio.StreamWriter) -> None:
        def write() -> None:
            if not client.is_closing():
                client.write(head + body)

        topic = body[2 : 2 + int.from_bytes(body[:2])]
        if head[0] != _PUBLISH_AT_MOST_ONCE or topic.split(b"/")[2:3] != [b"output"]:
            write()
        elif self._random.random() < self.loss:
            return
        elif self.delay:
            asyncio.get_running_loop().call_later(self.delay, write)
        else:
            write()


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()


async def _read_packet(reader: asyncio.StreamReader) -> tuple[bytes, bytes]:
    head = await reader.readexactly(2)
    while head[-1] & 0x80:
        head += await reader.readexactly(1)
    length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    return head, await reader.readexactly(length)
