"""Experiments: a broker, the nodes, and a simulated plant or a bench, started and joined."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..reporting.record import Record
    from .backend import BenchOptions
    from .conformance import check_driver
    from .testbed import Testbed

__all__ = ["BenchOptions", "Record", "Testbed", "check_driver"]


def __getattr__(name: str) -> Any:
    # Lazy, because pytest imports this package for the fixture in every user's test run.
    if name in __all__:
        from . import conformance, testbed

        return getattr(conformance if name == "check_driver" else testbed, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
