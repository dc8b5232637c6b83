"""Progress reports and the thread limit for a long design."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

Progress = Callable[[str], None]


def quiet(_: str) -> None:
    """Reports no progress."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Limits BLAS to one thread. More are far slower on a busy machine, and round differently."""
    with threadpool_limits(1):
        yield
