"""One node: control law, safety states, clock and telemetry."""

from .law import ControlLaw, DesignedLaw, Output

__all__ = ["ControlLaw", "DesignedLaw", "Output"]
