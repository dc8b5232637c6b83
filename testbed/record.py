"""The plant's true state over a run, as arrays, and the figures that runs are judged by."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..configs.grid import Grid

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Record:
    """One row per instant and one column per generator, in the order of the grid file."""

    grid: Grid
    time: Array
    voltage: Array
    current: Array
    command: Array
    bus_voltage: dict[str, Array] = field(default_factory=dict)
    """By the name of each [[bus]]."""
    charge: dict[str, Array] = field(default_factory=dict)
    """By the name of each generator with a battery, as a fraction of its capacity."""

    @classmethod
    def from_table(cls, grid: Grid, table: Array) -> "Record":
        """From rows laid out like those of `plant.csv`."""
        end = 1 + 3 * len(grid.generators)
        signals, others = (table[:, first:end:3] for first in (1, 2, 3)), iter(table.T[end:])
        bus_voltage = {bus.name: next(others) for bus in grid.buses}
        charge = {dg.name: next(others) for dg in grid.generators if dg.battery}
        return cls(grid, table[:, 0], *signals, bus_voltage=bus_voltage, charge=charge)

    @property
    def share(self) -> Array:
        return self.current / [generator.rated_current for generator in self.grid.generators]

    @property
    def live(self) -> NDArray[np.bool_]:
        """Where a converter is on. A bench supply idles at no current above its set-point."""
        supplies = [generator.supply is not None for generator in self.grid.generators]
        return (self.current != 0) | (self.command <= self.voltage) & supplies

    @property
    def sharing_error(self) -> Array:
        """The spread of the live converters' shares, in percentage points. Infinite with none."""
        share, live = self.share, self.live
        highest = share.max(axis=1, where=live, initial=-np.inf)
        return 100 * np.abs(highest - share.min(axis=1, where=live, initial=np.inf))

    def settling_time(self, after: float = 0.0, band: float = 1.0) -> float:
        """Seconds from `after` until the sharing error stays within `band` points, or infinity."""
        outside = np.flatnonzero(~(self.sharing_error <= band))
        if outside.size == 0:
            return 0.0
        if outside[-1] == self.time.size - 1:
            return float("inf")
        return max(float(self.time[outside[-1] + 1]) - after, 0.0)
