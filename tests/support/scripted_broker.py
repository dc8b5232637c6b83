"""A broker that gives fixed answers, right or wrong."""

import asyncio
import contextlib

from gridloop.configs.hardware.wiring import Broker

WELCOME = bytes.fromhex("20 02 00 00")
GRANTED = bytes.fromhex("90 03 00 01 00")
STOP = b"\x30\x07\x00\x01tstop"


@contextlib.asynccontextmanager
async def scripted(*answers):
    """A broker that answers each packet in turn, and then only listens."""
    writers, later = [], asyncio.Queue()

    async def serve(reader, writer):
        writers.append(writer)
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            for answer in answers:
                await reader.read(4096)
                writer.write(answer)
            while data := await reader.read(4096):
                later.put_nowait(data)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield Broker(port=server.sockets[0].getsockname()[1]), writers, later
