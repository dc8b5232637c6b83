"""A node's set-points and its battery, as a share and references for its law. Pure."""

import contextlib
import math
from collections.abc import Mapping

from ....configs.designs.set_points import SetPoints, check_set_points
from ....configs.designs.weights import WeightRule, Weights
from ....configs.errors import GridloopError
from ....configs.hardware.signals import Reading
from ....protocol.alarms import VoltagesDiffer
from ....protocol.messages import Cues, Output
from ..plan import Plan
from ..values import FULL_ROOM, References, Standing, View
from .charge import ChargeCounter
from .weighting import WeightedShare

_VOLTAGE_RAMP = 0.05  # of the rated voltage, in one time constant of the weights' filter
_TELL_EVERY, _AGREE_WITHIN, _FORGET_AFTER = 0.5, 3.0, 10.0  # seconds
_NEAR_RATING, _OVER_RATING = 0.9, 1.005
_WEIGHTED = 0.01  # a share this far beyond its current has a weight in it
_NO_DESIGN = "it runs no design. Apply one first"
_NO_RESTORATION = "its control law has no method `restore_to`, so it cannot change the voltage"


class Dispatch:
    """Outlasts the node's laws and designs. Call `use` with each new law."""

    def __init__(
        self, plan: Plan, set_points: SetPoints, charge: float | None, overrun: float = 0.0
    ) -> None:
        """All but the plan are as an earlier run left them."""
        self.set_points = set_points
        self.counter: ChargeCounter | None = None
        self.voltage = 0.0
        """What the law restores to, on its ramp to a set voltage."""
        self.has_work = False
        """Whether `advance` has anything to move."""
        self.room = FULL_ROOM
        """What a battery has left. It is `FULL_ROOM` itself without one."""
        self.alarm: VoltagesDiffer | None = None
        self._voltages: dict[str, tuple[float, float, float]] = {}  # volts, heard first and last
        self._tell_at = -math.inf
        self.has_voltage_to_compare = True
        """If not, `exchange_voltage` has nothing to do while no neighbour gives cues."""
        self._first_charge, self._first_overrun, self._plan = charge, overrun, plan
        self._can_set_voltage = False
        self._rule: WeightRule | None = None
        self._weighting: WeightedShare | None = None  # None while every weight is 1
        self._share, self._rated_current = 0.0, 1.0

    @property
    def charge(self) -> float | None:
        """The battery's state of charge, if there is one."""
        return self.counter.charge if self.counter else self._first_charge

    @property
    def overrun(self) -> float:
        """The part of the battery's capacity that has flowed the wrong way at a limit."""
        return self.counter.beyond if self.counter else self._first_overrun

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
            self.counter = ChargeCounter(
                battery, self.charge, plan.limits.device_timeout, self.overrun
            )
        else:
            self.counter = self._first_charge = None
            self.room = FULL_ROOM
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
        self.set_points, self.has_work = self.set_points.updated(change), True
        self.has_voltage_to_compare = True
        if change.weight:
            self._begin_weighting()

    def heed_weights(self, reading: Reading, view: View) -> None:
        """Stop at the rating if a neighbour's weight asks for more. Only that needs the filter."""
        own = reading.current / self._rated_current
        if abs(own) < _NEAR_RATING:
            return
        side = math.copysign(1.0, own)
        for name, other in view.outputs.items():
            share, loading = side * other.share, side * view.loading_at(name, self._plan.ratings)
            if share > loading + _WEIGHTED:
                self._begin_weighting()
            # Its own excess is too small to move the filter soon, so it takes the neighbour's word.
            if (
                self._weighting
                and abs(own) > max(_OVER_RATING, loading)
                and share > side * self._share
            ):
                self._weighting.join(other.share)

    def is_spent(self, reading: Reading) -> bool:
        """Whether the generator has no more to give or take, by its rating or its battery."""
        return abs(reading.current) >= self._rated_current or min(self.room) < 1

    def exchange_voltage(self, now: float, heard: Mapping[str, Cues]) -> float | None:
        """Compare the neighbours' set voltages with this node's, and tell that now and then."""
        if heard or self._voltages:
            self._compare_voltages(now, heard)
        self.has_voltage_to_compare = bool(self._voltages or self.set_points.voltage)
        if self.set_points.voltage is None or now < self._tell_at:
            return None
        self._tell_at = now + _TELL_EVERY
        return self.set_points.voltage

    def recount(self) -> None:
        """Take the charge from the grid file again, as when a simulated run begins."""
        if self.counter and self.counter.battery.charge is not None:
            self.counter.charge = self.counter.battery.charge

    def share(self, now: float, reading: Reading, energised: bool) -> float:
        """Take in a plausible reading, and return the share that the law is to work with."""
        if self.counter:
            self.counter.observe(now, reading, energised)
            self.room = self._rule.room(self.counter.charge) if self._rule else FULL_ROOM
        share = reading.current / self._rated_current
        self._share = self._weighting.share(share) if self._weighting else share
        return self._share

    def advance(self, voltage_may_move: bool, gain: float) -> References:
        """A tick of sharing, at this part of the designed gains: move the ramps and the filter."""
        target, design = self.set_points.voltage, self._plan.design
        if self._weighting and self._rule:
            self._weighting.advance(self._share, self._weights(self._rule), gain)
        if target and design and voltage_may_move:
            step = _VOLTAGE_RAMP * design.grid.rating.voltage * design.sharing.weight_rate
            step = gain * min(step, self._plan.ramp_rates.running * design.grid.control.period)
            self.voltage = max(self.voltage - step, min(target, self.voltage + step))
        self.has_work = self._weighting is not None or target not in (None, self.voltage)
        return References(target and self.voltage, self.room)

    def follow(self, neighbours: Mapping[str, Output]) -> None:
        """A tick outside the sharing: get ready to join at the neighbours' share."""
        if self._weighting:
            self._weighting.join(sum(each.share for each in neighbours.values()) / len(neighbours))

    def _weights(self, rule: WeightRule) -> Weights:
        return rule.weights(self.set_points.weight or 1.0, self.charge)

    def _begin_weighting(self) -> None:
        if (design := self._plan.design) and self._rule and not self._weighting:
            self._weighting = WeightedShare(self._rule, design.sharing.weight_rate, Weights(1, 1))
            self._weighting.join(self._share)
            self.has_work = True

    def _compare_voltages(self, now: float, heard: Mapping[str, Cues]) -> None:
        own = self.set_points.voltage or self._plan.grid.rating.voltage
        for name, cues in heard.items():
            if cues.set_voltage:
                since = self._voltages[name][1] if name in self._voltages else now
                self._voltages[name] = cues.set_voltage, since, now
        self.alarm = None
        for name, (theirs, since, last) in list(self._voltages.items()):
            if theirs == own or now - last > _FORGET_AFTER:
                del self._voltages[name]
            elif last - since >= _AGREE_WITHIN:
                self.alarm = VoltagesDiffer(own, name, theirs)
