"""How few volts drive a converter's rated current, and so how fast a dead grid may be ramped.

Every node works out the same from the files, and so does the design for its warnings.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..microgrid.grid import Grid
from .design_file import Design

RAMP_SPAN = 0.1  # of the rated voltage, in one `soft_start`
RAMP_MARGIN = 0.35  # of a rating: what a ramp may drive beyond what the designed load takes
_RAMP_LEAD = 0.42  # of `over_current`: what a converter takes that falls one tick behind a ramp
_SET_LEAD = 0.4  # of a rating


class Stiffness(NamedTuple):
    """Volts for each rated current of one generator."""

    droop: float
    """By which its bus falls at a fixed command."""
    reach: float
    """By which it must lead the other converters. Infinite if it is alone, or nothing is known."""


class RampRates(NamedTuple):
    """Volts per second. The first two are for a dead grid."""

    alone: float
    """Beside a node that doesn't ramp, or ramps only at this rate."""
    together: float
    running: float
    """For a set voltage: a node that stalls is missed before the others have left it far behind."""


def stiffness(
    grid: Grid, design: Design | None, gain_in_node: bool = False
) -> dict[str, Stiffness]:
    """For each generator, counting the converters on its own bus and one line away.

    A local gain counts where the converter runs it, and with `gain_in_node` also in the node.
    """
    inner, bus_of = {}, grid.bus_index()
    on_bus: dict[int, list[str]] = {}
    for each in grid.generators:
        counts = gain_in_node or grid.control.local_loop == "converter"
        gain = design.local_gain(each.name) if design and counts else (0.0, 0.0)
        inner[each.name] = max(grid.converter_of(each).resistance - gain[1], 0) / (1 - gain[0])
        on_bus.setdefault(bus_of[each.name], []).append(each.name)
    through_lines: dict[int, list[float]] = {}
    for line in grid.lines:
        for near, far in (line.between, line.between[::-1]):
            # A bus without a converter is taken as stiff, which errs towards caution.
            behind = _parallel([inner[name] for name in on_bus.get(bus_of[far], ())] or [0.0])
            through_lines.setdefault(bus_of[near], []).append(line.resistance + behind)
    found = {}
    for each in grid.generators:
        bus, amps = bus_of[each.name], each.rated_current
        paths = [inner[name] for name in on_bus[bus] if name != each.name]
        paths += through_lines.get(bus, [])
        ohms = inner[each.name] + _parallel(paths) if paths else 0.0
        found[each.name] = Stiffness(amps * inner[each.name], amps * ohms or math.inf)
    return found


def ramp_rates(grid: Grid, stiff: dict[str, Stiffness], lags: Sequence[float]) -> RampRates:
    """How fast a dead grid may be ramped, given each converter's response time in seconds.

    Converters are up to a tick apart, and further by their lags. On a ramp that is a difference
    in voltage, which drives a current between them. A lag may be less than declared: half is
    allowed for. Supplies need no such care, as they limit their current and can't sink any.
    """
    whole = grid.rating.voltage / grid.soft_start
    delay = max(max(lags) - min(lags), max(lags) / 2)
    period, gaps, reaches = grid.control.period, [math.inf], [math.inf]
    for each in grid.generators:
        if grid.converter_of(each).can_sink:
            reaches.append(stiff[each.name].reach)
            ohms = stiff[each.name].reach / each.rated_current
            gaps.append(_RAMP_LEAD * grid.limits_of(each).over_current * ohms)
    together = min(whole, min(gaps) / (period + delay))
    running = _SET_LEAD * min(reaches) / (grid.max_age + period)
    return RampRates(min(RAMP_SPAN * whole, together), together, running)


def design_ramp_rates(design: Design) -> RampRates:
    """The same for a design, with the response times that it was verified for."""
    lags = [design.timing_of(name).response_time for name in design.grid.names]
    return ramp_rates(design.grid, stiffness(design.grid, design), lags)


def ohms_from(grid: Grid, name: str, others: Iterable[str]) -> dict[str, float]:
    """The resistance of the best path of lines to each of these generators; infinite if none."""
    bus_of, lines = grid.bus_index(), {}
    for line in grid.lines:
        for near, far in (line.between, line.between[::-1]):
            lines.setdefault(bus_of[near], []).append((line.resistance, bus_of[far]))
    wanted = {other: bus_of[other] for other in others}
    missing, best, front = set(wanted.values()), {}, [(0.0, bus_of[name])]
    while front and missing:
        ohms, bus = heapq.heappop(front)
        if bus not in best:
            best[bus] = ohms
            missing.discard(bus)
            for more, far in lines.get(bus, ()):
                heapq.heappush(front, (ohms + more, far))
    return {other: best.get(bus, math.inf) for other, bus in wanted.items()}


def _parallel(resistances: Sequence[float]) -> float:
    return 1 / sum(1 / each for each in resistances) if all(resistances) else 0.0
