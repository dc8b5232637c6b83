"""A node's set-points and its battery, and how they reach its law. Pure."""

import contextlib
from collections.abc import Mapping

from ....configs.designs.set_points import SetPoints, check_set_points
from ....configs.errors import GridloopError
from ....configs.hardware.signals import Reading
from ..laws.base import ControlLaw, DesignedLaw, Output
from ..laws.voltage_limit import VoltageLimit
from ..plan import Plan
from .charge import ChargeCounter
from .weighting import WeightedShare, WeightRule, Weights

_VOLTAGE_RAMP = 0.05  # of the rated voltage, in one time constant of the weights' filter
_NO_DESIGN = "it runs no design. Apply one first"
_NO_RESTORATION = "its control law has no method `restore_to`, so it cannot change the voltage"


class Dispatch:
    """Outlasts the node's laws and designs. Call `use` with each new law."""

    def __init__(self, plan: Plan, set_points: SetPoints, charge: float | None) -> None:
        """`set_points` and `charge` are as an earlier run left them."""
        self.set_points = set_points
        self.counter: ChargeCounter | None = None
        self.limit: VoltageLimit | None = None
        """The designed law's; a user's own law has none."""
        self.outage = False
        """Whether any generator of the grid is out."""
        self.voltage_waits = False
        """Whether the ramp to a set voltage must wait, as a lost node's converter may be on."""
        self._first_charge = charge
        self._plan, self._law = plan, None
        self._rule: WeightRule | None = None
        self._weighting: WeightedShare | None = None
        """None while every weight is 1, so that such a node's tick has nothing to do here."""
        self._reference = self._share = 0.0

    @property
    def charge(self) -> float | None:
        """The battery's state of charge, if there is one."""
        return self.counter.charge if self.counter else self._first_charge

    @property
    def weight(self) -> float:
        """The weight in effect, the battery's own included."""
        return self._weighting.weight if self._weighting else 1.0

    @property
    def reference(self) -> float:
        """The voltage that the law restores to, on its ramp to a set one."""
        return self._reference

    def use(self, plan: Plan, law: ControlLaw) -> None:
        """Serve this law from now on. Set-points that it can't take are dropped."""
        grid, design = plan.grid, plan.design
        generator, given = grid.generator(plan.name), self.set_points
        self._plan, self._law, self._weighting = plan, law, None
        self.limit = law.limit if isinstance(law, DesignedLaw) else None
        self.outage, self.set_points = False, SetPoints()
        for each in SetPoints(voltage=given.voltage), SetPoints(weight=given.weight):
            with contextlib.suppress(GridloopError):
                self.check(each, plan)
                self.set_points = self.set_points.updated(each)
        if battery := generator.battery:
            gap = grid.limits_of(generator).device_timeout
            self.counter = ChargeCounter(battery, self.charge, gap)
        else:
            self.counter = self._first_charge = None
        if design is None:
            return
        self._rule = rule = WeightRule(design, plan.name)
        if rule.has_batteries or self.set_points.weight not in (None, 1):
            self._weighting = WeightedShare(rule, design.sharing.weight_rate, self._weights(rule))
        self._reference = self.set_points.voltage or design.equilibrium.voltage[plan.name]
        if self.set_points.voltage:
            law.restore_to(self._reference)

    def check(self, points: SetPoints, plan: Plan) -> None:
        """Raise unless the node could keep these set-points under this plan."""
        if points == SetPoints():
            return
        if plan.design is None:
            raise GridloopError(_NO_DESIGN)
        check_set_points(plan.design, plan.name, points)
        if points.voltage and getattr(type(self._law), "restore_to", None) is ControlLaw.restore_to:
            raise GridloopError(_NO_RESTORATION)

    def set(self, change: SetPoints) -> None:
        """Ramp to these set-points, which have passed `check`."""
        self.set_points, design = self.set_points.updated(change), self._plan.design
        if change.weight and design and self._rule and not self._weighting:
            self._weighting = WeightedShare(
                self._rule, design.sharing.weight_rate, Weights(1.0, 1.0)
            )
            self._weighting.join(self._share)

    def note_outage(self, outage: bool) -> None:
        """Learn whether any generator of the grid is out."""
        if outage != self.outage:
            self.outage = outage
            if self.limit:
                self.limit.widen(outage)

    def recount(self) -> None:
        """Take the charge from the grid file again, as when a simulated run begins."""
        if self.counter and self.counter.battery.charge is not None:
            self.counter.charge = self.counter.battery.charge

    def share(self, now: float, reading: Reading, rated_current: float, sharing: bool) -> float:
        """Take in a plausible reading, and return the share that the law is to work with."""
        if self.counter:
            self.counter.observe(now, reading, sharing)
        share = reading.current / rated_current
        self._share = self._weighting.share(share) if self._weighting else share
        return self._share

    def advance(self) -> None:
        """A tick of sharing with at least one neighbour: move the ramps and the filter on."""
        if (weighting := self._weighting) and (rule := self._rule):
            weighting.track(self._share)
            weighting.ramp_to(self._weights(rule))
            if self.limit:
                self.limit.discharge, self.limit.charge = rule.room(self.charge)
        target, design = self.set_points.voltage, self._plan.design
        if target and target != self._reference and design and self._law and not self.voltage_waits:
            step = _VOLTAGE_RAMP * design.grid.rating.voltage * design.sharing.weight_rate
            self._reference = max(self._reference - step, min(target, self._reference + step))
            self._law.restore_to(self._reference)

    def follow(self, neighbours: Mapping[str, Output]) -> None:
        """A tick outside the sharing: get ready to join at the neighbours' share."""
        if self._weighting:
            self._weighting.join(sum(each.share for each in neighbours.values()) / len(neighbours))

    def _weights(self, rule: WeightRule) -> Weights:
        return rule.weights(self.set_points.weight or 1.0, self.charge)
