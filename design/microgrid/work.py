"""How a long design runs: on one thread, and telling its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

Progress = Callable[[str], None]


def quiet(_: str) -> None:
    """Progress that nobody sees."""


@contextmanager
def one_thread() -> Iterator[None]:
    """The matrices are small. More threads are far slower on a busy machine, and round apart."""
    with threadpool_limits(1):
        yield
