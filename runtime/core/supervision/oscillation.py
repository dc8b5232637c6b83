"""Tells the loop's own oscillation from a pulsed load, and finds a gain that calms it. Pure.

Both make the current swing in a rhythm. But only the loop's own swing ends when the commands
stand still. So a node that sees a rhythm, and seems to drive it, calls a trial: every node holds
its command for two cycles. Any node that still sees the swing calls the trial off. If none does,
the loop was the cause, and all lower their sharing gains.
"""

import math
from collections import deque
from collections.abc import Iterable
from enum import Enum, auto
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from ..laws.base import Output
from ..membership.neighbours import Cue, Cues
from .swings import Rhythm, Swings

_SHARE_SWING = 0.015  # of the rated current, from peak to peak: the smallest that counts
_VOLTAGE_SWING = 0.01  # of the rated voltage, likewise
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


class Stage(Enum):
    """How far a node has gone to end an oscillation, in order."""

    CALM = auto()
    BACKED_OFF = auto()
    HOLDING = auto()
    """Lower gains have not helped, or the law has none to lower."""
    LAST_CHANCE = auto()
    FAILED = auto()


class _Tick(NamedTuple):
    time: float
    voltage: float
    share: float
    command: float
    """This and the voltage are fractions of the rated voltage."""


class _Trial(NamedTuple):
    end: float
    size: float
    gain: float
    """What to keep if the swing ends. 1 asks only to see whether it comes back."""
    half_period: float


class OscillationWatch:
    """One node's part in the trials. The controller follows `held_command` and `gain`."""

    def __init__(self, rated_voltage: float, period: float, delay: float, can_lower: bool) -> None:
        """`delay` is the seconds of message age and device time that the design allows for."""
        self.stage, self.gain = Stage.CALM, 1.0
        self.half_period = 0.0
        """Of the oscillation that was last found to be the loop's own, in seconds."""
        self.held_command: float | None = None
        """The volts to command in place of the law's, during a trial or a hold."""
        self._rated, self._period, self._delay = rated_voltage, period, delay
        self._steps_left = _MOST_STEPS_DOWN if can_lower else 0
        self._longest = _SLOWEST + 4 * delay
        self._history: deque[_Tick] = deque(maxlen=_HISTORY)
        self._trial: _Trial | None = None
        self._judging = self._called_off = False
        self._deaf_until = self._suspect_until = self._hold_until = -math.inf
        self._pause, self._paused_until, self._forced_size = 0.0, -math.inf, 0.0
        self._watch_afresh(1.0)

    def observe(self, now: float, own: Output, command: float, slow_meter: bool) -> None:
        """Take in a tick. `slow_meter`: readings were seen to be held for longer than declared."""
        voltage = own.voltage / self._rated
        self._history.append(_Tick(now, voltage, own.share, command / self._rated))
        share_turned = self._share.turned(now, own.share)
        voltage_turned = self._voltage.turned(now, voltage)
        if self._trial:
            self._judge(now, self._trial, share_turned or voltage_turned)
        elif self.stage is Stage.HOLDING:
            self._hold(now, share_turned or voltage_turned)
        elif (share_turned or voltage_turned) and now >= self._deaf_until:
            rhythm = (share_turned and self._share.rhythm()) or (
                voltage_turned and self._voltage.rhythm()
            )
            if rhythm and self._is_worth_a_trial(now, rhythm):
                self._call_trial(now, rhythm, slow_meter)

    def cues(self, now: float) -> Cues:
        """What the neighbours must know of a trial."""
        if trial := self._trial:
            return {
                Cue.TRIAL_LEFT: max(trial.end - now, self._period),
                Cue.TRIAL_SIZE: trial.size,
                Cue.TRIAL_GAIN: trial.gain,
                Cue.TRIAL_HALF_PERIOD: trial.half_period,
            }
        return {Cue.TRIAL_LEFT: 0.0} if self._called_off and now < self._deaf_until else {}

    def hear(self, now: float, neighbours: Iterable[Cues]) -> None:
        """Join a neighbour's trial, or end one that a neighbour has called off."""
        for cues in neighbours:
            left, size = cues.get(Cue.TRIAL_LEFT), cues.get(Cue.TRIAL_SIZE, 0.0)
            gain, half = cues.get(Cue.TRIAL_GAIN, 0.0), cues.get(Cue.TRIAL_HALF_PERIOD, 0.0)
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
        free = self._history and self.held_command is None and now >= self._deaf_until
        return bool(free) and (_TRIAL - 1.5) * unit <= left <= (_TRIAL + 1) * unit

    def _is_worth_a_trial(self, now: float, rhythm: Rhythm) -> bool:
        """Whether the node drives the swing, so that most pulsed loads never cost a trial.

        Lines and loads are passive, so in the loop's own oscillation some node's current rises
        with its voltage, or hardly moves. A load's edge, on the other hand, raises the current
        as it lowers the voltage, and noise moves each by itself.
        """
        if now < self._paused_until and rhythm.size < 2 * self._forced_size:
            return False
        ticks = [tick for tick in self._history if tick.time >= rhythm.since]
        _, voltages, _, commands = zip(*ticks, strict=True)
        if max(commands) - min(commands) < 0.8 * (max(voltages) - min(voltages)):
            return False
        rises = [(b.voltage - a.voltage, b.share - a.share) for a, b in pairwise(ticks)]
        voltage, share = (math.hypot(*column) for column in zip(*rises, strict=True))
        return share < 2 * voltage or sum(v * s for v, s in rises) > 0.5 * voltage * share

    def _call_trial(self, now: float, rhythm: Rhythm, slow_meter: bool) -> None:
        # A load may stop pulsing just as a trial begins, so one trial alone proves too little.
        proved = slow_meter or self.stage is not Stage.CALM or now < self._suspect_until
        half = rhythm.half_period
        calming = min(_STEP_DOWN * self.gain, _GAIN_PER_DELAY * self._delay / half)
        gain = max(calming, _LOWEST_GAIN) if proved else 1.0
        self._begin(now, _Trial(now + _TRIAL * self._unit(half), rhythm.size, gain, half))

    def _begin(self, now: float, trial: _Trial) -> None:
        """Hold the mean command of the last cycle: its peak could overload the converter."""
        since = min(now - 2 * trial.half_period, self._history[-1].time)
        cycle = [tick.command for tick in self._history if tick.time >= since]
        self._trial, self._judging, self.held_command = trial, False, self._rated * fmean(cycle)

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
        self.half_period = trial.half_period
        if self._steps_left:
            self.stage, self.gain = Stage.BACKED_OFF, min(self.gain, trial.gain)
            self._steps_left -= 1
        elif self.stage is Stage.LAST_CHANCE:
            self.stage = Stage.FAILED
        else:
            self.stage, self.held_command = Stage.HOLDING, held
            self._hold_until = now + _HOLD * unit

    def _hold(self, now: float, turned: bool) -> None:
        if turned and (self._share.rhythm() or self._voltage.rhythm()):
            self.stage = Stage.FAILED
        elif now >= self._hold_until:
            self.stage, self.held_command = Stage.LAST_CHANCE, None

    def _end(self, now: float, trial: _Trial, called_off: bool) -> None:
        self._trial, self.held_command, self._called_off = None, None, called_off
        self._deaf_until = now + 2 * self._unit(trial.half_period)
        self._watch_afresh(1.0)

    def _unit(self, half_period: float) -> float:
        """The seconds in which a trial's times are counted."""
        return max(half_period, _SHORTEST_HALF * self._period, self._delay)

    def _watch_afresh(self, thresholds: float) -> None:
        self._share = Swings(thresholds * _SHARE_SWING, self._period, self._longest)
        self._voltage = Swings(thresholds * _VOLTAGE_SWING, self._period, self._longest)
