"""What one node is to run: its part of a design, or the rated voltage while it has none."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..configs.design_file import Design
from ..configs.errors import GridloopError
from ..configs.grid import Grid
from ..configs.signals import LocalLoop
from .law import ControlLaw, DesignedLaw, Output

LawFactory = Callable[[Design, str], ControlLaw]


class _RatedVoltage(ControlLaw):
    """Open loop, for recording the data that a first design is made from."""

    def __init__(self, voltage: float) -> None:
        self._voltage = voltage

    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        return self._voltage


class Plan(NamedTuple):
    grid: Grid
    name: str
    design: Design | None = None
    law: LawFactory = DesignedLaw

    @property
    def seal(self) -> str:
        return self.design.seal if self.design else ""

    @property
    def link_weights(self) -> dict[str, float]:
        """The neighbours, each with how much it counts in the sharing layer."""
        if self.design is None:
            return {}
        weights = self.design.sharing.share_weights
        return {name: abs(weights[at]) for name, at in self.design.neighbours(self.name).items()}

    @property
    def local_loop(self) -> LocalLoop | None:
        """What the converter's gain registers must hold, if it has any."""
        if not self.grid.profiles[self.grid.generator(self.name).device.profile].has_local_loop:
            return None
        if self.design is None or self.grid.control.local_loop == "node":
            return LocalLoop(0.0, 0.0, 0.0, 0.0)
        return LocalLoop(
            *self.design.local_gain(self.name), *self.design.operating_point(self.name)
        )

    def new_law(self) -> ControlLaw:
        if self.design is None:
            return _RatedVoltage(self.grid.rating.voltage)
        try:
            return self.law(self.design, self.name)
        except Exception as error:
            raise GridloopError(f"the control law cannot be set up: {error!r}.") from error
