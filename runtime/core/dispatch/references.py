"""A node's set-points and its battery, as a share and references for its law. Pure."""

import contextlib
from collections.abc import Mapping

from ....configs.designs.set_points import SetPoints, check_set_points
from ....configs.designs.weights import WeightRule, Weights
from ....configs.errors import GridloopError
from ....configs.hardware.signals import Reading
from ....protocol.messages import Output
from ..plan import Plan
from ..values import References, Standing
from .charge import ChargeCounter
from .weighting import WeightedShare

_VOLTAGE_RAMP = 0.05  # of the rated voltage, in one time constant of the weights' filter
_NO_DESIGN = "it runs no design. Apply one first"
_NO_RESTORATION = "its control law has no method `restore_to`, so it cannot change the voltage"


class Dispatch:
    """Outlasts the node's laws and designs. Call `use` with each new law."""

    def __init__(self, plan: Plan, set_points: SetPoints, charge: float | None) -> None:
        """`set_points` and `charge` are as an earlier run left them."""
        self.set_points = set_points
        self.counter: ChargeCounter | None = None
        self.voltage = 0.0
        """What the law restores to, on its ramp to a set voltage."""
        self.has_work = False
        """Whether `advance` has anything to move."""
        self._first_charge, self._plan = charge, plan
        self._can_set_voltage = False
        self._rule: WeightRule | None = None
        self._weighting: WeightedShare | None = None  # None while every weight is 1
        self._share, self._rated_current = 0.0, 1.0

    @property
    def charge(self) -> float | None:
        """The battery's state of charge, if there is one."""
        return self.counter.charge if self.counter else self._first_charge

    @property
    def weight(self) -> float:
        """The weight in effect, the battery's own included."""
        return self._weighting.weight if self._weighting else 1.0

    @property
    def standing(self) -> Standing:
        """What supervision must know."""
        as_designed = self.set_points.voltage is None and self.set_points.weight is None
        if counter := self.counter:
            return Standing(as_designed, counter.charge is None, counter.overrun, counter.limit)
        return Standing(as_designed)

    def use(self, plan: Plan, can_set_voltage: bool) -> References:
        """Serve a new law from now on. Set-points that it can't take are dropped."""
        design, generator, given = plan.design, plan.grid.generator(plan.name), self.set_points
        self._plan, self._can_set_voltage, self._weighting = plan, can_set_voltage, None
        self._rated_current, self.set_points = generator.rated_current, SetPoints()
        for each in SetPoints(voltage=given.voltage), SetPoints(weight=given.weight):
            with contextlib.suppress(GridloopError):
                self.check(each, plan)
                self.set_points = self.set_points.updated(each)
        if battery := generator.battery:
            self.counter = ChargeCounter(battery, self.charge, plan.limits.device_timeout)
        else:
            self.counter = self._first_charge = None
        if design:
            self._rule = rule = WeightRule(design, plan.name)
            if rule.has_batteries or self.set_points.weight not in (None, 1):
                rate = design.sharing.weight_rate
                self._weighting = WeightedShare(rule, rate, self._weights(rule))
            self.voltage = self.set_points.voltage or design.equilibrium.voltage[plan.name]
        self.has_work = self._weighting is not None
        return References(self.set_points.voltage)

    def check(self, points: SetPoints, plan: Plan) -> None:
        """Raise unless the node could keep these set-points under this plan."""
        if points == SetPoints():
            return
        if plan.design is None:
            raise GridloopError(_NO_DESIGN)
        check_set_points(plan.design, plan.name, points)
        if points.voltage and not self._can_set_voltage:
            raise GridloopError(_NO_RESTORATION)

    def set(self, change: SetPoints) -> None:
        """Ramp to these set-points, which have passed `check`."""
        self.set_points, design = self.set_points.updated(change), self._plan.design
        self.has_work = True
        if change.weight and design and self._rule and not self._weighting:
            self._weighting = WeightedShare(
                self._rule, design.sharing.weight_rate, Weights(1.0, 1.0)
            )
            self._weighting.join(self._share)

    def recount(self) -> None:
        """Take the charge from the grid file again, as when a simulated run begins."""
        if self.counter and self.counter.battery.charge is not None:
            self.counter.charge = self.counter.battery.charge

    def share(self, now: float, reading: Reading, sharing: bool) -> float:
        """Take in a plausible reading, and return the share that the law is to work with."""
        if self.counter:
            self.counter.observe(now, reading, sharing)
        share = reading.current / self._rated_current
        self._share = self._weighting.share(share) if self._weighting else share
        return self._share

    def advance(self, voltage_may_move: bool) -> References:
        """A tick of sharing with at least one neighbour: move the ramps and the filter on."""
        target, design, room = self.set_points.voltage, self._plan.design, Weights(1.0, 1.0)
        if (weighting := self._weighting) and (rule := self._rule):
            weighting.track(self._share)
            weighting.ramp_to(self._weights(rule))
            room = rule.room(self.charge)
        if target and design and voltage_may_move:
            step = _VOLTAGE_RAMP * design.grid.rating.voltage * design.sharing.weight_rate
            self.voltage = max(self.voltage - step, min(target, self.voltage + step))
        self.has_work = weighting is not None or target not in (None, self.voltage)
        return References(target and self.voltage, room)

    def follow(self, neighbours: Mapping[str, Output]) -> None:
        """A tick outside the sharing: get ready to join at the neighbours' share."""
        if self._weighting:
            self._weighting.join(sum(each.share for each in neighbours.values()) / len(neighbours))

    def _weights(self, rule: WeightRule) -> Weights:
        return rule.weights(self.set_points.weight or 1.0, self.charge)
