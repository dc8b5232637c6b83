"""One node: control law, safety states, clock and telemetry."""

from ..protocol.messages import MAX_VECTOR, Output
from .core.laws.base import Ability, ControlLaw
from .core.laws.designed import DesignedLaw
from .core.values import Links, LinkWeights

__all__ = ["MAX_VECTOR", "Ability", "ControlLaw", "DesignedLaw", "LinkWeights", "Links", "Output"]
