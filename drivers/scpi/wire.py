"""Lines of text to and from an instrument, on a raw TCP socket or a serial port."""

import asyncio
import re
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from ...configs.hardware.wiring import Connection
from ..errors import DeviceError
from ..transport import Transport, new_transport

_LONGEST_LINE = 4096
_MOST_LINES = 64
_LINE_END = re.compile(rb"[\r\n]")
_GRACE = 0.002
_HURRIED_TIMEOUT = 0.25


class Wire:
    """It knows nothing of what the lines mean. Any of CR, LF and CR LF ends a reply."""

    def __init__(self, connection: Connection, line_end: str) -> None:
        self._connection, self._line_end = connection, line_end
        self._transport: Transport | None = None
        self._lines: deque[str] = deque(maxlen=_MOST_LINES)
        self._arrived = asyncio.Event()
        self._deadline = 0.0
        self.unfinished = b""
        """What has arrived since the last line's end."""
        self.heard = False
        """Whether anything has arrived since the wire was opened."""

    @property
    def is_open(self) -> bool:
        return self._transport is not None and self._transport.is_open

    async def open(self) -> None:
        """Connect afresh."""
        self.close()
        self.heard = False
        self._transport = new_transport(self._connection, self._receive, self._arrived.set)
        await self._transport.open()

    def begin_turn(self, has_turn: Callable[[], bool]) -> None:
        """Read while `has_turn`. Other processes may have a serial port open too."""
        if self._transport:
            self._transport.begin_turn(has_turn)

    def end_turn(self) -> None:
        if self._transport:
            self._transport.end_turn()

    def send(self, line: str) -> None:
        if not self._transport:
            raise self._loss()
        self._transport.write((line + self._line_end).encode())

    def unasked(self) -> list[str]:
        """Take the lines that are waiting although no query is."""
        lines = list(self._lines)
        self._lines.clear()
        return lines

    def wait_at_most(self, seconds: float) -> None:
        """Set how long `next_line` waits, from now."""
        self._deadline = monotonic() + seconds

    @property
    def time_is_up(self) -> bool:
        """Whether that time has passed, and no line waits to be taken."""
        return not self._lines and monotonic() > self._deadline

    def hurry(self) -> None:
        """Cut short the present wait, for the sake of a stop."""
        self._deadline = min(self._deadline, monotonic() + _HURRIED_TIMEOUT)
        self._arrived.set()

    async def next_line(self) -> str | None:
        """The next line, or None if the time is up."""
        last_look = False
        while not self._lines:
            if not self.is_open:
                raise self._loss()
            if last_look:
                return None
            # If it was this process that stalled, the reply is waiting to be read.
            last_look = (left := self._deadline - monotonic()) <= 0
            self._arrived.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(max(left, _GRACE)):
                    await self._arrived.wait()
        return self._lines.popleft()

    def sever(self) -> None:
        """End a TCP connection from another thread, while the event loop is stuck."""
        if transport := self._transport:
            transport.sever()

    def close(self, *, abort: bool = True) -> None:
        """With `abort`, what is unsent is dropped: a command must not arrive long after."""
        if self._transport:
            self._transport.abort() if abort else self._transport.close()
        self._transport = None
        self._lines.clear()
        self.unfinished = b""

    def _loss(self) -> DeviceError:
        if self._transport:
            return self._transport.closed_error()
        return DeviceError("the connection was closed")

    def _receive(self, data: bytes) -> None:
        *lines, rest = _LINE_END.split(self.unfinished + data)
        self.unfinished, self.heard = rest[:_LONGEST_LINE], True
        texts = (line[:_LONGEST_LINE].strip(b" \t\0").decode("ascii", "replace") for line in lines)
        self._lines.extend(filter(None, texts))
        self._arrived.set()
