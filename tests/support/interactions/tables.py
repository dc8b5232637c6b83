"""The campaign's features and faults. One entry in a table crosses it with all of the other.

An entry is the traits that a site needs for it, and a function from a `Draw` to a `Part`. Times
are in seconds, and each feature acts at 0. An event at infinity never happens.
"""

import math
import runpy
from pathlib import Path
from random import Random
from typing import NamedTuple

from gridloop.configs import Grid

_EXAMPLE = Path(__file__).parents[3] / "examples/integral_sharing.py"
IntegralSharing = runpy.run_path(str(_EXAMPLE))["IntegralSharing"]


class Draw(NamedTuple):
    """What chance has chosen for one feature or fault."""

    grid: Grid
    """Without a generator that has yet to join."""
    random: Random
    dg: str
    """The generator that it is aimed at. The parts of a schedule mostly agree on one."""
    at: float
    length: float
    """Infinite for a fault that lasts."""

    @property
    def end(self):
        return self.at + self.length

    @property
    def others(self):
        return [name for name in self.grid.names if name != self.dg]

    @property
    def amps(self):
        return self.grid.generator(self.dg).rated_current

    def periods(self, count):
        return count * self.grid.control.period

    def volts(self, fraction):
        return fraction * self.grid.rating.voltage

    def pick(self, *choices):
        return self.random.choice(choices)


class Part(NamedTuple):
    """What one feature or fault adds to a schedule."""

    events: list[dict]
    plant: dict | None = None
    """Keys of the scenario's `[plant]` table."""
    law: type | None = None
    starts: bool = False
    """It starts converters on a dead bus, for which holding still is no fair baseline."""
    patience: int = 1500
    """The periods that the grid gets to come to rest."""


def event(at, kind, **keys):
    return {"at": at, "kind": kind, **keys}


def order(at, action, *names):
    return [event(at, "order", dg=name, action=action) for name in names]


def once(d, kind, **keys):
    return Part([event(d.at, kind, **keys)])


def spell(d, kind, **keys):
    return once(d, kind, duration=d.length, **keys)


def off_and_on(names, off, on):
    return [*order(off, "stop", *names), *order(on, "arm", *names)]


def cut_off(d, names, opens, closes):
    """The lines between these generators and the others open, and close again."""
    lines = [each.between for each in d.grid.lines if len({*each.between} & {*names}) == 1]
    kinds = (opens, "open_line"), (closes, "close_line")
    return [event(at, kind, between=list(ends)) for at, kind in kinds for ends in lines]


def cold_start(d):
    return Part(off_and_on(d.grid.names, d.at - d.periods(15), d.at), starts=True)


def dead_island(d):
    """Two neighbours are cut off and stopped, and then armed, while the others run."""
    pair = next(each.between for each in d.grid.lines if d.dg in each.between)
    lines = cut_off(d, pair, d.at - d.periods(25), math.inf)
    return Part(lines + off_and_on(pair, d.at - d.periods(15), d.at), starts=True)


def low_weight(d):
    largest = max(d.grid.generators, key=lambda each: each.rated_current)
    return once(d, "set", dg=largest.name, weight=0.2)


def back_off(d):
    """The meters are slower than declared, so the nodes have lowered their gains by now."""
    steps = (d.at - d.periods(600), 0.2 * d.amps), (d.at - d.periods(300), -0.2 * d.amps)
    events = [event(at, "load", dg=d.dg, add_current=amps) for at, amps in steps]
    return Part(events, plant={"sensor": {"refresh": d.periods(20)}}, patience=3000)


def pack_alone(d):
    return Part(off_and_on(["gen"], d.at, d.at + d.periods(600)))


def pv(d, at, ratings):
    """PV at the generator's bus, of so many times its rated power."""
    return event(at, "pv", bus=d.dg, power=d.volts(ratings * d.amps))


def surplus(d):
    """PV at the smallest generator, of about three times its rating. It stays."""
    d = d._replace(dg=min(d.grid.generators, key=lambda each: each.rated_current).name)
    ratings = min(3.21, 0.9 * sum(each.rated_current for each in d.grid.generators) / d.amps)
    return Part([pv(d, d.at, ratings), pv(d, math.inf, 0.0)])


def load_pulse(d):
    amps = d.pick(0.4, 0.8, -0.8) * d.amps
    steps = (d.at, amps), (d.end, -amps)
    return Part([event(at, "load", dg=d.dg, add_current=step) for at, step in steps])


def restarts(d):
    """Too short for the converter's watchdog to act."""
    times = [d.at + d.periods(70 * k) for k in range(9)]
    return Part([event(at, "node_crash", dg=d.dg, restart_after=0.3) for at in times])


def armed_late(d):
    """Stopped at the feature's very moment, which takes back an order to arm."""
    return Part(off_and_on([d.dg], 0.0, d.pick(1.0, d.periods(30))))


def outage_in_partition(d):
    """A node is cut off, and after the feature the others forget what they knew of that."""
    cut = event(-d.periods(75), "partition", groups=[[d.dg]], duration=d.periods(700))
    return Part([cut, event(d.periods(d.pick(30, 100)), "broker_outage", duration=2.0)])


def unequal_voltmeters(d):
    offsets = {name: d.volts(0.003 if name == d.dg else -0.003) for name in d.grid.names}
    tables = [{"name": name, "sensor": {"voltage_offset": v}} for name, v in offsets.items()]
    return Part([], plant={"dg": tables})


def one_link(d):
    return spell(d, "message_loss", probability=1.0, sender=d.dg, receiver=d.pick(*d.others))


def late_messages(d):
    return spell(d, "message_delay", delay=d.pick(0.5, 0.81, 2.0) * d.grid.max_age)


FEATURES = {
    "load-step": ("plain", lambda d: once(d, "load", dg=d.dg, add_current=0.3 * d.amps)),
    "pv": ("plain sinks", lambda d: Part([pv(d, d.at, 1.2)])),
    "higher-voltage": ("plain", lambda d: once(d, "set", voltage=d.volts(1.043))),
    "lower-voltage": ("plain", lambda d: once(d, "set", voltage=d.volts(0.958))),
    "low-weight": ("plain", low_weight),
    "high-weight": ("plain", lambda d: once(d, "set", dg=d.dg, weight=3.0)),
    "cold-start": ("plain", cold_start),
    "dead-island": ("plain lines", dead_island),
    "back-off": ("soft", back_off),
    "own-law": ("soft", lambda d: Part([], law=IntegralSharing)),
    "pack-empties": ("low", lambda d: once(d, "load", bus="main", add_current=1.0)),
    "pack-alone": ("pack", pack_alone),
    "pack-fills": ("full", lambda d: once(d, "pv", bus="main", power=550.0)),
    "join": ("growing", lambda d: once(d, "join", dg="c")),
}

FAULTS = {
    "message-loss": ("", lambda d: spell(d, "message_loss", probability=d.pick(0.5, 0.5, 0.9))),
    "one-link": ("", one_link),
    "late-messages": ("", late_messages),
    "partition": ("", lambda d: spell(d, "partition", groups=[[d.dg]])),
    "outage": ("", lambda d: spell(d, "broker_outage")),
    "outage-in-partition": ("", outage_in_partition),
    "crash": ("", lambda d: once(d, "node_crash", dg=d.dg, restart_after=d.length)),
    "restarts": ("", restarts),
    "stop": ("", lambda d: Part(off_and_on([d.dg], d.at, d.end))),
    "armed-late": ("", armed_late),
    "unplug": ("", lambda d: Part([event(d.at, "unplug", dg=d.dg), event(d.end, "plug", dg=d.dg)])),
    "island": ("lines", lambda d: Part(cut_off(d, [d.dg], d.at, d.end))),
    "load-pulse": ("", load_pulse),
    "surplus": ("sinks", surplus),
    "voltmeters": ("", unequal_voltmeters),
}
