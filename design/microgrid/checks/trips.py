"""Whether the readings of a linear run would trip a node, by the timers of its protection."""

import numpy as np

from ....configs.designs.design_file import Design
from ...norm import Array
from ..model.weighted_shares import rest_currents

_LEAK = 0.1  # of a tick: what a good reading takes off a fault's time
_SEVERE = 2.0  # times the current limit: such a current waits only for `trip_delay`


class TripTimers:
    """Every node's timers for voltage, overload and severe over-current, in each case."""

    def __init__(self, design: Design, lost: int | None = None) -> None:
        """The node `lost` has no timers."""
        grid, rows = design.grid, []
        for generator, current in zip(grid.generators, rest_currents(design), strict=True):
            limits, converter = grid.limits_of(generator), grid.converter_of(generator)
            own_limit = converter.current_limit or np.inf
            voltage = design.equilibrium.voltage[generator.name]
            row = [
                (limits.under_voltage - voltage, limits.over_voltage - voltage, limits.trip_delay)
            ]
            for factor, delay in (1, limits.overload_time), (_SEVERE, limits.trip_delay):
                most = factor * limits.over_current
                lowest = -most - current if converter.can_sink else -np.inf
                row.append((lowest, most - current if most < own_limit else np.inf, delay))
            rows += row
        self._lowest, self._highest, delay = np.array(rows).T[:, :, None]
        if lost is not None:
            self._lowest[3 * lost : 3 * lost + 3] = -np.inf
            self._highest[3 * lost : 3 * lost + 3] = np.inf
        self._ticks = 1 + delay / grid.control.period - 1e-6
        self._rows = (2 * np.arange(len(grid.generators))[:, None] + [0, 1, 1]).ravel()
        self._names = grid.names
        self._totals: Array | None = None
        self.tripped: str | None = None
        """The first node to trip."""

    def clear(self) -> None:
        """Begin on other cases. `tripped` stays."""
        self._totals = None

    def note_rest(self, moved: Array) -> None:
        """Take in by how much each current has moved for good."""
        beyond = (moved < self._lowest[1::3, 0]) | (moved > self._highest[1::3, 0])
        if beyond.any() and not self.tripped:
            self.tripped = self._names[beyond.argmax()]

    def note(self, readings: Array) -> None:
        """Count a tick of V1, I1, V2, … as deviations, with a column for each case."""
        values = readings[self._rows]
        faults = (values < self._lowest) | (values > self._highest)
        if self.tripped or not (self._totals is not None or faults.any()):
            return
        totals = 0.0 if self._totals is None else self._totals
        self._totals = np.maximum(totals + np.where(faults, 1.0, -_LEAK), 0.0)
        if len(over := np.flatnonzero((self._totals >= self._ticks).any(axis=1))):
            self.tripped = self._names[over[0] // 3]
