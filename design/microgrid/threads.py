"""How a design uses the machine's cores, so that its result doesn't depend on their number."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..norm import Array

Case = TypeVar("Case")
Result = TypeVar("Result")

_MOST_THREADS = 3  # each needs the memory of a case
_SMALL = 20  # generators; up to here the time goes to Python, which runs one thread at a time
_RELEASING_ROWS = 501  # NumPy lets other threads run during `eigvals` only from this size


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits BLAS to one thread. More are far slower on a busy machine, and round differently."""
    with threadpool_limits(1):
        yield


def side_by_side(
    check: Callable[[Case], Result], cases: Iterable[Case], generators: int
) -> list[Result]:
    """The result for each case, in their order. On a large grid, several are checked at once."""
    if cores_for(generators) == 1:
        return [check(case) for case in cases]
    pool = ThreadPoolExecutor(_MOST_THREADS)
    try:
        # The context holds NumPy's rules for overflow, which a verification relies on.
        running = [pool.submit(copy_context().run, check, case) for case in cases]
        return [each.result() for each in running]
    finally:
        pool.shutdown(cancel_futures=True)


def cores_for(generators: int) -> int:
    """How many cores the checks of such a grid use here."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS) if generators > _SMALL else 1


def spectral_radius(matrix: Array) -> float:
    """The largest magnitude of an eigenvalue, in a way that holds up no other thread for long."""
    if _RELEASING_ROWS / 2 < len(matrix) < _RELEASING_ROWS:
        matrix = np.pad(matrix, (0, _RELEASING_ROWS - len(matrix)))  # adds only zero eigenvalues
    return float(np.abs(np.linalg.eigvals(matrix)).max())
