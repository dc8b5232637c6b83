"""The currents that a start may cause, and when a start that they hold back is over. Pure.

A start follows the measured bus and its own current, and does not rely on others keeping pace.
Currents are in rated currents.
"""

import math

from ....configs.designs.stiffness import RAMP_MARGIN
from ....configs.hardware.signals import Reading
from ....protocol.messages import NO_CUES
from ..plan import Plan
from ..values import Bounds, View

_LIVE, _NEARLY_UP = 0.85, 0.92  # of the rated voltage
_JOINING = 0.9
_FOLLOWS_AT = -0.3  # a converter that others push this far goes along with them
_WIDENING = 0.3  # per second while the ramp is held; a third of it if a neighbour is missing
_MOST_WHILE_WAITING = 1.1
_WAIT_FOR_OTHERS = 10.0  # seconds, before a converter takes on an overload; a tenth if all ramp
_GIVES_UP = 25.0  # seconds without progress, beyond the declared times
_PROGRESS = 0.02  # of the ramp


class StartBounds:
    """On a live bus they are fixed. From a low one they widen while they hold the ramp back."""

    def __init__(self, plan: Plan, reading: Reading) -> None:
        grid, design, timing = plan.grid, plan.design, plan.timing
        self._rated, self._period = grid.rating.voltage, grid.control.period
        self._rated_current, self._soft_start = plan.ratings[plan.name], grid.soft_start
        # A node that restarts in the others' ramp finds its converter pushed, and must go along.
        is_pushed = reading.current < -self._rated_current
        self.from_low_bus = reading.voltage < (_NEARLY_UP if is_pushed else _LIVE) * self._rated
        self._share = share = design.equilibrium.share if design else 0.5
        self._fixed: Bounds | None = None
        if not self.from_low_bus:
            # A local gain in the node fades in with the ramp, and may swing the current either way.
            in_node = design and grid.control.local_loop == "node"
            swings = design and in_node and any(design.local_gain(plan.name))
            lowest, highest = (-1.0, 1.0) if swings else (0.0, _JOINING)
            self._fixed = Bounds(min(share - 0.1, lowest), max(share + 0.1, highest))
        elif grid.converter_of(grid.generator(plan.name)).current_limit:
            self._fixed = Bounds(-math.inf, math.inf)
        self._overload = 0.9 * plan.limits.over_current / self._rated_current
        self._patience = _GIVES_UP + timing.refresh + 4 * timing.response_time
        self._widened = self._waited = self._held_for = self._stalled_for = self._best = 0.0
        self._has_joined = False  # whether it has come up to a bus that running nodes hold

    def at(self, reading: Reading) -> Bounds:
        """The bounds for this tick."""
        if self._fixed:
            return self._fixed
        expected = self._share * min(reading.voltage / self._rated, 1.0)
        highest = min(max(expected, 0.0) + RAMP_MARGIN, _MOST_WHILE_WAITING) + self._widened
        lowest, freely = min(expected, 0.0) + _FOLLOWS_AT, (math.inf, math.inf)
        return Bounds(lowest, min(highest, self._ceiling), freely, rising=True)

    def note(self, held_by: float, progress: float, reading: Reading, view: View) -> None:
        """Learn the volts by which the bounds moved this tick's step, and how far the ramp is."""
        is_low, highest = reading.voltage < _LIVE * self._rated, self.at(reading).highest
        self._has_joined = not is_low and any(name not in view.roles for name in view.outputs)
        if held_by < 0 and reading.current / self._rated_current > highest - RAMP_MARGIN / 2:
            all_there = all(
                name in view.outputs or view.cues.get(name, NO_CUES).ramping for name in view.links
            )
            if highest < self._ceiling and not self._has_joined:
                self._widened += (_WIDENING if all_there else _WIDENING / 3) * self._period
            if highest >= _MOST_WHILE_WAITING and is_low:
                self._waited += self._period * (10 if all_there else 1)
        self._held_for = self._held_for + self._period if held_by else 0.0
        self._stalled_for += self._period if held_by else 0.0
        if progress > self._best + _PROGRESS:
            self._best, self._stalled_for = progress, 0.0

    def is_nearly_up(self, reading: Reading) -> bool:
        """Whether the bus was live, or has come up most of the way."""
        return not self.from_low_bus or reading.voltage >= _NEARLY_UP * self._rated

    def meets_a_held_bus(self, reading: Reading) -> bool:
        """Whether others hold the bus at a voltage that the ramp should end at."""
        at_most = self._has_joined or self.at(reading).highest >= _MOST_WHILE_WAITING
        is_up = reading.voltage >= (_LIVE if at_most else _NEARLY_UP) * self._rated
        return is_up and min(self._held_for, self._stalled_for) >= self._soft_start

    def failure(self, reading: Reading) -> str:
        """Why the start is given up; empty while it isn't."""
        if self._stalled_for < self._patience:
            return ""
        return (
            f"the start got no further than {reading.voltage:.3g} V at {reading.current:.3g} A. "
            "Lighten the load or start more generators, and check the meter"
        )

    @property
    def _ceiling(self) -> float:
        return self._overload if self._waited >= _WAIT_FOR_OTHERS else _MOST_WHILE_WAITING
