"""What one node runs: its part of a design or, without a design, a fixed voltage."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

from ...configs.designs.design_file import Design
from ...configs.designs.stiffness import RampRates, Stiffness, ramp_rates, stiffness
from ...configs.errors import GridloopError
from ...configs.hardware.profile import Profile
from ...configs.hardware.signals import LocalLoop
from ...configs.hardware.wiring import DeviceTiming
from ...configs.microgrid.devices import command_lags, connections, device_timing
from ...configs.microgrid.grid import Grid, Limits
from ...configs.parsing.user_code import locate_error
from ...protocol.messages import Output
from .laws.base import Ability, ControlLaw, abilities_of
from .laws.designed import DesignedLaw
from .values import Links, LinkWeights

LawFactory = Callable[[Design, str], ControlLaw]


class _RatedVoltage(ControlLaw):
    """Open loop, for recording the data that a first design is made from."""

    def __init__(self, voltage: float) -> None:
        self._voltage = voltage

    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        return self._voltage


class _PlanFields(NamedTuple):
    grid: Grid
    name: str
    design: Design | None = None
    law: LawFactory = DesignedLaw


class Plan(_PlanFields):
    """The grid, this node's generator in it, and the design and law that it runs."""

    @property
    def seal(self) -> str:
        """The design's fingerprint; empty without a design."""
        return self.design.seal if self.design else ""

    @property
    def fingerprint(self) -> bytes:
        """The seal as each broadcast carries it."""
        return bytes.fromhex(self.seal).ljust(8, b"\0")

    @cached_property
    def links(self) -> Links:
        """The designed neighbours, each with its link's gains."""
        if self.design is None:
            return {}
        sharing = self.design.sharing
        return {
            name: LinkWeights(sharing.share_weights[at], sharing.consensus_weights[at])
            for name, at in self.design.neighbours(self.name).items()
        }

    @property
    def limits(self) -> Limits:
        """The generator's trips and command limits."""
        return self.grid.limits_of(self.grid.generator(self.name))

    @cached_property
    def diameter(self) -> int:
        """The most links that a message must cross between two generators; 0 if some can't."""
        count, place = len(self.grid.names), self.grid.place
        # A bit for each generator that is within so many hops.
        reach, everyone = [1 << index for index in range(count)], (1 << count) - 1
        for hops in range(1, count):
            before = reach.copy()
            for link in self.design.links if self.design else ():
                one, other = map(place, link)
                reach[one] |= before[other]
                reach[other] |= before[one]
            if all(reached == everyone for reached in reach):
                return hops
            if reach == before:
                break
        return 0

    @cached_property
    def ratings(self) -> dict[str, float]:
        """Each generator's rated current."""
        return {each.name: each.rated_current for each in self.grid.generators}

    @cached_property
    def stiffness(self) -> dict[str, Stiffness]:
        """Each generator's, by the grid file and the local gains."""
        return stiffness(self.grid, self.design)

    @cached_property
    def stiffness_at_rest(self) -> dict[str, Stiffness]:
        """The same once a local gain that runs in the node has acted."""
        return stiffness(self.grid, self.design, gain_in_node=True)

    @cached_property
    def ramp_rates(self) -> RampRates:
        """How fast a dead grid may be ramped, the same at every node."""
        timing_of = self.design.timing_of if self.design else partial(device_timing, self.grid)
        lags = [timing_of(name).response_time for name in self.grid.names]
        return ramp_rates(self.grid, self.stiffness, lags)

    def survey(self) -> None:
        """Work out what takes the whole grid, so that no tick has to."""
        _ = self.diameter, self.ramp_rates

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
        return connections(self.grid, self.name)[0].profile

    @cached_property
    def local_loop(self) -> LocalLoop | None:
        """What the converter's gain registers must hold, if it has any."""
        if not self._profile.has_local_loop:
            return None
        if self.design is None or self.grid.control.local_loop == "node":
            return LocalLoop(0.0, 0.0, 0.0, 0.0)
        return LocalLoop(
            *self.design.local_gain(self.name), *self.design.operating_point(self.name)
        )

    def continues(self, other: "Plan") -> bool:
        """Whether a node may go on sharing as it changes from `other` to this plan.

        That is so between a design and its extension, in either direction.
        """
        new, old = self.design, other.design
        able = Ability.EXTEND in abilities_of(self.law)
        if not (new and old and new.method == old.method and able):
            return False
        same_gain = new.local_gain(self.name) == old.local_gain(self.name)
        return same_gain and len(new.grid.names) != len(old.grid.names)

    def new_law(self) -> ControlLaw:
        """A law in its initial state. An error in setting it up names its file and line."""
        if self.design is None:
            return _RatedVoltage(self.grid.rating.voltage)
        try:
            return self.law(self.design, self.name)
        except Exception as error:
            raise GridloopError(
                f"the control law cannot be set up: {locate_error(error)}."
            ) from error
