"""What a running node notices short of a trip. Pure.

A tick is examined ten times a second, and in between only if something has moved. Fixed turns
alone would miss an oscillation that is quicker than they are.
"""

import math
from collections.abc import Mapping

from ....configs.hardware.signals import Reading
from ....protocol.alarms import Frozen, SharesApart
from ....protocol.messages import Cues, Output, TrialCue
from ....protocol.wording import oscillation_in_brief
from ..plan import Plan
from ..values import Findings, Override, Standing, View
from .frozen import FrozenWatch
from .limit_watch import LimitWatch
from .oscillation import SHARE_SWING, VOLTAGE_SWING, OscillationWatch
from .sharing import APART, SharingWatch

_TURN = 0.1  # seconds
_MOVED = 0.2  # of the smallest swing that counts
_UNPREDICTED = 20  # the design's delays that stand in for a settling time that it doesn't state


class Watches:
    """One run's watches for oscillation, a frozen reading, shares that stay apart, and limits."""

    def __init__(self, plan: Plan, can_back_off: bool) -> None:
        grid, design = plan.grid, plan.design
        rated, period = grid.rating.voltage, grid.control.period
        rated_current = grid.generator(plan.name).rated_current
        verified = design.timing.values() if design and design.timing else ()
        slowest = max((each.refresh + each.response_time for each in verified), default=0.0)
        delay = grid.max_age + period + slowest
        settling = design and design.verification and design.verification.settling_time
        self._oscillation = OscillationWatch(rated, period, delay, can_back_off)
        self._frozen = FrozenWatch(rated, rated_current, period, plan.timing)
        self._sharing = SharingWatch(settling or _UNPREDICTED * delay)
        self._limits = design and LimitWatch(design, plan.name)
        self._turn = _TURN - period / 2
        self._volts_moved, self._share_moved = _MOVED * VOLTAGE_SWING * rated, _MOVED * SHARE_SWING
        self._examined = 0.0, 0.0, 0.0
        self._due, self._ticks = -math.inf, 0

    def exchange_trials(self, now: float, heard: Mapping[str, Cues]) -> TrialCue | None:
        """Take in the neighbours' cues, and return this node's."""
        if heard and (trials := [cues.trial for cues in heard.values() if cues.trial]):
            self._oscillation.hear(now, trials)
            self._due = -math.inf
        return self._oscillation.cue(now)

    def is_due(self, now: float, own: Output, command: float) -> bool:
        """Take in a tick, with the last command. True if it must be examined."""
        self._oscillation.history.append((now, own.voltage, own.share, command))
        self._ticks += 1
        voltage, share, commanded = self._examined
        return (
            now >= self._due
            or abs(own.share - share) > self._share_moved
            or abs(own.voltage - voltage) > self._volts_moved
            or abs(command - commanded) > self._volts_moved
        )

    def examine(
        self, reading: Reading, own: Output, view: View, override: Override, standing: Standing
    ) -> Findings:
        """The findings as of the last tick. `view` has no outputs unless the node shares."""
        frozen, oscillation = self._frozen, self._oscillation
        now, _, _, command = oscillation.history[-1]
        difference = _lead(own.share, view)
        at_limit = reading.limited or reading.enabled is False
        frozen.observe(now, reading, command, at_limit, abs(difference) > APART)
        if self._limits:
            oscillation.observe(now, own, frozen.slow_meter)
            self._limits.observe(
                self._ticks, reading, bool(view.losses.reports), override, standing
            )
        self._sharing.observe(now, difference, oscillation.gain)
        held = oscillation.held_command
        if frozen.frozen or held is None:
            held = frozen.held_command
        self._examined, self._ticks = (own.voltage, own.share, command), 0
        self._due = now + self._turn if held is None and not frozen.waits else -math.inf
        return self._findings(held)

    def _findings(self, held: float | None) -> Findings:
        swing, frozen, gain = self._oscillation.alarm, self._frozen.frozen, self._oscillation.gain
        alarms = list(self._limits.alarms.values()) if self._limits else []
        hold = trip = ""
        if swing:
            alarms.append(swing)
            hold = "oscillating" if swing.stage == "holding" else ""
            trip = oscillation_in_brief(swing) if swing.stage == "failed" else ""
        if frozen:
            alarms.append(Frozen(frozen))
            hold = "frozen reading"
        if self._sharing.apart:
            alarms.append(SharesApart(self._sharing.patience / gain))
        return Findings(tuple(alarms), held, gain, hold, trip)


def _lead(share: float, view: View) -> float:
    """How far a share is above the weighted mean of the neighbours'."""
    lead = total = 0.0
    for name, other in view.outputs.items():
        weight = abs(view.links[name].share)
        lead += weight * (share - other.share)
        total += weight
    return total and lead / total
