"""Lets a command clean up after any signal that would end it."""

import signal
from collections.abc import Callable

from ..runtime.host.system import shutdown_signals


def interrupt_once(instead: Callable[[], object] | None = None) -> None:
    """SIGTERM and SIGHUP act like Ctrl-C, and a second signal doesn't cut the clean-up short.

    With `instead`, the first signal calls that, and raises nothing.
    """
    numbers = shutdown_signals()

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, lambda *_: None)
        if instead is None:
            raise KeyboardInterrupt
        instead()

    for number in numbers:
        signal.signal(number, interrupt)
