"""The `gridloop_testbed` fixture. Nothing heavy is imported until a test asks for it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from .testbed import Testbed


@pytest.fixture
def gridloop_testbed() -> Iterator[Callable[..., "Testbed"]]:
    """Starts testbeds, with the arguments of `Testbed`, and stops them when the test ends."""
    from .testbed import Testbed

    with contextlib.ExitStack() as stack:

        def start(*arguments: Any, **options: Any) -> Testbed:
            return stack.enter_context(Testbed(*arguments, **options))

        yield start
