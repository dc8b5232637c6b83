"""The tick's deadlines: fixed multiples of the period, so that lateness never adds up."""

import asyncio
import ctypes
import os
import sys
import time

_CLOCK_MONOTONIC = 1
_ABSOLUTE = 1
_BILLION = 1_000_000_000


class Clock:
    """Seconds since 1970 as of its creation, monotonic from then on, times `scale`."""

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale
        self._epoch = time.time() - time.monotonic()

    def now(self) -> float:
        """The time in seconds."""
        return (time.monotonic() + self._epoch) * self.scale

    def monotonic_ns(self, instant: float) -> int:
        """What `time.monotonic_ns` reads at this instant of the clock."""
        return round((instant / self.scale - self._epoch) * _BILLION)


class TickTimer:
    """Wakes at `phase` plus whole periods. Uses a timerfd where there is one, else sleeps."""

    def __init__(self, clock: Clock, period: float, phase: float, *, precise: bool = True) -> None:
        self._clock = clock
        self._period = round(period / clock.scale * _BILLION)
        self._waiter: asyncio.Future[None] | None = None
        self._hurried = False
        self._loop = asyncio.get_running_loop()
        self._timer = _Timer.open() if precise else None
        if self._timer:
            self._loop.add_reader(self._timer.descriptor, self._on_timer, self._timer.descriptor)
        self.align(phase)

    def align(self, instant: float) -> None:
        """Shift the deadlines so that one falls on `instant`."""
        now = time.monotonic_ns()
        self._next = now + (self._clock.monotonic_ns(instant) - now) % self._period
        if self._timer:
            self._timer.set(self._next, self._period)

    async def wait(self) -> tuple[float, int]:
        """The seconds by which this tick is late, and how many were skipped before it.

        The event loop always gets a turn, so that ticks which never wait can't shut out a stop.
        """
        if self._hurried or time.monotonic_ns() >= self._next:
            await asyncio.sleep(0)
        while (late := time.monotonic_ns() - self._next) < 0:
            if self._hurried:
                self._hurried = False
                return 0.0, 0
            self._waiter = self._loop.create_future()
            if not self._timer:
                self._loop.call_later(-late / _BILLION, self._wake)
            await self._waiter
        self._hurried = False
        skipped, late = divmod(late, self._period)
        self._next += (skipped + 1) * self._period
        return late * self._clock.scale / _BILLION, skipped

    def hurry(self) -> None:
        """Have one extra tick now."""
        self._hurried = True
        self._wake()

    def close(self) -> None:
        """Release the timer."""
        if self._timer:
            self._loop.remove_reader(self._timer.descriptor)
            os.close(self._timer.descriptor)

    def _on_timer(self, descriptor: int) -> None:
        try:
            os.read(descriptor, 8)
        except BlockingIOError:
            return
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class _Timer:
    """Linux's timerfd, which Python has no binding for before 3.13."""

    def __init__(self, libc: ctypes.CDLL, descriptor: int) -> None:
        self._libc = libc
        self.descriptor = descriptor

    @classmethod
    def open(cls) -> "_Timer | None":
        if sys.platform != "linux":
            return None
        libc = ctypes.CDLL(None, use_errno=True)
        descriptor = libc.timerfd_create(_CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        return cls(libc, descriptor) if descriptor >= 0 else None

    def set(self, first: int, interval: int) -> None:
        spec = (ctypes.c_long * 4)(*divmod(interval, _BILLION), *divmod(first, _BILLION))
        if self._libc.timerfd_settime(self.descriptor, _ABSOLUTE, spec, None):
            raise OSError(ctypes.get_errno(), "cannot set the tick's timer")
