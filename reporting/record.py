"""The plant's true state over a run, as arrays, and the figures that runs are judged by."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..configs.designs.design_file import Design
from ..configs.experiments.metrics import share_spread, voltage_deviation
from ..configs.microgrid.grid import Grid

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
    weight: Array | float = 1.0
    """Each generator's weight, its battery's included."""
    excused: NDArray[np.bool_] | bool = False
    """Where a generator rightly carries less: at its rating, or as a battery that is leaving."""
    set_voltage: float | None = None
    """The mean voltage that was last set, if any was."""
    off: NDArray[np.bool_] | bool = False
    """Where a recorded node had its converter off, whatever its meter's offset shows."""

    @classmethod
    def from_table(cls, grid: Grid, table: Array) -> "Record":
        """From rows laid out like those of `plant.csv`."""
        end = 1 + 3 * len(grid.generators)
        signals, others = (table[:, first:end:3] for first in (1, 2, 3)), iter(table.T[end:])
        bus_voltage = {bus.name: next(others) for bus in grid.buses}
        charge = {dg.name: next(others) for dg in grid.generators if dg.battery}
        return cls(grid, table[:, 0], *signals, bus_voltage=bus_voltage, charge=charge)

    def select(self, rows: NDArray[np.bool_]) -> "Record":
        """The record with only those rows."""

        def cut(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: column[rows] for name, column in value.items()}
            return value[rows] if isinstance(value, np.ndarray) else value

        return Record(**{name: cut(value) for name, value in vars(self).items()})

    @property
    def share(self) -> Array:
        """Each current as a fraction of its generator's rating times its weight."""
        rated = [generator.rated_current for generator in self.grid.generators]
        return self.current / rated / self.weight

    @property
    def live(self) -> NDArray[np.bool_]:
        """Where a converter is on. A bench supply idles at no current above its set-point."""
        supplies = [not self.grid.converter_of(each).can_sink for each in self.grid.generators]
        on = (self.current != 0) | (self.command <= self.voltage) & supplies
        return on & np.logical_not(self.off)

    @property
    def finally_live(self) -> NDArray[np.bool_]:
        """The generators that count in the last mean voltage: the live ones, or else all."""
        return self.live[-1] | ~self.live[-1].any()

    @property
    def sharing_error(self) -> Array:
        """The spread of the live converters' shares, in percentage points. Infinite with none."""
        share, live = self.share, self.live
        # A supply can't take part in sharing a surplus.
        left_out = (share == 0) & (share < 0).any(axis=1, keepdims=True)
        counted = live & ~(left_out | self.excused)
        spread = share_spread(np.where(counted, share, np.nan).T, np.fmax, np.fmin)
        spread[~counted.any(axis=1)] = 0.0
        spread[~live.any(axis=1)] = np.inf
        spread[(live & np.isnan(share)).any(axis=1)] = np.nan  # a gap in a recording
        return spread

    def settling_time(self, after: float = 0.0, band: float = 1.0) -> float:
        """Seconds from `after` until the sharing error stays within `band` points, or infinity."""
        outside = np.flatnonzero(~(self.sharing_error <= band))
        if outside.size == 0:
            return 0.0
        if outside[-1] == self.time.size - 1:
            return float("inf")
        return max(float(self.time[outside[-1] + 1]) - after, 0.0)


def final_mean_deviation(record: Record, design: Design) -> float:
    """By which fraction the live generators' last mean voltage is above the set or designed one."""
    counted = record.finally_live
    designed = np.array([design.equilibrium.voltage[name] for name in record.grid.names])
    wanted = record.set_voltage or float(designed[counted].mean())
    return float(voltage_deviation(record.voltage[-1, counted].mean(), wanted))


def live_voltages(record: Record, grace: float = 0.0) -> Array:
    """Every voltage that the voltage band applies to, from time 0 on, in one flat array.

    A generator's bus counts while its converter is live, and a [[bus]] while any converter is. One
    that comes back on finds its bus wherever the lines left it, and counts from `grace` seconds
    later.
    """
    time = record.time[:, None]
    last_off = np.maximum.accumulate(np.where(record.live, -np.inf, time))
    counted = (time >= 0) & (time > last_off + grace)
    supplied = counted.any(axis=1)
    buses = [voltage[supplied] for voltage in record.bus_voltage.values()]
    return np.concatenate([record.voltage[counted], *buses])


def largest_deviation(voltages: Array, grid: Grid) -> float:
    """From the rated voltage, as a fraction of it. Infinite if there are no voltages."""
    deviations = np.abs(voltage_deviation(voltages, grid.rating.voltage))
    return float(deviations.max()) if deviations.size else float("inf")
