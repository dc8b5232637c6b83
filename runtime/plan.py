"""What one node runs: its part of a design or, without a design, a fixed voltage."""

import traceback
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from ..configs.design_file import Design
from ..configs.devices import command_lags, device_timing
from ..configs.errors import GridloopError
from ..configs.grid import Grid
from ..configs.profile import Profile
from ..configs.signals import LocalLoop
from ..configs.wiring import DeviceTiming
from .law import ControlLaw, DesignedLaw, Output

LawFactory = Callable[[Design, str], ControlLaw]


class _RatedVoltage(ControlLaw):
    """Open loop, for recording the data that a first design is made from."""

    def __init__(self, voltage: float) -> None:
        self._voltage = voltage

    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        return self._voltage


class Plan(NamedTuple):
    """The grid, this node's generator in it, and the design and law that it runs."""

    grid: Grid
    name: str
    design: Design | None = None
    law: LawFactory = DesignedLaw

    @property
    def seal(self) -> str:
        """The design's fingerprint; empty without a design."""
        return self.design.seal if self.design else ""

    @property
    def link_weights(self) -> dict[str, float]:
        """The neighbours, each with how much it counts in the sharing layer."""
        if self.design is None:
            return {}
        weights = self.design.sharing.share_weights
        return {name: abs(weights[at]) for name, at in self.design.neighbours(self.name).items()}

    @property
    def diameter(self) -> int:
        """The most links that a message must cross between two generators; 0 if some can't."""
        reach = {name: {name} for name in self.grid.names}
        links = self.design.links if self.design else ()
        for hops in range(1, len(reach)):
            before = {name: set(reached) for name, reached in reach.items()}
            for one, other in links:
                reach[one] |= before[other]
                reach[other] |= before[one]
            if all(len(reached) == len(reach) for reached in reach.values()):
                return hops
            if reach == before:
                break
        return 0

    @property
    def response_times(self) -> list[float]:
        """Every converter's declared lag in seconds, the same list at every node."""
        timing_of = self.design.timing_of if self.design else partial(device_timing, self.grid)
        return [timing_of(name).response_time for name in self.grid.names]

    @property
    def timing(self) -> DeviceTiming:
        """How slow the generator's devices may be, by their wiring or by the design."""
        wired = device_timing(self.grid, self.name)
        verified = self.design.timing_of(self.name) if self.design else wired
        return DeviceTiming(
            max(wired.refresh, verified.refresh), max(wired.response_time, verified.response_time)
        )

    @property
    def reads_carry_commands(self) -> bool:
        """Whether a command only reaches the device with the next read, by function 23."""
        return command_lags(self.grid, self.name)

    @property
    def _profile(self) -> Profile:
        return self.grid.profiles[self.grid.generator(self.name).device.profile]

    @property
    def local_loop(self) -> LocalLoop | None:
        """What the converter's gain registers must hold, if it has any."""
        if not self._profile.has_local_loop:
            return None
        if self.design is None or self.grid.control.local_loop == "node":
            return LocalLoop(0.0, 0.0, 0.0, 0.0)
        return LocalLoop(
            *self.design.local_gain(self.name), *self.design.operating_point(self.name)
        )

    def new_law(self) -> ControlLaw:
        """A law in its initial state. An error in setting it up names its file and line."""
        if self.design is None:
            return _RatedVoltage(self.grid.rating.voltage)
        try:
            return self.law(self.design, self.name)
        except Exception as error:
            raise GridloopError(f"the control law cannot be set up: {locate(error)}.") from error


def locate(error: BaseException) -> str:
    """The error, with the file and line where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    return repr(error) + "".join(f" at {each.filename}:{each.lineno}" for each in frames[-1:])
