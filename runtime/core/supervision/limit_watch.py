"""Tells when a running generator rests at or beyond a limit of voltage, current or charge. Pure."""

from ....configs.designs.design_file import Design
from ....configs.designs.set_points import SetPoints, voltage_limit
from ....configs.hardware.signals import Reading
from ..dispatch.references import Dispatch

KEYS = "voltage limit", "above rating", "battery"

_LEAST_PATIENCE = 1.5  # seconds
_SETTLING_TIMES = 2
_FORGETTING = 3  # a tick without the cause takes this many ticks off its time
_ABOVE_RATING = 1.01
_BEYOND_LIMIT = 0.002  # of the rated voltage
_NEAR_LIMIT = 0.9
_SHARE_GIVEN_UP = 0.01
_WRONG_WAY = 0.05  # of the rated current


class LimitWatch:
    """Keeps the entries `KEYS` of a node's alarms up to date. A load step is over too soon."""

    def __init__(self, design: Design, name: str, alarms: dict[str, str]) -> None:
        grid, generator = design.grid, design.grid.generator(name)
        self._rated_voltage, self._rated_current = grid.rating.voltage, generator.rated_current
        self._reaches = voltage_limit(grid.rating, False), voltage_limit(grid.rating, True)
        self._can_sink = generator.supply is None
        settling = (design.verification and design.verification.settling_time) or 0.0
        self._patience = max(_SETTLING_TIMES * settling, _LEAST_PATIENCE) / grid.control.period
        self._ticks: dict[str, float] = {}
        self._alarms = alarms

    def observe(self, reading: Reading, dispatch: Dispatch) -> None:
        """Take in a tick."""
        causes = (
            self._voltage(reading, dispatch),
            self._current(reading),
            self._battery(reading, dispatch),
        )
        if not self._ticks and not any(causes):
            return
        for key, text in zip(KEYS, causes, strict=True):
            ticks = min(self._ticks.pop(key, 0) + (1 if text else -_FORGETTING), self._patience)
            if ticks <= 0:
                self._alarms.pop(key, None)
                continue
            self._ticks[key] = ticks
            if ticks >= self._patience:
                self._alarms[key] = text

    def _voltage(self, reading: Reading, dispatch: Dispatch) -> str:
        outside, limit = reading.voltage - self._rated_voltage, dispatch.limit
        reach = self._reaches[dispatch.outage]
        beyond = abs(outside) > reach + _BEYOND_LIMIT * self._rated_voltage
        holding = limit and limit.side and abs(limit.share_offset) > _SHARE_GIVEN_UP
        biased = limit and limit.bias * outside > 0 and abs(outside) > _NEAR_LIMIT * reach
        if not (beyond or holding or biased):
            return ""
        volts = self._rated_voltage + (reach if outside > 0 else -reach)
        if (
            outside > 0
            and not self._can_sink
            and reading.current < _WRONG_WAY * self._rated_current
        ):
            cause = (
                "It cannot sink current, and more is fed in, as by PV, than the loads near it "
                "take: curtail that, or add a load or a battery"
            )
        elif dispatch.outage:
            cause = "A generator is out: bring it back, or move load or PV"
        elif dispatch.set_points != SetPoints():
            cause = (
                "Set the mean voltage and the weights nearer to the design's, or move load or PV"
            )
        elif outside < 0:
            cause = "Its loads take more than its lines can bring: lighten them, or add a line"
        else:
            cause = "More is fed in near it, as by PV, than its lines can carry away: curtail that"
        if beyond:
            return f"its bus is beyond the voltage limit of {volts:.4g} V. {cause}"
        what = "sharing and the mean voltage give" if biased else "sharing gives"
        return f"{what} way to keep its bus at the voltage limit of {volts:.4g} V. {cause}"

    def _current(self, reading: Reading) -> str:
        if abs(reading.current) <= _ABOVE_RATING * self._rated_current:
            return ""
        remedy = "Shed load" if reading.current > 0 else "Curtail what is fed in"
        return (
            f"overloaded: its current is above its rating of {self._rated_current:g} A. {remedy}, "
            "or bring back the generators that are off, held or have low weights"
        )

    def _battery(self, reading: Reading, dispatch: Dispatch) -> str:
        counter = dispatch.counter
        if counter is None:
            return ""
        if counter.charge is None:
            return "its battery's charge register gives no value, so the charge is not balanced"
        draining = counter.limit == "min_charge"
        wrong_way = reading.current * (1 if draining else -1) > _WRONG_WAY * self._rated_current
        if not (counter.overrun and wrong_way):
            return ""
        verb, remedy = ("gives", "Shed load") if draining else ("takes", "Curtail what is fed in")
        return (
            f"its battery is at its {counter.limit} and still {verb} current, since no other "
            f"generator does. {remedy}, or it trips"
        )
