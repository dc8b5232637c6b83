"""Plays a schedule on a `Testbed`, or one of the baselines that the judge compares it with."""

import math
from typing import NamedTuple

from gridloop.configs import Design, GridloopError
from gridloop.runtime import ControlLaw, DesignedLaw
from gridloop.testbed import Record, Testbed

from .schedules import OUTLASTING
from .sites import SITES, design_of

WATCHDOG = 1.0
"""The seconds after which a simulated converter without a node switches off."""
_FOR_EVER = 1e6
_LOOK = 100  # periods between two looks at whether the grid has come to rest


class Outcome(NamedTuple):
    """The plant's true state over a run, and what the nodes say at its end."""

    design: Design
    record: Record
    trips: list
    states: dict[str, str]
    alarms: dict[str, tuple[str, ...]]
    """Those that each node still has."""
    raised: list
    """Every alarm of the run."""
    restores: bool = True
    """Whether the law is meant to restore the mean voltage."""


def end_of(event):
    return event["at"] + event.get("duration", event.get("restart_after", 0.0))


def lasts(events):
    """Whether some fault never ends."""
    return any(end_of(each) == math.inf for each in events)


def held_still(events, since):
    """The same events, with no command changing from the time `since` on.

    No message arrives, no set-point changes, and a converter that has gone off stays off.
    """
    kept = [{"at": since, "kind": "message_loss", "probability": 1.0, "duration": math.inf}]
    for each in events:
        if end_of(each) < since:
            kept.append(each)
        elif each["kind"] == "node_crash":
            if each["restart_after"] >= WATCHDOG:
                kept.append(each | {"restart_after": math.inf})
        elif each["kind"] not in ("set", "plug", "join") and each.get("action") != "arm":
            kept.append(each)
    return kept


def play(schedule, events, until, folder=None, frozen_from=None):
    """Run to the time `until`; or, if that is a function of the `Outcome`, until it holds.

    From the time `frozen_from`, the converters take no new command.
    """
    site, parts = SITES[schedule.site], schedule.parts.values()
    law = next((part.law for part in parts if part.law), DesignedLaw)
    restores = law.restore_to is not ControlLaw.restore_to
    plant = {key: value for part in parts for key, value in (part.plant or {}).items()}
    options = {"plant": plant, "law": law, "joining": site.joining, "folder": folder}
    with Testbed(site.grid, design_of(site), **options) as bed:

        def outcome():
            states = {n: node.state for n, node in bed.nodes.items() if node.ticks}
            alarms = bed.active_alarms, bed.alarms
            return Outcome(bed.design, bed.record, bed.trips, states, *alarms, restores)

        for each in events:
            if each["at"] < math.inf and (restores or "voltage" not in each):
                bed.inject(**_finite(each, bed.design))
        if frozen_from is not None:
            _run(bed, frozen_from)
            for device in bed._rig.backend.devices.values():
                converter = device._converter
                converter.set_command = converter.set_local_loop = lambda _: None
        if not callable(until):
            _run(bed, until)
            return outcome()
        period = bed.grid.control.period
        _run(bed, _all_over(events, period))
        _arm_the_forgotten(bed, events)
        for _ in range(max((part.patience for part in parts), default=0) // _LOOK):
            _run(bed, bed.time + _LOOK * period)
            if until(outcome()):
                break
        return outcome()


def _finite(event, design):
    """The event as a scenario can hold it, with a weight that the design allows."""
    event = dict(event)
    if event.get("restart_after") == math.inf:
        del event["restart_after"]
    if event.get("duration") == math.inf:
        event["duration"] = _FOR_EVER
    if "weight" in event:
        allowed = design.weight_range
        event["weight"] = min(max(event["weight"], allowed.lowest), allowed.highest)
    return event


def _run(bed, until):
    try:
        bed.run_until(until)
    except GridloopError as error:
        # `apply` rightly refuses while a node is away, and the grid goes on without the newcomer.
        if "cannot join" not in str(error):
            raise
        _run(bed, until)


def _all_over(events, period):
    """When the last event has ended, and each lasting fault has outlasted the time-outs."""
    times = [t for each in events for t in (each["at"], end_of(each)) if t < math.inf]
    return max(times, default=0.0) + period * (OUTLASTING if lasts(events) else 5)


def _arm_the_forgotten(bed, events):
    """An operator repeats an order to arm that a crashed node has missed."""
    for name, node in bed.nodes.items():
        own = [each for each in events if each.get("dg") == name and each["kind"] != "load"]
        if node.state in ("stopped", "standby") and not lasts(own):
            bed.inject("order", dg=name, action="arm")
