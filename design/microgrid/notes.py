"""What a design tells its user about the bench's devices and sources."""

import math
from collections.abc import Iterator, Sequence

from ...configs.designs.design_file import Design
from ...configs.designs.notes import WARNING
from ...configs.designs.stiffness import RAMP_MARGIN, design_ramp_rates, stiffness
from ...configs.microgrid.devices import connections, device_timing
from ...configs.microgrid.tick_budget import period_warnings
from ..norm import Array
from .model.grid_model import GridModel

_MAX_NAMES = 6
_STIFF_LEAD, _HARMLESS = 0.5, 1.25  # ratings: for one tick of the ramp, and in all
_STALL = 1.0  # seconds for which a converter stays on without its node


def device_notes(model: GridModel) -> Iterator[str]:
    """A period that the devices can't hold, PV that nothing can sink, and assumed times."""
    grid = model.grid
    yield from (WARNING + text for text in period_warnings(grid))
    if model.circuit.pv_power.any() and not model.circuit.can_sink.any():
        yield (
            "No generator can sink current. If PV ever feeds in more than the loads take, the "
            "voltage rises until the nodes trip. Keep a load connected, or add a battery."
        )
    timing = model.timing or {}
    if slower := [name for name, each in timing.items() if each != device_timing(grid, name)]:
        refresh = max(timing[name].refresh for name in slower)
        response_time = max(timing[name].response_time for name in slower)
        yield (
            f"The records show that the devices of {_listed(slower)} are slower than declared, "
            f"so the design is for what they show: refresh up to {refresh:g} s, response_time up "
            f"to {response_time:g} s. Put those in the grid file."
        )
    if assumed := [name for name in timing if _has_assumed_time(model, name)]:
        yield (
            f"The refresh or response_time of {_listed(assumed)} is a cautious default, not the "
            "device's own, so sharing may be slower than it need be. Measure both with "
            "`gridloop probe GRID --step VOLTS --save FILE`."
        )


def reach_notes(model: GridModel, current_gain: Array) -> Iterator[str]:
    """Converters whose command limits keep them from sinking their rated current.

    A local gain in the converter acts as a series resistance, which the command must overcome.
    """
    grid, circuit = model.grid, model.circuit
    has_surplus = circuit.pv_power.any() or any(each.battery for each in grid.generators)
    if grid.control.local_loop != "converter" or not has_surplus:
        return
    needed = {}
    for k, each in enumerate(grid.generators):
        if (converter := grid.converter_of(each)).can_sink and converter.circuit:
            ohms = converter.resistance - current_gain[k]
            swing = (1 + model.equilibrium.share) * each.rated_current
            volts = model.equilibrium.command[each.name] - ohms * swing
            if volts < grid.limits_of(each).command_min:
                needed[each.name] = volts
    if needed:
        yield (
            f"In a surplus, {_listed(list(needed))} would stop at limits.command_min before "
            f"sinking the rated current. Lower it to {math.floor(min(needed.values()))} V, or set "
            'control.local_loop = "node".'
        )


def start_notes(design: Design) -> Iterator[str]:
    """Converters that a cold start overloads if their node dies in it, which no node can prevent.

    The others stop ramping once their own current rises, but what they give by then all flows into
    the converter that stands still, until its watchdog switches it off.
    """
    grid, stiff = design.grid, stiffness(design.grid, design)
    step = design_ramp_rates(design).together * grid.control.period
    total = sum(each.rated_current for each in grid.generators)
    exposed = {}
    for each in grid.generators:
        lead, others = step / stiff[each.name].reach, total / each.rated_current - 1
        is_exposed = lead > _STIFF_LEAD and lead + RAMP_MARGIN * others > _HARMLESS
        if is_exposed and grid.converter_of(each).can_sink:
            exposed[each.name] = stiff[each.name].reach
    if exposed:
        seconds = math.ceil(_STALL * grid.rating.voltage / min(exposed.values()))
        yield (
            f"{WARNING}The lines are so stiff that {_listed(list(exposed))} can be overloaded if a "
            "node dies, or a line closes, during a start from a dead bus. Give each converter a "
            f"current limit of its own, or set control.soft_start to {seconds} s or more."
        )


def _has_assumed_time(model: GridModel, name: str) -> bool:
    device, meter = connections(model.grid, name)
    return any(
        key in at.profile.assumed and getattr(at.endpoint, key) is None
        for at, key in ((meter or device, "refresh"), (device, "response_time"))
    )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_NAMES} more" if len(names) > _MAX_NAMES else ""
    return ", ".join(names[:_MAX_NAMES]) + more
