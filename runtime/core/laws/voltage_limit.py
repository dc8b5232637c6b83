"""Voltage before sharing: overrides the sharing layer's steps where they would do harm. Pure.

A node whose bus is beyond its limit regulates the bus to the limit instead of sharing, with no
more than its rated current. It then publishes its neighbours' share as its own, so that they go on
sharing among themselves. Where its own current is not enough, it biases the voltage restoration,
and the whole grid's voltage gives way.
"""

import math

from ....configs.designs.design_file import Design
from ....configs.designs.set_points import voltage_limit

_INSIDE = 0.001  # of the rated voltage: a bus is held this far inside its limit
_GAIN_OVER_RESTORATION = 3.0
_GAIN_BY_DELAY = 0.3  # an integrator with this gain times its delay doesn't overshoot
_OFFSET_RATE = 0.3  # per tick
_BIAS_BY_RESTORATION = 0.4  # two integrators in series at this ratio have a damping of 0.8
_AT_BOUND = 0.02  # of the rated current
_IDLE_CURRENT = 0.01  # likewise
_IDLE_MARGIN = 0.01  # of the rated voltage
_BELOW_CURRENT_LIMIT = 0.96  # a supply is kept from where the node counts it as limited


class VoltageLimit:
    """One node's override. Shares and currents are fractions of its rated current."""

    def __init__(self, design: Design, name: str, share_gain: float) -> None:
        """`share_gain` is the volts of trim per tick for a share 1 below all its neighbours'."""
        grid, sharing, timing = design.grid, design.sharing, design.timing_of(name)
        generator, self._rated = grid.generator(name), grid.rating.voltage
        self._rating = grid.rating
        self.widen(outage=False)
        self._onset = self.reach
        """The override may begin here also in an outage, so that the wider limit is met gently."""
        self.share_gain = share_gain
        delay = 1 + (timing.refresh + timing.response_time) / grid.control.period
        self.gain = min(
            _GAIN_OVER_RESTORATION * sharing.voltage_gain,
            _GAIN_BY_DELAY / delay / (1 + sharing.momentum),
        )
        self.bias_rate = self._designed_bias_rate = _BIAS_BY_RESTORATION * sharing.weight_rate
        self._count = len(grid.generators)
        converter = grid.converter_of(generator)
        self._can_sink = converter.can_sink
        limit = converter.current_limit or grid.limits_of(generator).over_current
        self.most_current = min(_BELOW_CURRENT_LIMIT * limit / generator.rated_current, 1.0)
        self.discharge = self.charge = 1.0
        """The part of its current that a battery has left to give, and to take."""
        self.side = 0
        """1 while the upper limit overrides the sharing, and -1 while the lower one does."""
        self.idle = False
        """Whether a supply is not trimmed lower, since it gives no current as it is."""
        self.share_offset = 0.0
        """What the node adds to its share for its neighbours."""
        self.bias = 0.0
        """The volts that the node adds to its own voltage error."""

    def step(
        self, wanted: float, pull: float, voltage: float, current: float, drive: float
    ) -> float:
        """The trim's step in place of `wanted`, in volts.

        `pull` is the part of `wanted` that comes from unequal shares. `drive` is the converter's
        set-point.
        """
        outside = voltage - self._rated
        if abs(outside) > self._onset:
            self.side = 1 if outside > 0 else -1
        elif self._can_sink and not (self.side or self.share_offset or self.bias):
            return wanted
        if not self.share_gain:
            return wanted
        no_current = not self._can_sink and abs(current) <= _IDLE_CURRENT
        step = self._towards_limit(wanted, outside, 0.0 if no_current else current)
        self.idle = no_current and step <= 0 and drive < voltage - _IDLE_MARGIN * self._rated
        if self.idle:
            step = 0.0
        # Never beyond the neighbours' mean, or nodes that all override would drift off together.
        offset = sorted((0.0, wanted - step, pull))[1] / self.share_gain
        self.share_offset = _faded(self.share_offset + _OFFSET_RATE * (offset - self.share_offset))
        self._move_bias(outside, current)
        return step

    def scale_rates(self, gain: float) -> None:
        """Keep the bias slower than a restoration that has only this part of its gain."""
        self.bias_rate = gain * self._designed_bias_rate

    def widen(self, outage: bool) -> None:
        """Use the wider limit while a generator is out, and the normal one otherwise."""
        self.reach = voltage_limit(self._rating, outage) - _INSIDE * self._rated

    def release(self) -> None:
        """End the override, while the node is out of the sharing."""
        self.side, self.idle, self.share_offset = 0, False, 0.0

    def _bound(self, side: int) -> float:
        """The current that the node may go to in order to hold this limit."""
        if side > 0:
            return -self.most_current * self.charge * self._can_sink
        return self.most_current * self.discharge

    def _towards_limit(self, wanted: float, outside: float, current: float) -> float:
        side = self.side
        if not side:
            return wanted
        # All three are steps outward: the sharing's, to the voltage limit, to the current's bound.
        to_limit = self.gain * (self.reach - side * outside)
        to_bound = side * self.share_gain * (self._bound(side) - current)
        if side * wanted <= to_limit:
            self.side = 0
        return side * min(side * wanted, max(to_limit, to_bound))

    def _move_bias(self, outside: float, current: float) -> None:
        side = int(math.copysign(1, self.bias or outside))
        # A volt of bias moves the mean of N generators by 1/N of a volt.
        change = self._count * (side * outside - self.reach)
        if side * (current - self._bound(side)) >= _AT_BOUND:
            change = min(change, 0.0) - abs(self.bias)
        size = min(abs(self.bias) + self.bias_rate * change, 2 * self._count * self.reach)
        self.bias = side * _faded(max(size, 0.0)) if side * outside > self.reach / 2 else 0.0


def _faded(value: float) -> float:
    """Exactly zero once a decay is over, so that the law is the linear one again."""
    return value if abs(value) > 1e-6 else 0.0
