"""Software-in-the-loop runs: a broker, a plant and the nodes, started and joined."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..reporting.record import Record
    from .testbed import Testbed

__all__ = ["Record", "Testbed"]


def __getattr__(name: str) -> Any:
    # Lazy, because pytest imports this package for the fixture in every user's test run.
    if name in __all__:
        from . import testbed

        return getattr(testbed, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
