"""Keeps the disk and the log off the tick: slow work goes to a thread, or is dropped."""

import asyncio
import contextlib
import logging
import os
import queue
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_BACKLOG = 256
_CLOSE_TIMEOUT = 2.0


class Background(Generic[T]):
    """Calls `work` on each item, in order, in its own thread."""

    def __init__(self, work: Callable[[T], object]) -> None:
        self._work = work
        self._items: queue.SimpleQueue[tuple[T] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def submit(self, item: T) -> None:
        """Queue an item, or drop it if the thread is too far behind."""
        if self._items.qsize() < _BACKLOG:
            self._items.put((item,))

    def close(self) -> None:
        """Wait a little for the queued items, and end the thread."""
        self._items.put(None)
        self._thread.join(_CLOSE_TIMEOUT)

    def _serve(self) -> None:
        while entry := self._items.get():
            self._work(*entry)


def in_own_thread(work: Callable[[], T], done: Callable[[T], object]) -> None:
    """Do `work`, and give its result to `done` on the running loop.

    Unlike in `asyncio.to_thread`, work that never ends doesn't keep the process from exiting.
    """
    loop = asyncio.get_running_loop()

    def run() -> None:
        result = work()
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(done, result)

    threading.Thread(target=run, daemon=True).start()


class BackgroundLog(logging.Handler):
    """Logs to standard error without ever waiting for it."""

    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._lines = Background(self._write)

    def emit(self, record: logging.LogRecord) -> None:
        """Queue the line, or drop it if too many are waiting."""
        self._lines.submit(self.format(record))

    def close(self) -> None:
        """Write the waiting lines, for at most 2 s."""
        self._lines.close()
        super().close()

    @staticmethod
    def _write(line: str) -> None:
        # Not sys.stderr: a thread stuck holding its lock would hang the interpreter's exit.
        try:
            os.write(2, f"{line}\n".encode(errors="replace"))
        except OSError:
            return
