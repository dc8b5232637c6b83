"""The simulator's ports, whatever is spoken on them: TCP connections and pseudo-terminals."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar, cast

from ..configs.hardware.wiring import SerialLine


class ServedPort:
    """One address that the simulator answers at, and the open connections to it."""

    def __init__(self, sync: Callable[[], None], latency: float, line: SerialLine | None) -> None:
        """With a `line`, a reply takes as long as it and its request would on that line."""
        self.transports: set[asyncio.Transport] = set()
        self.sync, self.latency, self.line = sync, latency, line


_Port = TypeVar("_Port", bound=ServedPort)


class Session(asyncio.Protocol, Generic[_Port]):
    """One client's connection. A subclass takes its bytes in `data_received`."""

    def __init__(self, port: _Port) -> None:
        self._port = port
        self._buffer = b""
        self._transport: asyncio.Transport

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._port.transports.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.transports.discard(self._transport)

    def pause_writing(self) -> None:
        self._transport.pause_reading()

    def resume_writing(self) -> None:
        self._transport.resume_reading()

    def _reply(self, frame: bytes, delay: float) -> None:
        if delay:
            asyncio.get_running_loop().call_later(delay, self._write, frame)
        else:
            self._write(frame)

    def _write(self, frame: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(frame)


class Terminal(asyncio.Transport):
    """A pseudo-terminal in front of one session. Clients open `path` like a serial port."""

    def __init__(self, session: Session) -> None:
        import tty  # POSIX only

        super().__init__()
        # The terminal would hang up between clients unless their end stayed open here.
        self._own_end, self._client_end = os.openpty()
        self._session, self._open = session, True
        tty.setraw(self._client_end)
        os.set_blocking(self._own_end, False)
        self.path = os.ttyname(self._client_end)
        session.connection_made(self)
        asyncio.get_running_loop().add_reader(self._own_end, self._read)

    def is_closing(self) -> bool:
        return not self._open

    def write(self, data: bytes | bytearray | memoryview) -> None:
        with suppress(BlockingIOError):
            os.write(self._own_end, data)

    def close(self) -> None:
        """Stop answering, and release both ends of the terminal."""
        self._open = False
        asyncio.get_running_loop().remove_reader(self._own_end)
        os.close(self._own_end)
        os.close(self._client_end)

    def _read(self) -> None:
        with suppress(BlockingIOError):
            self._session.data_received(os.read(self._own_end, 4096))
