"""Whole grids in virtual time: a cold start, and supplies that are slower than declared."""

import re
from typing import NamedTuple

from gridloop.configs.shipped import shipped
from gridloop.testbed import Testbed
from support.designs import design_from


def quick_supplies(max_age=0.2):
    """The shipped bench at a period of 0.1 s, on a profile that declares no delay."""
    text = shipped("grids")["bench-supplies"].read_text()
    text = re.sub(r"(?m)^(device|max_age|soft_start|tolerance) = .*\n", "", text)
    text = re.sub(r"(?m)^period = .*", f"period = 0.1\nmax_age = {max_age}", text)
    return text.replace('"bench-supplies"', '"quick-supplies"')


def cold_start(design, **options):
    """The seconds from arming all nodes of a dead grid until all run."""
    names, period = design.grid.names, design.grid.control.period
    with Testbed(design.grid, design, **options) as bed:
        for name in names:
            bed.inject("order", dg=name, action="stop")
            bed.inject("order", at=5.0, dg=name, action="arm")
        assert bed.run(5.0).voltage[-1].max() < 0.01 * design.grid.rating.voltage
        while any(node.state != "running" for node in bed.nodes.values()):
            assert (bed.trips, bed.time < 100) == ([], True)
            bed.run(period)
        return bed.time - 5.0


class Outcome(NamedTuple):
    calm_after: float
    """Seconds from the load step until the shares stay within 3 points."""
    late_spread: float
    """The largest from 40 s on, in points."""
    alarms: list
    trips: list


def run_undeclared(refresh, lag, seed, max_age=0.2, **options):
    """60 s after a load step of 30% of a rating. Readings have steps of 10 mV and 10 mA."""
    design = design_from(quick_supplies(max_age))
    sensor = {"refresh": refresh, "voltage_step": 0.01, "current_step": 0.01}
    plant = {"sensor": sensor, "response_time": lag}
    with Testbed(design.grid, design, plant=plant, seed=seed, **options) as bed:
        bed.inject("load", dg="psu1", add_current=1.5)
        record = bed.run(60.0)
        late_spread = record.sharing_error[record.time >= 40].max()
        return Outcome(record.settling_time(band=3), late_spread, bed.alarms, bed.trips)
