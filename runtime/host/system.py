"""What a node asks of its operating system. Each part degrades where it isn't offered."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_log = logging.getLogger(__name__)


def run_on_fastest_loop(main: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on uvloop where that is installed, and otherwise on asyncio's own loop."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(main)
    return uvloop.run(main)


async def until_one_ends(*jobs: Coroutine[Any, Any, Any]) -> None:
    """Run the jobs until the first returns or fails, then cancel the rest."""
    tasks = [asyncio.create_task(job) for job in jobs]
    done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    while pending:
        for task in pending:
            task.cancel()
        _, pending = await asyncio.wait(pending, timeout=0.1)
    for task in done:
        task.result()


def shutdown_signals() -> list[int]:
    """SIGINT, SIGTERM and SIGHUP, but not a SIGHUP that nohup has asked to pass unnoticed."""
    numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


def on_shutdown_signal(callback: Callable[[], object]) -> None:
    """Have the running loop call `callback` on each of those signals."""
    loop = asyncio.get_running_loop()
    for number in shutdown_signals():
        try:
            loop.add_signal_handler(number, callback)
        except NotImplementedError:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(callback))


def claim_processor(cpu: int | None, priority: int | None) -> None:
    """Pin the calling thread to one CPU, and give it real-time priority."""
    if cpu is not None:
        try:
            os.sched_setaffinity(0, {cpu})
        except (AttributeError, OSError, OverflowError) as error:
            _log.warning("not pinned to CPU %d (%s); running on any CPU", cpu, error)
    if priority is not None:
        try:
            policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
            os.sched_setscheduler(0, policy, os.sched_param(priority))
        except (AttributeError, OSError) as error:
            _log.warning("no real-time priority (%s); it takes CAP_SYS_NICE on Linux", error)


class ServiceWatchdog:
    """Tells systemd that the tick is alive. Does nothing outside a systemd service."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        self._socket: socket.socket | None = None
        self._interval = int(os.environ.get("WATCHDOG_USEC", "0")) / 4e6 or 1.0
        self._due = 0.0
        if self._address and sys.platform == "linux":
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            if self._address.startswith("@"):
                self._address = "\0" + self._address[1:]

    def feed(self, now: float) -> None:
        """Call this each tick. It notifies systemd four times within the watchdog's time."""
        if self._socket and now >= self._due:
            self._due = now + self._interval
            with contextlib.suppress(OSError):
                self._socket.sendto(b"READY=1\nWATCHDOG=1", self._address)
