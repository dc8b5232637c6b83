"""Abandons a sequence of device requests as soon as it is no longer wanted."""

import asyncio
import contextlib
import types
from collections.abc import Callable, Coroutine, Generator, Iterator
from typing import Any

from ...drivers.stream import may_hold_loop


@types.coroutine
def run_while(
    wanted: Callable[[], bool], requests: Coroutine[Any, Any, object]
) -> Generator[Any, None, bool]:
    """Await `requests`, and return True; or cancel them and return False.

    `wanted` is asked each time that they would wake from a wait, be it for a connection, a turn
    on the bus or a reply, so nothing is sent once it is false. Cancelling a task would do that
    only for causes that call back, and a process that was frozen past a deadline gets no call in
    time. This also needs no event loop where the requests never wait.
    """
    interruption: BaseException | None = None
    abandoned = False
    with contextlib.closing(requests), _through_the_loop():
        if not wanted():
            return False
        while True:
            try:
                wait = requests.throw(interruption) if interruption else requests.send(None)
            except StopIteration:
                return not abandoned
            except asyncio.CancelledError:
                if abandoned:
                    return False
                raise
            try:
                yield wait
            except asyncio.CancelledError as error:  # the task's own, as by a timeout inside
                interruption, abandoned = error, False
            except Exception as error:
                interruption = error
            else:
                interruption = None
                if not abandoned and not wanted():
                    interruption, abandoned = asyncio.CancelledError(), True


@contextlib.contextmanager
def _through_the_loop() -> Iterator[None]:
    """Have every request wait in the event loop, where a stop can be heard before the next."""
    before = may_hold_loop.get()
    may_hold_loop.set(False)
    try:
        yield
    finally:
        may_hold_loop.set(before)
