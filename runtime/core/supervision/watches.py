"""What a running node notices short of a trip, and the words that it has for it. Pure."""

from collections.abc import Mapping

from ....configs.hardware.signals import Reading
from ..dispatch.references import Dispatch
from ..laws.base import ControlLaw, Output
from ..plan import Plan
from ..safety.guards import APART, FrozenWatch, SharingWatch
from . import limit_watch
from .oscillation import OscillationWatch, Stage

_FINDINGS = "oscillation", "frozen", "shares apart"
KEYS = *_FINDINGS, *limit_watch.KEYS

_REMEDY = (
    "Measure the devices with `gridloop probe GRID --step VOLTS --save FILE`, or declare their "
    "refresh and response_time, then design again"
)
_FROZEN = (
    "frozen reading: no change in {} while the command moved, so the command is held. Check the "
    "meter, the lines, and that the converter is under remote control"
)
_UNPREDICTED = 20  # the design's delays that stand in for a settling time that it doesn't state


class Watches:
    """One run's watches for oscillation, a frozen reading, shares that stay apart, and limits."""

    def __init__(
        self, plan: Plan, law: ControlLaw, dispatch: Dispatch, alarms: dict[str, str]
    ) -> None:
        """Keeps the entries `KEYS` of `alarms` up to date."""
        grid, design = plan.grid, plan.design
        rated, period = grid.rating.voltage, grid.control.period
        rated_current = grid.generator(plan.name).rated_current
        verified = design.timing.values() if design and design.timing else ()
        slowest = max((each.refresh + each.response_time for each in verified), default=0.0)
        delay = grid.max_age + period + slowest
        settling = design and design.verification and design.verification.settling_time
        can_lower = type(law).scale_sharing is not ControlLaw.scale_sharing
        self.oscillation = OscillationWatch(rated, period, delay, can_lower)
        self._frozen = FrozenWatch(rated, rated_current, period, plan.timing)
        self._sharing = SharingWatch(settling or _UNPREDICTED * delay)
        self.weights, self._alarms = plan.link_weights, alarms
        self._limits = design and limit_watch.LimitWatch(design, plan.name, alarms)
        self._dispatch = dispatch
        self._findings = Stage.CALM, 1.0, "", False
        self.hold_reason = ""
        """Why the node must hold, if it must."""
        self.trip_reason = ""
        for key in KEYS:
            alarms.pop(key, None)

    @property
    def held_command(self) -> float | None:
        """The volts to command in place of the law's, if any."""
        held = self.oscillation.held_command
        return self._frozen.held_command if self._frozen.frozen or held is None else held

    def observe(
        self,
        now: float,
        reading: Reading,
        own: Output,
        neighbours: Mapping[str, Output],
        command: float,
        at_limit: bool,
    ) -> None:
        """Take in a tick. `neighbours` is empty while the node doesn't share with them."""
        frozen, oscillation, sharing = self._frozen, self.oscillation, self._sharing
        difference = total = 0.0
        for name, other in neighbours.items():
            difference += self.weights[name] * (own.share - other.share)
            total += self.weights[name]
        difference = total and difference / total
        frozen.observe(now, reading, command, at_limit, abs(difference) > APART)
        if self._limits:
            oscillation.observe(now, own, command, frozen.slow_meter)
            self._limits.observe(reading, self._dispatch)
        sharing.observe(now, difference, oscillation.gain)
        findings = oscillation.stage, oscillation.gain, frozen.frozen, sharing.apart
        if findings != self._findings:
            self._findings = findings
            self._put_into_words()
        if (counter := self._dispatch.counter) and counter.overrun >= 1:
            self.trip_reason = f"battery: current kept flowing past its {counter.limit}"

    def _put_into_words(self) -> None:
        stage, gain, frozen, apart = self._findings
        cycle = f"oscillating with a period of {2 * self.oscillation.half_period:.2g} s"
        action = {
            Stage.BACKED_OFF: f"so its sharing gains are lowered to {100 * gain:.2g}%",
            Stage.HOLDING: "and lower gains are no help, so the command is held",
            Stage.LAST_CHANCE: "and it trips if that comes back after the hold",
            Stage.FAILED: "and neither lower gains nor a hold ended it",
        }.get(stage)
        cause = "The devices are probably slower than declared, or the lines stiffer"
        texts = (
            action and f"{cycle}, {action}. {cause}. {_REMEDY}",
            frozen and _FROZEN.format(frozen),
            apart
            and f"shares apart for over {self._sharing.patience / gain:.0f} s, many times the "
            "predicted settling time. Check that each converter follows its command, and the "
            "grid file's lines and voltage_band",
        )
        for key, text in zip(_FINDINGS, texts, strict=True):
            if text:
                self._alarms[key] = text
            else:
                self._alarms.pop(key, None)
        holding = "oscillating" if stage is Stage.HOLDING else ""
        self.hold_reason = "frozen reading" if frozen else holding
        self.trip_reason = f"{cycle}, {action}" if stage is Stage.FAILED else ""
