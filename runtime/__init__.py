"""One node: control law, safety states, clock and telemetry."""

from .core.laws.base import ControlLaw, DesignedLaw, Output

__all__ = ["ControlLaw", "DesignedLaw", "Output"]
