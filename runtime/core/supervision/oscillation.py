"""Tells the loop's own oscillation from a pulsed load, and finds a gain that calms it. Pure.

Both make the current swing in a rhythm. But only the loop's own swing ends when the commands
stand still. So a node that sees a rhythm, and seems to drive it, calls a trial: every node holds
its command for two cycles. Any node that still sees the swing calls the trial off. If none does,
the loop was the cause, and all lower their sharing gains.
"""

import math
from collections import deque
from collections.abc import Iterable
from itertools import pairwise
from statistics import fmean
from typing import Literal, NamedTuple

from ....protocol.alarms import Oscillating
from ....protocol.messages import Output, TrialCue
from .swings import Rhythm, Swings

SHARE_SWING = 0.015  # of the rated current, from peak to peak: the smallest that counts
VOLTAGE_SWING = 0.01  # of the rated voltage, likewise
_SLOWEST = 6.0  # seconds that a swing may take beyond what the design's delay explains
_HISTORY = 2000  # ticks
_TRIAL = 4  # half periods, of which the first lets the held commands arrive
_SHORTEST_HALF = 5  # ticks; a trial must reach every node, and outlast chance
_REMAINDER = 0.25  # a swing that keeps this part of its size in a trial is not the loop's
_RETURNS_WITHIN = 30  # half periods after a trial
_FIRST_PAUSE = 20  # half periods without a trial after one was called off; it doubles each time
_LONGEST_PAUSE = 600.0
_GAIN_PER_DELAY = 0.5  # the gain that calms, times the half period, over the design's delay
_STEP_DOWN = 0.35
_MOST_STEPS_DOWN = 4
_LOWEST_GAIN = 1e-4
_HOLD = 10  # half periods


Stage = Literal["calm", "backed off", "holding", "last chance", "failed"]
"""How far a node has gone to end an oscillation, in order. It holds if lower gains don't help."""
_Tick = tuple[float, float, float, float]  # time, voltage, share and command


class _Trial(NamedTuple):
    end: float
    size: float
    gain: float
    """What to keep if the swing ends. 1 asks only to see whether it comes back."""
    half_period: float


class OscillationWatch:
    """One node's part in the trials."""

    def __init__(self, rated_voltage: float, period: float, delay: float, can_lower: bool) -> None:
        """`delay` is the seconds of message age and device time that the design allows for."""
        self.stage: Stage = "calm"
        self.gain = 1.0
        self._half_period = 0.0  # of the oscillation that was last found to be the loop's own
        self.held_command: float | None = None
        """The volts to command in place of the law's, during a trial or a hold."""
        self._rated, self._period, self._delay = rated_voltage, period, delay
        self._steps_left = _MOST_STEPS_DOWN if can_lower else 0
        self._longest = _SLOWEST + 4 * delay
        self.history: deque[_Tick] = deque(maxlen=_HISTORY)
        """Every tick, which the caller adds before it has one observed."""
        self._trial: _Trial | None = None
        self._judging = self._called_off = False
        self._deaf_until = self._suspect_until = self._hold_until = -math.inf
        self._pause, self._paused_until, self._forced_size = 0.0, -math.inf, 0.0
        self._watch_afresh(1.0)

    @property
    def alarm(self) -> Oscillating | None:
        """Set once the loop was found to oscillate."""
        if self.stage == "calm":
            return None
        return Oscillating(self.stage, 2 * self._half_period, self.gain)

    def observe(self, now: float, own: Output, slow_meter: bool) -> None:
        """Take in a tick. `slow_meter`: readings were seen to be held for longer than declared."""
        voltage = own.voltage / self._rated
        share_turned = self._share.turned(now, own.share)
        voltage_turned = self._voltage.turned(now, voltage)
        if self._trial:
            self._judge(now, self._trial, share_turned or voltage_turned)
        elif self.stage == "holding":
            self._hold(now, share_turned or voltage_turned)
        elif (share_turned or voltage_turned) and now >= self._deaf_until:
            rhythm = (share_turned and self._share.rhythm()) or (
                voltage_turned and self._voltage.rhythm()
            )
            if rhythm and self._is_worth_a_trial(now, rhythm):
                self._call_trial(now, rhythm, slow_meter)

    def cue(self, now: float) -> TrialCue | None:
        """What the neighbours must know of a trial."""
        if trial := self._trial:
            return TrialCue(max(trial.end - now, self._period), *trial[1:])
        return TrialCue(0.0) if self._called_off and now < self._deaf_until else None

    def hear(self, now: float, neighbours: Iterable[TrialCue]) -> None:
        """Join a neighbour's trial, or end one that a neighbour has called off."""
        for left, size, gain, half in neighbours:
            sound = size > 0 and _LOWEST_GAIN <= gain <= 1 and 0 < half <= self._longest
            if self._trial and left == 0:
                self._call_off(now, self._trial)
            elif self._trial and sound:
                self._trial = self._trial._replace(gain=min(self._trial.gain, gain))
            elif sound and left and self._may_join(now, left, half):
                self._begin(now, _Trial(now + left, size, gain, half))

    def _may_join(self, now: float, left: float, half_period: float) -> bool:
        """Only with a whole cycle left to judge by."""
        unit = self._unit(half_period)
        free = self.history and self.held_command is None and now >= self._deaf_until
        return bool(free) and (_TRIAL - 1.5) * unit <= left <= (_TRIAL + 1) * unit

    def _is_worth_a_trial(self, now: float, rhythm: Rhythm) -> bool:
        """Whether the node drives the swing, so that most pulsed loads never cost a trial.

        Lines and loads are passive, so in the loop's own oscillation some node's current rises
        with its voltage, or hardly moves. A load's edge, on the other hand, raises the current
        as it lowers the voltage, and noise moves each by itself.
        """
        if now < self._paused_until and rhythm.size < 2 * self._forced_size:
            return False
        ticks = [tick for tick in self.history if tick[0] >= rhythm.since]
        _, voltages, _, commands = zip(*ticks, strict=True)
        if max(commands) - min(commands) < 0.8 * (max(voltages) - min(voltages)):
            return False
        rises = [((b[1] - a[1]) / self._rated, b[2] - a[2]) for a, b in pairwise(ticks)]
        voltage, share = (math.hypot(*column) for column in zip(*rises, strict=True))
        return share < 2 * voltage or sum(v * s for v, s in rises) > 0.5 * voltage * share

    def _call_trial(self, now: float, rhythm: Rhythm, slow_meter: bool) -> None:
        # A load may stop pulsing just as a trial begins, so one trial alone proves too little.
        proved = slow_meter or self.stage != "calm" or now < self._suspect_until
        half = rhythm.half_period
        calming = min(_STEP_DOWN * self.gain, _GAIN_PER_DELAY * self._delay / half)
        gain = max(calming, _LOWEST_GAIN) if proved else 1.0
        self._begin(now, _Trial(now + _TRIAL * self._unit(half), rhythm.size, gain, half))

    def _begin(self, now: float, trial: _Trial) -> None:
        """Hold the mean command of the last cycle: its peak could overload the converter."""
        since = min(now - 2 * trial.half_period, self.history[-1][0])
        cycle = [command for time, *_, command in self.history if time >= since]
        self._trial, self._judging, self.held_command = trial, False, fmean(cycle)

    def _judge(self, now: float, trial: _Trial, turned: bool) -> None:
        if not self._judging:
            if now >= trial.end - (_TRIAL - 1) * self._unit(trial.half_period):
                self._judging = True
                self._watch_afresh(_REMAINDER * trial.size)
        elif turned:
            self._call_off(now, trial)
        elif now >= trial.end:
            self._conclude(now, trial)

    def _call_off(self, now: float, trial: _Trial) -> None:
        first = _FIRST_PAUSE * self._unit(trial.half_period)
        self._pause = min(max(2 * self._pause, first), _LONGEST_PAUSE)
        self._paused_until, self._forced_size = now + self._pause, trial.size
        self._suspect_until = -math.inf
        self._end(now, trial, called_off=True)

    def _conclude(self, now: float, trial: _Trial) -> None:
        """The swing ended while the commands stood still."""
        unit, held = self._unit(trial.half_period), self.held_command
        self._end(now, trial, called_off=False)
        self._suspect_until = now + _RETURNS_WITHIN * unit
        if trial.gain == 1:
            return
        self._half_period = trial.half_period
        if self._steps_left:
            self.stage, self.gain = "backed off", min(self.gain, trial.gain)
            self._steps_left -= 1
        elif self.stage == "last chance":
            self.stage = "failed"
        else:
            self.stage, self.held_command = "holding", held
            self._hold_until = now + _HOLD * unit

    def _hold(self, now: float, turned: bool) -> None:
        if turned and (self._share.rhythm() or self._voltage.rhythm()):
            self.stage = "failed"
        elif now >= self._hold_until:
            self.stage, self.held_command = "last chance", None

    def _end(self, now: float, trial: _Trial, called_off: bool) -> None:
        self._trial, self.held_command, self._called_off = None, None, called_off
        self._deaf_until = now + 2 * self._unit(trial.half_period)
        self._watch_afresh(1.0)

    def _unit(self, half_period: float) -> float:
        """The seconds in which a trial's times are counted."""
        return max(half_period, _SHORTEST_HALF * self._period, self._delay)

    def _watch_afresh(self, thresholds: float) -> None:
        self._share = Swings(thresholds * SHARE_SWING, self._period, self._longest)
        self._voltage = Swings(thresholds * VOLTAGE_SWING, self._period, self._longest)
