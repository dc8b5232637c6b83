"""Tells when the sharing does not do its work. Pure."""

APART = 0.03  # of the rated current
_SETTLING_TIMES = 10
_LEAST_PATIENCE = 10.0  # seconds


class SharingWatch:
    """Tells when a node's share stays on one side of its neighbours' for far too long.

    Under a load that keeps changing, the law keeps the mean difference at zero, so it changes side.
    """

    def __init__(self, settling_time: float) -> None:
        self.apart = False
        self.patience = max(_SETTLING_TIMES * settling_time, _LEAST_PATIENCE)
        """Seconds, at the designed gains."""
        self._side, self._since = 0, 0.0

    def observe(self, now: float, difference: float, gain: float) -> None:
        """`difference` is in rated currents; `gain` is the part of the designed gains in use."""
        band = APART / 2 if self.apart else APART
        side = (difference > band) - (difference < -band)
        if side != self._side or not side:
            self._side, self._since, self.apart = side, now, False
        elif gain * (now - self._since) > self.patience:
            self.apart = True
