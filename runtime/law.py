"""The control law: values in, a command out. No I/O and no clock."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from ..configs.design_file import Design

# Parts of the rated voltage beyond the grid's voltage band.
_GUARD = 0.03
_LAST_GUARD = 0.045


class Output(NamedTuple):
    """What a node tells its neighbours each tick."""

    voltage: float
    current: float
    share: float
    """Current as a fraction of the rated one."""
    consensus: float
    """The law's one shared state: θ in the designed law."""


class ControlLaw(ABC):
    """Base of a node's law. The node keeps its drivers, limits and trips around it."""

    consensus: float = 0.0
    """Published each tick as `Output.consensus`."""

    def __init__(self, design: Design, name: str) -> None:
        self.design = design
        self.name = name

    @abstractmethod
    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        """This tick's command in volts, from the neighbours that are fresh and sharing.

        With `local_loop = "converter"` the converter adds the local feedback to it.
        """

    def shift(self, volts: float) -> None:  # noqa: B027
        """Move the law's state so that its command moves by `volts`, as in a take-over."""

    def clipped(self, volts: float) -> None:
        """Anti-windup: a limit moved this tick's command by `volts`."""
        self.shift(volts)

    def follow(self, own: Output, neighbours: Mapping[str, Output]) -> None:  # noqa: B027
        """Track the neighbours while outside the consensus, so that joining it is smooth."""

    def scale_sharing(self, gain: float) -> None:  # noqa: B027
        """Share and restore the voltage with `gain` (below 1) times the designed gains.

        The node calls this to end an oscillation. With a law that doesn't define it, the node
        can only hold, and then trip.
        """


class DesignedLaw(ControlLaw):
    """The paper's state feedback around an operating point that the sharing layer trims.

    The trim δ = z − θ is kept in place of z. The neutral mode then lives in θ alone, which has
    no limit to drift into. Each step of δ and θ is lengthened by a running mean of the past
    ones, which speeds up the slow modes and leaves the fast ones alone.
    """

    def __init__(self, design: Design, name: str) -> None:
        super().__init__(design, name)
        sharing, rated = design.sharing, design.grid.generator(name).rated_current
        self._weights = {
            other: (sharing.share_weights[link] / rated, sharing.consensus_weights[link])
            for other, link in design.neighbours(name).items()
        }
        # A redundant design is certified with θ still moving after one link has failed.
        self._quorum = len(self._weights) - design.redundant
        self._voltage_gain = sharing.voltage_gain
        self._momentum, self._memory = sharing.momentum, sharing.memory
        self._voltage = design.equilibrium.voltage[name]
        rating = design.grid.rating
        self._rated_voltage = rating.voltage
        band = max(rating.voltage_band, 0.05)
        self._guard = (band + _GUARD) * rating.voltage
        self._last_guard = (band + _LAST_GUARD) * rating.voltage
        self._command = design.equilibrium.command[name]
        self._trim_gain = 1.0 - design.local_gain(name)[0]
        local_in_node = design.grid.control.local_loop == "node"
        self._feedback = [
            (other, *gain, *design.operating_point(other))
            for other, gain in design.gain.get(name, {}).items()
            if other != name or local_in_node
        ]
        self._scale = 1.0
        self.trim = 0.0
        self._rest()

    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        if neighbours:
            self._share(own, neighbours)
        else:
            self._rest()
        command = self._command + self._trim_gain * self.trim
        for name, voltage_gain, current_gain, voltage, current in self._feedback:
            state = own if name == self.name else neighbours.get(name)
            if state is not None:
                command += voltage_gain * (state.voltage - voltage)
                command += current_gain * (state.current - current)
        return command

    def shift(self, volts: float) -> None:
        self.trim += volts / self._trim_gain

    def clipped(self, volts: float) -> None:
        # Only this tick's step is taken back: clipped state feedback doesn't belong in the trim.
        back = volts / self._trim_gain
        if back * self._trim_step < 0:
            self.trim += back if abs(back) < abs(self._trim_step) else -self._trim_step
            self._trim_step = self._trim_mean = 0.0

    def follow(self, own: Output, neighbours: Mapping[str, Output]) -> None:
        self._rest()
        total = sum(self._weights[name][1] for name in neighbours)
        if total > 0:
            pull = sum(self._weights[name][1] * each.consensus for name, each in neighbours.items())
            self.consensus = (pull + self._voltage_gain * (own.voltage - self._voltage)) / total

    def scale_sharing(self, gain: float) -> None:
        # All of a node's gains are scaled alike, so its steps are zero where they were before:
        # nodes with different scales still end at equal shares and the rated mean voltage.
        self._scale = gain
        self._momentum = gain * self.design.sharing.momentum
        self._rest()

    def _share(self, own: Output, neighbours: Mapping[str, Output]) -> None:
        share_step = 0.0
        consensus_step = self._voltage_gain * (own.voltage - self._voltage)
        for name, other in neighbours.items():
            share_weight, consensus_weight = self._weights[name]
            share_step -= share_weight * (own.share - other.share)
            consensus_step -= consensus_weight * (self.consensus - other.consensus)
        share_step *= self._scale
        consensus_step *= self._scale
        if len(neighbours) < self._quorum:
            # Parts of a split grid must not restore the voltage against each other.
            consensus_step = self._consensus_mean = 0.0
        trim_step = share_step - consensus_step
        self._trim_mean = trim_step + self._memory * (self._trim_mean - trim_step)
        self._consensus_mean = consensus_step + self._memory * (
            self._consensus_mean - consensus_step
        )
        self._trim_step = trim_step + self._momentum * self._trim_mean
        outside = own.voltage - self._rated_voltage
        if abs(outside) > self._guard and self._must_wait(outside, len(neighbours)):
            self._trim_step = self._trim_mean = 0.0
        self.trim += self._trim_step
        self.consensus += consensus_step + self._momentum * self._consensus_mean

    def _must_wait(self, outside: float, heard: int) -> bool:
        """Whether a bus this far from the rated voltage must not be trimmed further out.

        It waits while the mean voltage is off the same way, which θ's drift shows. With a
        neighbour lost, that mean is no longer the whole grid's, so there is a fixed limit too.
        """
        return outside * self._trim_step > 0 and (
            outside * self._consensus_mean > 0
            or (heard < len(self._weights) and abs(outside) > self._last_guard)
        )

    def _rest(self) -> None:
        self._trim_step = self._trim_mean = self._consensus_mean = 0.0
