"""Finds the mistakes that show only when the generators' readings are seen together."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import combinations
from statistics import fmean

from ...configs.hardware.signals import Reading
from ...configs.microgrid.devices import collide, connections
from ...configs.microgrid.grid import Grid
from .dc_network import DcNetwork, buses_by_name, generators_by_bus
from .hints import NEAR, SCALE_FACTORS

_METER_ERROR = 0.005  # of the rated voltage: by this much two sound meters may differ
_SAME_BUS = 0.03  # of the rated voltage: readings further apart are not of one bus


def check_bench(grid: Grid, readings: Mapping[str, Reading]) -> list[str]:
    """A sentence for each likely mistake in the wiring, the buses or the scale of a current."""
    devices = {name: connections(grid, name)[0] for name in readings}
    problems = [
        f"{one} and {other} both command {devices[one]}. Unless each node has its own such "
        "device on its own machine, give each its own "
        + ("port or channel." if devices[one].profile.scpi else "unit.")
        for one, other in combinations(devices, 2)
        if collide(devices[one], devices[other])
    ]
    # An output that is off may be cut off from its bus, and then reads nothing of it.
    live = {name: reading for name, reading in readings.items() if reading.enabled is not False}
    unread = [name for name in grid.names if name not in readings]
    return problems + (list(_check_buses(grid, live)) or list(_check_scales(grid, live, unread)))


def _check_buses(grid: Grid, live: Mapping[str, Reading]) -> Iterator[str]:
    rated = grid.rating.voltage
    for bus, names in generators_by_bus(grid, live).items():
        ordered = sorted((live[name].voltage, name) for name in names)
        on = [each for each in ordered if live[each[1]].enabled or each[0] > NEAR * rated]
        if on and on[-1][0] - on[0][0] > _SAME_BUS * rated:
            (low, lowest), (high, highest) = on[0], on[-1]
            yield (
                f"{highest} reads {high:.4g} V and {lowest} {low:.4g} V, but the grid file has "
                f"both on the bus {bus}. Check their leads and the scales of their voltages. If "
                f"the leads have resistance, take the key 'bus' from each, and join it to {bus} "
                "with a [[line]]."
            )


def _check_scales(grid: Grid, live: Mapping[str, Reading], unread: list[str]) -> Iterator[str]:
    """Compare each bus's current with what the file's loads and lines draw at these voltages."""
    rated, members = grid.rating.voltage, generators_by_bus(grid, live)
    if not members:
        return
    unknown = generators_by_bus(grid, unread).keys()
    offsets = {bus: fmean(live[n].voltage for n in names) - rated for bus, names in members.items()}
    network = DcNetwork(grid, {*members, *unknown})
    filed, dark = (network.solve(offsets, _fed_in(grid, sun)).currents for sun in (1.0, 0.0))
    for bus, names in members.items():
        row, given = network.conductances[bus], sum(live[name].current for name in names)
        if not unknown.isdisjoint(row) or abs(offsets[bus]) >= NEAR * rated:
            continue
        if abs(filed[bus]) < 0.1 * sum(grid.generator(name).rated_current for name in names):
            continue
        # PV may give anything up to its filed power, and a short line magnifies a meter's error.
        doubt = _METER_ERROR * rated * abs(row[bus])
        if filed[bus] - doubt <= given <= dark[bus] + doubt:
            continue
        for factor in SCALE_FACTORS:
            if abs(given * factor / filed[bus] - 1) < NEAR:
                one = len(names) == 1
                subject = f"{names[0]}: current reads" if one else f"{bus}: the currents add up to"
                yield (
                    f"{subject} {given:.4g} A, but the grid file's loads and lines draw "
                    f"{filed[bus]:.4g} A at these voltages. Likely {'its' if one else 'their'} "
                    f"scale is {factor:g} times the profile's, as on a sibling model."
                )


def _fed_in(grid: Grid, sun: float) -> dict[str, float]:
    """Each bus's amperes of PV less load at the rated voltage, with this part of the PV's power."""
    fed, bus_of, rated = defaultdict[str, float](float), buses_by_name(grid), grid.rating.voltage
    for part in (*grid.generators, *grid.buses):
        drawn = rated / (part.load.resistance or math.inf) + part.load.current
        fed[bus_of[part.name]] += (sun * part.pv.power - part.load.power) / rated - drawn
    return fed
