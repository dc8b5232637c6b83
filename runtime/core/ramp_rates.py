"""How fast a dead grid may be ramped up. Every node works out the same from the files."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...configs.designs.design_file import Design
from ...configs.microgrid.grid import Grid

RAMP_SPAN = 0.1  # of the rated voltage, in one `soft_start`
_CIRCULATING = 0.6  # of `over_current`: what a ramp may drive between converters


class RampRates(NamedTuple):
    """Volts per second on a dead grid."""

    alone: float
    together: float
    """Once every node is known to ramp."""


def ramp_rates(grid: Grid, design: Design | None, lags: Sequence[float]) -> RampRates:
    """How fast a dead grid may be ramped, given each converter's response time in seconds.

    Converters are up to a tick apart, and further by their lags. On a ramp that is a difference
    in voltage, which drives a current between them. A lag may be less than declared: half is
    allowed for. Supplies need no such care, as they limit their current and can't sink any.
    """
    whole = grid.rating.voltage / grid.soft_start
    delay = max(max(lags) - min(lags), max(lags) / 2)
    safe = _widest_gap(grid, design) / (grid.control.period + delay)
    alone = min(RAMP_SPAN * whole, safe) if delay else RAMP_SPAN * whole
    return RampRates(alone, max(alone, min(whole, safe)))


def _widest_gap(grid: Grid, design: Design | None) -> float:
    """The volts by which any one converter may lead the rest, counting its neighbours only."""
    inner: dict[str, float] = {}
    for each in grid.generators:
        in_converter = grid.control.local_loop == "converter"
        current_gain = design.local_gain(each.name)[1] if design and in_converter else 0.0
        inner[each.name] = max((each.circuit.resistance if each.circuit else 0.0) - current_gain, 0)
    bus_of = grid.bus_index()
    on_bus: dict[int, list[str]] = {}
    for name in grid.names:
        on_bus.setdefault(bus_of[name], []).append(name)
    through_lines: dict[int, list[float]] = {}
    for line in grid.lines:
        for near, far in (line.between, line.between[::-1]):
            # A bus without a converter is taken as stiff, which errs towards a slow ramp.
            behind = _parallel([inner[name] for name in on_bus.get(bus_of[far], ())] or [0.0])
            through_lines.setdefault(bus_of[near], []).append(line.resistance + behind)
    gaps = [math.inf]
    for each in grid.generators:
        bus = bus_of[each.name]
        paths = [inner[name] for name in on_bus[bus] if name != each.name]
        paths += through_lines.get(bus, [])
        if paths and not each.supply:
            ohms = inner[each.name] + _parallel(paths)
            gaps.append(_CIRCULATING * grid.limits_of(each).over_current * ohms)
    return min(gap for gap in gaps if gap > 0)  # 0 only where no resistance is known


def _parallel(resistances: Sequence[float]) -> float:
    return 1 / sum(1 / each for each in resistances) if all(resistances) else 0.0
