"""Keeps the command where the currents that it causes stay within bounds. Pure.

It needs only the node's own reading. From the grid file it knows the volts that move its current
by one rating, and so how far the command may go from the one that the reading shows the effect of.
Currents are in rated currents. A *drive* is a command without its local feedback.
"""

import math
from collections.abc import Mapping

from ....configs.hardware.signals import Reading
from ..plan import Plan
from ..values import Bounds, View

_MOST_CURRENT = 1.1
_BEYOND_NEIGHBOUR = 0.05  # in an overloaded grid, all must still be able to move together
_SECOND_HAND = 0.4  # of a neighbour's margin: its current is old news, and it may be moving too
_MOST_OVERSHOOT = 1.55  # for the one tick in which the others stop ramping
_RINGS_OUT = 4  # time constants
_IDLE = 0.01
_GAIN = 0.6  # of the way to a bound, for each reading: two nodes may be closing the same gap


def running_bounds(
    loading: float, rating: float, view: View, ratings: Mapping[str, float]
) -> tuple[float, float]:
    """The lowest and the highest current to which sharing may take a converter.

    That is its rating and a tenth, unless a neighbour carries more. Nor may it shed so much that a
    neighbour would pass that. `rating` and `ratings` are in amperes.
    """
    lowest, highest = -_MOST_CURRENT, _MOST_CURRENT
    theirs_high = max(_MOST_CURRENT, loading + _BEYOND_NEIGHBOUR)
    theirs_low = min(-_MOST_CURRENT, loading - _BEYOND_NEIGHBOUR)
    may_shed = may_take = math.inf
    for name in view.outputs:
        theirs, size = view.loading_at(name, ratings), _SECOND_HAND * ratings[name] / rating
        may_shed = min(may_shed, size * max(theirs_high - theirs, 0.0))
        may_take = min(may_take, size * max(theirs - theirs_low, 0.0))
        # A relay's mean has this node's own current in it, so it counts only for want of better.
        if name not in view.roles or view.outputs.keys() <= view.roles.keys():
            lowest = min(lowest, theirs - _BEYOND_NEIGHBOUR)
            highest = max(highest, theirs + _BEYOND_NEIGHBOUR)
    return max(lowest, loading - may_shed), min(highest, loading + may_take)


class CurrentWindow:
    """Turns bounds on the current into bounds on the drive."""

    def __init__(self, plan: Plan) -> None:
        generator = plan.grid.generator(plan.name)
        converter, period = plan.grid.converter_of(generator), plan.grid.control.period
        self._rated_current, self._can_sink = generator.rated_current, converter.can_sink
        self.volts, lag = math.inf, plan.timing.response_time + period * plan.reads_carry_commands
        """Of drive, for one rated current; infinite where the files don't tell."""
        per_volt = 1 - (plan.local_loop.voltage_gain if plan.local_loop else 0.0)
        self._most_followed = per_volt * plan.ramp_rates.together * (period + plan.timing.refresh)
        if circuit := converter.circuit:
            self.volts = per_volt * plan.stiffness[plan.name].reach
            lag += circuit.inductance * generator.rated_current / self.volts
        self._rate = -math.expm1(-period / lag) if lag else 1.0
        self._gain = 1 - (1 - _GAIN) * self._rate  # a converter that lags does not overshoot
        in_node = plan.design and plan.grid.control.local_loop == "node"
        self._local_gain = plan.design.local_gain(plan.name) if plan.design and in_node else None
        self.begin(0.0)

    def begin(self, drive: float) -> None:
        """Go on from a drive that has long been in force."""
        self._arrived = self._shown = drive
        self._voltage, self.loading = math.nan, 0.0
        self._followed = self._unanswered = 0.0
        self._feedback = self._slow_feedback = math.nan
        self._feedback_step, self._ticks_out = 0.0, 0

    def observe(self, reading: Reading, drive: float) -> None:
        """Take in a tick's reading, and the drive that the converter was last given."""
        self._arrived += self._rate * (drive - self._arrived)
        loading = reading.current / self._rated_current
        if self._local_gain:
            feedback = self._local_gain[0] * reading.voltage + self._local_gain[1] * reading.current
            if math.isnan(self._feedback):
                self._feedback = self._slow_feedback = feedback
            self._slow_feedback += self._rate * (self._feedback - self._slow_feedback)
            self._feedback, self._feedback_step = feedback, feedback - self._feedback
        # A slow meter repeats itself, and then says nothing of what was commanded since.
        if loading != self.loading or reading.voltage != self._voltage:
            self._followed = self._arrived - self._shown - self.volts * (loading - self.loading)
            self._shown, self.loading, self._voltage = self._arrived, loading, reading.voltage

    def clip(self, wish: float, last: float, bounds: Bounds) -> float:
        """The drive nearest to `wish` that is within bounds, or no further out than `last`."""
        if self.volts == math.inf:
            return wish
        top = self._shown + self._gain * self.volts * (bounds.highest - self.loading)
        bottom = self._shown + self._gain * self.volts * (bounds.lowest - self.loading)
        if self._local_gain:
            # A local gain that runs in the node damps the filter, and must get through whole.
            quick = self._feedback - self._slow_feedback
            top, bottom = top + max(quick, 0.0), bottom + min(quick, 0.0)
        if bounds.rising:
            # What the bus followed of the last step, it will follow again.
            overshoot = self._shown + self.volts / self._rate * (_MOST_OVERSHOOT - self.loading)
            followed = min(max(self._followed, 0.0), self._most_followed) / self._rate
            top = max(top, min(top + followed, overshoot))
            if self.loading < bounds.lowest:
                bottom = min(bottom + followed, top)
        if not self._can_sink and self.loading < _IDLE < bounds.highest:
            # Below its bus an idle supply gives nothing, so its reading need not change.
            top += max(self._voltage - self._shown, 0.0)
        margin = min(self.loading - bounds.lowest, bounds.highest - self.loading)
        self._ticks_out = self._ticks_out + 1 if margin < 0 else 0
        if margin > bounds.relief:
            self._unanswered = 0.0
        if bottom <= wish <= top:
            return wish
        # A filter that is slow beside the tick rings out first. Its swing is nobody's push.
        is_lasting = bounds.rising or self._ticks_out * self._rate > _RINGS_OUT * (1 - self._rate)
        down, up = bounds.may_yield if is_lasting else (0.0, 0.0)
        step = self._feedback_step
        top = max(top, last + max(step, 0.0) - max(down * self.volts - self._unanswered, 0.0))
        bottom = min(bottom, last + min(step, 0.0) + max(up * self.volts - self._unanswered, 0.0))
        if not bottom <= last <= top:
            self._unanswered += max(last - top, bottom - last)
        return min(max(wish, bottom), top)
