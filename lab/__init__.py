"""Commissioning, operating and deploying a real bench."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .set_order import dispatch

__all__ = ["dispatch"]


def __getattr__(name: str) -> Any:
    # Lazy, because every command imports this package before it knows what it needs.
    if name in __all__:
        from . import set_order

        return getattr(set_order, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
