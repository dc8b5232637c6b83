"""A battery's state of charge: from its register where one gives it, and counted otherwise."""

import math
from typing import Literal

from ....configs.hardware.signals import Reading
from ....configs.microgrid.components import Battery

_MOST_BEYOND = 0.02  # of the capacity: what may still flow the wrong way at a limit
_AFTER_A_TRIP = 0.9 * _MOST_BEYOND  # leaves enough for a start that ends in charging


class ChargeCounter:
    """Coulomb counting in the converter's output current. Pure: it is told the time."""

    def __init__(
        self, battery: Battery, charge: float | None, longest_gap: float, beyond: float = 0.0
    ) -> None:
        """Readings more than `longest_gap` seconds apart count for only that long."""
        self.battery = battery
        self.charge = battery.charge if charge is None else charge
        """As a fraction of the capacity; None until the register has given one."""
        self.counted = False
        """Whether the charge was last counted, not read."""
        self._longest_gap, self._time = longest_gap, math.inf
        self.beyond = beyond
        """The part of the capacity that has flowed the wrong way at a limit."""

    @property
    def overrun(self) -> float:
        """What has flowed the wrong way at a limit, as a fraction of what trips the node."""
        return self.beyond / _MOST_BEYOND

    @property
    def limit(self) -> Literal["min_charge", "max_charge"]:
        """The limit that the charge is nearer to."""
        middle = (self.battery.min_charge + self.battery.max_charge) / 2
        return "min_charge" if (self.charge or 0.0) < middle else "max_charge"

    def observe(self, now: float, reading: Reading, energised: bool) -> None:
        """Take in a plausible reading."""
        seconds, self._time = max(0.0, min(now - self._time, self._longest_gap)), now
        # A meter's offset must not drain the count of a converter that is off.
        amps = 0.0 if reading.enabled is False else reading.current
        drawn = amps * seconds / (3600 * self.battery.capacity)
        self.counted = reading.charge is None
        if reading.charge is not None:
            self.charge = reading.charge
        elif self.charge is not None:
            self.charge = max(0.0, min(self.charge - drawn, 1.0))
        if self.charge is None or not energised:
            self.beyond = min(self.beyond, _AFTER_A_TRIP)
        elif self.charge <= self.battery.min_charge:
            self.beyond = max(self.beyond + drawn, 0.0)
        elif self.charge >= self.battery.max_charge:
            self.beyond = max(self.beyond - drawn, 0.0)
        else:
            self.beyond = 0.0
