"""Takes the process back from a control law that blocks, so that stops and signals still act.

A law runs on the event loop, and while it blocks nothing else there can. A thread therefore
watches the loop, and receives the signals in its place. It first raises an error inside the law,
which trips the node in the usual way. If that doesn't help, it stops the converter by itself.
"""

import asyncio
import contextlib
import select
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from ..core.laws.base import ControlLaw
from .system import shutdown_signals

_LOOK_EVERY = 0.1
_LOOKS_AFTER_SIGNAL = 3  # before a law is interrupted, once the node is to shut down
_LOOKS_TO_RECOVER = 10  # before the interruption counts as failed


class LawBlockedError(Exception):
    """Raised inside a law that has not returned."""


class LoopWatch:
    """Calls `shut_down` on the loop for SIGINT, SIGTERM and SIGHUP, and watches for a blocked law.

    `last_resort` is called in the watching thread, and must end the process.
    """

    def __init__(self, shut_down: Callable[[], object]) -> None:
        self.patience: Callable[[], float] = lambda: float("inf")
        """How many seconds a law may block at present, if no signal has come."""
        self.last_resort: Callable[[], object] = lambda: None
        self.ticked = False
        """Set this at each tick. It shows that the loop runs, which then need not be woken."""
        self.idle = asyncio.Event()
        """Set ten times a second while the loop runs but no tick ends."""
        self._shut_down = shut_down
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        self._unanswered = 0

    @contextlib.contextmanager
    def watching(self) -> Iterator["LoopWatch"]:
        """Enter this in the main thread, on the running loop."""
        ours, theirs = socket.socketpair()
        theirs.setblocking(False)
        numbers = shutdown_signals()
        for number in numbers:
            signal.signal(number, lambda *_: None)
        if sys.platform != "win32":
            signal.signal(signal.SIGALRM, self._interrupt)
        # Python's own handlers wait for the main thread, but this byte is written at once.
        earlier = signal.set_wakeup_fd(theirs.fileno(), warn_on_full_buffer=False)
        thread = threading.Thread(target=self._watch, args=(ours, numbers), daemon=True)
        thread.start()
        try:
            yield self
        finally:
            signal.set_wakeup_fd(earlier)
            theirs.close()
            thread.join()
            ours.close()

    def _watch(self, signals: socket.socket, numbers: list[int]) -> None:
        """Time is counted in looks, so that a process that was frozen as a whole blames no law."""
        signalled, interruptions = False, 0
        while True:
            if select.select([signals], [], [], _LOOK_EVERY)[0]:
                if not (received := signals.recv(64)):
                    return
                if any(number in received for number in numbers):
                    signalled = True
                    self._loop.call_soon_threadsafe(self._shut_down)
                continue
            if self.ticked:
                self.ticked, self._unanswered = False, 0
                continue
            self._unanswered += 1
            if self._unanswered == 1:
                interruptions = 0
                self._loop.call_soon_threadsafe(self._answer)
            allowed = _LOOKS_AFTER_SIGNAL if signalled else self.patience() / _LOOK_EVERY
            if self._unanswered > allowed and _is_in_law(sys._current_frames()[self._loop_thread]):
                interruptions += 1
                if interruptions > _LOOKS_TO_RECOVER:
                    self.last_resort()
                elif sys.platform != "win32":
                    signal.pthread_kill(self._loop_thread, signal.SIGALRM)

    def _answer(self) -> None:
        self._unanswered = 0
        self.idle.set()

    def _interrupt(self, _number: int, frame: FrameType | None) -> None:
        if self._unanswered > 1 and _is_in_law(frame):
            raise LawBlockedError(f"it blocked for {self._unanswered * _LOOK_EVERY:.1f} s")


def _is_in_law(frame: FrameType | None) -> bool:
    """Whether a method of some control law is among this frame and its callers."""
    methods = set(_methods_of(ControlLaw))
    while frame and frame.f_code not in methods:
        frame = frame.f_back
    return frame is not None


def _methods_of(law: type) -> Iterator[object]:
    for base in law.__mro__[:-1]:
        for member in vars(base).values():
            yield getattr(getattr(member, "fget", member), "__code__", None)
    for subclass in law.__subclasses__():
        yield from _methods_of(subclass)
