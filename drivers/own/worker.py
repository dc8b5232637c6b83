"""One instance of a user's driver in a thread of its own, so that it can't block a node."""

import asyncio
import contextlib
import inspect
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from time import monotonic

from ...configs.parsing.user_code import locate_error
from ..errors import DeviceError, RefusedError, SilenceError
from .base import DriverSetup, OwnDriver

_GRACE = 0.002
_STALE = object()  # the result of a call that was left out, as its time was up before it began

_Call = tuple[str, tuple[float, ...], Future[object]]


class Worker:
    """Give it a call only once `is_free`, so that none waits in a queue until it is stale."""

    def __init__(self, driver: type[OwnDriver], setup: DriverSetup) -> None:
        self._driver, self._setup = driver, setup
        self._instance: OwnDriver | None = None
        self._calls: queue.SimpleQueue[_Call] | None = None
        self._result: Future[object] = Future()
        self._result.set_result(None)
        self._deadline, self._overdue = 0.0, False
        self.method = ""
        """The latest one that was called."""

    @property
    def is_busy(self) -> bool:
        return not self._result.done()

    async def is_free(self) -> bool:
        """Wait for the latest call, until its timeout. False if it is still running then."""
        result = self._result
        if not result.done() and not self._overdue:
            loop, ended = asyncio.get_running_loop(), asyncio.Event()
            result.add_done_callback(lambda _: _call_soon(loop, ended.set))
            # The grace is for a process that was frozen, whose thread needs a moment as well.
            for seconds in (self._deadline - monotonic(), _GRACE):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(ended.wait(), max(seconds, 0.0))
            self._overdue = True
        return result.done()

    async def call(self, method: str, *arguments: float) -> object:
        """What the method returns. Every failure is a `DeviceError`."""
        if self._calls is None:
            self._calls = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=[self._calls], daemon=True).start()
        self.method, self._result = method, (result := Future[object]())
        self._deadline, self._overdue = monotonic() + self._setup.timeout, False
        self._calls.put((method, arguments, result))
        if not await self.is_free() or result.result() is _STALE:
            raise SilenceError(f"{method}() did not return within {self._setup.timeout:g} s")
        return result.result()

    async def close(self) -> None:
        """Close the instance and end the thread, unless a call is stuck in it."""
        if self._calls and await self.is_free():
            with contextlib.suppress(DeviceError):
                await self.call("close")
            self._calls = None

    def _serve(self, calls: queue.SimpleQueue[_Call]) -> None:
        while True:
            method, arguments, result = calls.get()
            if method == "close":
                self._drop()
                result.set_result(None)
                return
            try:
                result.set_result(self._run(method, arguments))
            except RefusedError as error:
                result.set_exception(error)
            except BaseException as error:  # even SystemExit must not end this thread
                self._drop()
                text = f"{method}() failed: {locate_error(error)}"
                result.set_exception(error if isinstance(error, DeviceError) else DeviceError(text))

    def _run(self, method: str, arguments: tuple[float, ...]) -> object:
        if self._instance is None:
            self._instance = self._driver(self._setup)
        if monotonic() > self._deadline and method != "switch_off":
            return _STALE
        value = getattr(self._instance, method)(*arguments)
        if inspect.iscoroutine(value):
            value.close()
            raise DeviceError(f"{method}() is async, so it did nothing. Make it a plain method")
        return value

    def _drop(self) -> None:
        instance, self._instance = self._instance, None
        if instance is not None:
            with contextlib.suppress(BaseException):
                instance.close()


def _call_soon(loop: asyncio.AbstractEventLoop, callback: Callable[[], None]) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has ended meanwhile
        loop.call_soon_threadsafe(callback)
