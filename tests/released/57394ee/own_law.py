"""A control law of your own: share current by integral action, and let the voltage float.

    gridloop sil six-dg --scenario load-step --law examples/integral_sharing.py:IntegralSharing \
        --out runs/own-law

With IntegralSharing@gains.toml its gain comes from that file.
The node keeps its drivers, limits, soft start and trips around the law. No certificate covers it.
"""

from collections.abc import Mapping
from typing import Any

from gridloop.configs import Design
from gridloop.runtime import ControlLaw, Output


class IntegralSharing(ControlLaw):
    parameters: Mapping[str, Any] = {"gain": 0.02}  # ohms per tick

    def __init__(self, design: Design, name: str) -> None:
        super().__init__(design, name)
        self.command = design.equilibrium.command[name]
        self.rated_current = design.grid.generator(name).rated_current

    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        excess = sum(own.share - other.share for other in neighbours.values())
        self.command -= self.parameters["gain"] * self.rated_current * excess
        return self.command

    def shift(self, volts: float) -> None:
        """Gives the law anti-windup, and a take-over without a bump."""
        self.command += volts
