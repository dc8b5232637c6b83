"""The clock by which an operator's command dates its orders."""

import sys
import time


def now() -> float:
    """Seconds from an arbitrary start. On Linux they go on while the machine is suspended."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()
