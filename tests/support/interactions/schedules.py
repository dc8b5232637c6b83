"""Makes a schedule from its number: a site, and the parts that features and faults add."""

import functools
import math
from random import Random
from typing import NamedTuple

from gridloop.testbed.joining import before_joining

from .sites import SITES
from .tables import FAULTS, FEATURES, Draw, Part

OUTLASTING = 600
"""Periods that outlast every time-out. The longest, 20 patiences, is 500 periods."""
_LENGTHS = (OUTLASTING,), (5, 30, 100), (math.inf,)
"""A pair's fault takes one of each in turn, in periods. In a triple, chance chooses."""
_SAME_TARGET = 0.75


class Schedule(NamedTuple):
    site: str
    parts: dict[str, Part]
    """By the names in the tables, features first."""

    @property
    def faults(self):
        return [name for name in self.parts if name in FAULTS]

    def without(self, *names):
        return self._replace(parts={n: part for n, part in self.parts.items() if n not in names})

    @property
    def events(self):
        """In the order of time. Those at infinity, the ends of lasting faults, are among them."""
        events = [each for part in self.parts.values() for each in part.events]
        return sorted(events, key=lambda each: each["at"])


def _fitting(table, site):
    traits = set(SITES[site].traits.split())
    return [name for name, (needs, _) in table.items() if traits.issuperset(needs.split())]


@functools.cache
def pairs():
    """Every feature with every fault on every site that fits both, in a fixed random order."""
    found = [
        (site, feature, fault)
        for site in SITES
        for feature in _fitting(FEATURES, site)
        for fault in _fitting(FAULTS, site)
    ]
    return sorted(found, key=lambda names: Random(str(names)).random())


def schedule(number):
    """Two in three numbers go round and round the pairs. The third adds one more part to a pair."""
    group, place = divmod(number, 3)
    is_triple = place == 2
    lap, index = divmod(group if is_triple else 2 * group + place, len(pairs()))
    site, *names = pairs()[-1 - index if is_triple else index]
    # Seeded by names, so that a new table entry changes other schedules' numbers but not events.
    random = Random(f"{site} {names} {lap} {is_triple}")
    if is_triple:
        table = FEATURES if random.random() < 0.3 else FAULTS
        more = [name for name in _fitting(table, site) if name not in names]
        more = more or [name for name in _fitting(FAULTS, site) if name not in names]
        names.insert(1 if more[0] in FEATURES else 2, random.choice(more))
    return Schedule(site, _draw_parts(SITES[site], names, random, None if is_triple else lap))


def _draw_parts(site, names, random, lap):
    grid, parts = before_joining(site.grid, site.joining), {}
    period = grid.control.period
    packs = [each.name for each in grid.generators if each.battery]
    target = random.choice(packs or grid.names)
    for name in names:
        dg = target if random.random() < _SAME_TARGET else random.choice(grid.names)
        length = random.choice(random.choice(_LENGTHS) if lap is None else _LENGTHS[lap % 3])
        if name in FAULTS:
            # It covers the feature's moment, falls in what the feature sets going, or follows.
            at = random.choice([-(min(length, 100) // 2), random.randint(1, 20), 200])
        else:
            at = random.choice([-200, 10, 200]) if parts else 0
        _, make = (FEATURES | FAULTS)[name]
        parts[name] = make(Draw(grid, random, dg, at * period, length * period))
    # The scenario's time starts shortly before the first event.
    first = min((each["at"] for part in parts.values() for each in part.events), default=0.0)
    for part in parts.values():
        for each in part.events:
            each["at"] = round(each["at"] - first + 5 * period, 6)
    return parts
