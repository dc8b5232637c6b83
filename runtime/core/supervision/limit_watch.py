"""Tells when a running generator rests at or beyond a limit of voltage, current or charge. Pure."""

from ....configs.designs.design_file import Design
from ....configs.designs.set_points import voltage_limit
from ....configs.hardware.signals import Reading
from ....protocol.alarms import Alarm, AtVoltageLimit, BatteryAtLimit, Overloaded
from ..values import Override, Standing

_LEAST_PATIENCE = 1.5  # seconds
_SETTLING_TIMES = 2
_FORGETTING = 3  # a tick without the cause takes this many ticks off its time
_ABOVE_RATING = 1.01
_BEYOND_LIMIT = 0.002  # of the rated voltage
_NEAR_LIMIT = 0.9
_SHARE_GIVEN_UP = 0.01
_URGENT_OVERRUN = 0.25  # of what trips the node
_WRONG_WAY = 0.05  # of the rated current


class LimitWatch:
    """A cause must last to become an alarm, so a load step is over too soon."""

    def __init__(self, design: Design, name: str) -> None:
        grid, generator = design.grid, design.grid.generator(name)
        self._rated_voltage, self._rated_current = grid.rating.voltage, generator.rated_current
        self._reaches = voltage_limit(grid.rating, False), voltage_limit(grid.rating, True)
        self._can_sink = grid.converter_of(generator).can_sink
        settling = (design.verification and design.verification.settling_time) or 0.0
        self._patience = max(_SETTLING_TIMES * settling, _LEAST_PATIENCE) / grid.control.period
        self._ticks: dict[str, float] = {}
        self.alarms: dict[str, Alarm] = {}

    def observe(
        self, ticks: int, reading: Reading, outage: bool, override: Override, standing: Standing
    ) -> None:
        """Take in a tick, which stands for so many."""
        found = (
            self._voltage(reading, outage, override, standing),
            self._current(reading),
            self._battery(reading, standing),
        )
        if not self._ticks and not any(found):
            return
        causes = {alarm.code: alarm for alarm in found if alarm}
        if standing.overrun >= _URGENT_OVERRUN and BatteryAtLimit.code in causes:
            self._ticks[BatteryAtLimit.code] = self._patience
        for code in self._ticks | causes:
            change = ticks if code in causes else -_FORGETTING * ticks
            self._ticks[code] = total = min(self._ticks.get(code, 0) + change, self._patience)
            if total <= 0:
                del self._ticks[code]
                self.alarms.pop(code, None)
            elif total >= self._patience:
                self.alarms[code] = causes[code]

    def _voltage(
        self, reading: Reading, outage: bool, override: Override, standing: Standing
    ) -> Alarm | None:
        outside, reach = reading.voltage - self._rated_voltage, self._reaches[outage]
        if abs(outside) > reach + _BEYOND_LIMIT * self._rated_voltage:
            gives_way = "limit"
        elif override.bias * outside > 0 and abs(outside) > _NEAR_LIMIT * reach:
            gives_way = "mean voltage"
        elif override.share_given_up > _SHARE_GIVEN_UP:
            gives_way = "sharing"
        else:
            return None
        idle = not self._can_sink and reading.current < _WRONG_WAY * self._rated_current
        if outside > 0 and idle:
            cause = "cannot sink"
        elif outage:
            cause = "outage"
        elif not standing.as_designed:
            cause = "set-points"
        else:
            cause = "load" if outside < 0 else "infeed"
        volts = self._rated_voltage + (reach if outside > 0 else -reach)
        return AtVoltageLimit(volts, gives_way, cause)

    def _current(self, reading: Reading) -> Alarm | None:
        if abs(reading.current) <= _ABOVE_RATING * self._rated_current:
            return None
        return Overloaded(self._rated_current, reading.current > 0)

    def _battery(self, reading: Reading, standing: Standing) -> Alarm | None:
        if standing.charge_unknown:
            return BatteryAtLimit(None)
        outward = reading.current if standing.limit == "min_charge" else -reading.current
        wrong_way = standing.overrun and outward > _WRONG_WAY * self._rated_current
        return BatteryAtLimit(standing.limit) if wrong_way else None
