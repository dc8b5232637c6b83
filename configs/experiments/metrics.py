"""The two figures that designs, runs and live benches are all judged by.

Each takes plain numbers or NumPy arrays, and needs no NumPy itself, as `gridloop status` has none.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any


def share_spread(shares: Iterable[Any], larger: Callable = max, smaller: Callable = min) -> Any:
    """The largest share less the smallest, in percentage points.

    `shares` has an entry for each generator, as a fraction of its rating. Where the entries are
    arrays, as over time, give NumPy's elementwise `larger` and `smaller`.
    """
    shares = list(shares)
    return 100 * (reduce(larger, shares) - reduce(smaller, shares))


def voltage_deviation(voltage: Any, reference: float) -> Any:
    """How far `voltage` is above `reference`, as a fraction of it; negative if below."""
    return voltage / reference - 1
