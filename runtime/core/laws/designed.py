"""The law that a design is made for: state feedback, sharing, and voltage restoration by θ."""

from collections.abc import Mapping

from ....configs.designs.design_file import Design
from ....protocol.messages import Output
from ..values import Links
from .base import Ability, ControlLaw
from .voltage_limit import VoltageLimit

_NO_SHARE = 0.01  # of the rated current


class DesignedLaw(ControlLaw):
    """The paper's state feedback around an operating point that the sharing layer trims.

    The trim δ = z − θ is kept in place of z. The neutral mode then lives in θ alone, which has
    no limit to drift into. Each step of δ and θ is lengthened by a running mean of the past
    ones, which speeds up the slow modes and leaves the fast ones alone.
    """

    abilities = ~Ability(0)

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
        self._rated_voltage, self._rated_current = design.grid.rating.voltage, rated
        self.limit = VoltageLimit(design, name, sum(share for share, _ in self._weights.values()))
        self._own_gain, self._point = design.local_gain(name), design.operating_point(name)
        self._command = design.equilibrium.command[name]
        self._trim_gain = 1.0 - design.local_gain(name)[0]
        local_in_node = design.grid.control.local_loop == "node"
        self._feedback = [
            (other, *gain, *design.operating_point(other))
            for other, gain in design.gain.get(name, {}).items()
            if other != name or local_in_node
        ]
        self._scale = 1.0
        self.trim = self._drift = 0.0
        self._rest()

    def decide(self, own: Output, neighbours: Mapping[str, Output]) -> float:
        if neighbours:
            self._share(own, neighbours)
        else:
            self._rest()
            self.limit.release()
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
        self.limit.release()
        total = sum(self._weights[name][1] for name in neighbours)
        if total > 0:
            pull = sum(self._weights[name][1] * each.consensus for name, each in neighbours.items())
            self.consensus = (pull + self._voltage_gain * (own.voltage - self._voltage)) / total

    def scale_sharing(self, gain: float) -> None:
        # All of a node's gains are scaled alike, so its steps are zero where they were before:
        # nodes with different scales still end at equal shares and the rated mean voltage.
        self._scale = gain
        self.limit.scale_rates(gain)
        self._momentum = gain * self.design.sharing.momentum
        self._rest()

    def restore_to(self, volts: float) -> None:
        self._voltage = volts

    def relink(self, links: Links, restore: bool) -> None:
        rated = self._rated_current
        self._weights = {name: (share / rated, theta) for name, (share, theta) in links.items()}
        spare = self.design.redundant and links.keys() == self.design.neighbours(self.name).keys()
        self._quorum = len(links) - spare if restore else len(links) + 1
        self.limit.share_gain = sum(share for share, _ in self._weights.values())

    def _share(self, own: Output, neighbours: Mapping[str, Output]) -> None:
        limit, share_step = self.limit, 0.0
        error = own.voltage - self._voltage + limit.bias
        if (limit.side or limit.idle) and self._winds_up(error, neighbours):
            error = limit.bias = 0.0
        consensus_step = self._voltage_gain * error
        for name, other in neighbours.items():
            share_weight, consensus_weight = self._weights[name]
            share_step -= share_weight * (own.share - other.share)
            consensus_step -= consensus_weight * (self.consensus - other.consensus)
        if len(neighbours) < self._quorum:
            # Parts of a split grid must not restore the voltage against each other.
            consensus_step = self._consensus_mean = 0.0
        trim_step = self._scale * limit.step(
            share_step - consensus_step,
            share_step,
            own.voltage,
            own.current / self._rated_current,
            self._drive(own),
        )
        consensus_step *= self._scale
        if limit.side * self._trim_mean > 0:
            self._trim_mean = 0.0  # momentum must not carry a bus on beyond its limit
        self._drift = self._drift + consensus_step if limit.side or limit.idle else 0.0
        self._trim_mean = trim_step + self._memory * (self._trim_mean - trim_step)
        self._consensus_mean = consensus_step + self._memory * (
            self._consensus_mean - consensus_step
        )
        self._trim_step = trim_step + self._momentum * self._trim_mean
        self.trim += self._trim_step
        self.consensus += consensus_step + self._momentum * self._consensus_mean

    def _drive(self, own: Output) -> float:
        """The converter's set-point in volts, with the local feedback wherever that runs."""
        (voltage_gain, current_gain), (voltage, current) = self._own_gain, self._point
        feedback = voltage_gain * (own.voltage - voltage) + current_gain * (own.current - current)
        return self._command + self._trim_gain * self.trim + feedback

    def _winds_up(self, error: float, neighbours: Mapping[str, Output]) -> bool:
        """Anti-windup for θ: whether no generator can act on this voltage error.

        That is so if all supplies idle, or if θ has run far since the override began.
        """
        if self.limit.idle and all(abs(each.share) < _NO_SHARE for each in neighbours.values()):
            return error > 0
        return error * self._drift > 0 and abs(self._drift) > self._rated_voltage

    def _rest(self) -> None:
        self._trim_step = self._trim_mean = self._consensus_mean = 0.0
