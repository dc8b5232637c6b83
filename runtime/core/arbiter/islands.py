"""Keeps sharing from winding up against a neighbour that the lines no longer reach. Pure.

Across an open line, shares stay apart however far the commands part, and that gap becomes a surge
when the line closes. So the difference of shares that the law sees fades out as the gap nears a
bound. That is what a closing line makes no harm of and, as far as the currents at both ends answer,
up to what the grid file's lines allow at rated current. A link that rests there crosses to an
island.

The gap is between the two voltages at no load, which only commands move. It counts from where it
was when the shares were last equal, so unequal voltmeters and the loads of the day take none of it.
"""

import math
from collections.abc import Mapping

from ....configs.designs.stiffness import Stiffness
from ..plan import Plan

EQUAL = 0.001  # shares that differ by less need no gap
_APART = 0.02  # nor is it an island if they differ by less than this
_SURGE, _LEAST_SURGE = 1.05, 0.3  # ratings that a closing line may cause, and may always add
_PROBE, _PROBE_AFTER = 0.15, 0.3  # ratings more, after so many waits at the bound
_CREDIT = 5.0  # ratings of surge that each rating of answer shows there would not be
_LEAST_ANSWER = 0.03  # of a rating
_STILL = 0.02  # likewise
_AT_REST, _FREE = 0.2, 0.5  # of the difference, as the law sees it
_ISLAND_AFTER = 2  # waits
_METERS = 0.006  # of the rated voltage: how far two voltmeters may differ

Loadings = tuple[float, float]
"""This node's current and the neighbour's, in their ratings."""


def turn_of(period: float) -> float:
    """The seconds between two looks at a link: a tenth, but from one to five ticks."""
    return max(period, min(0.1, 5 * period))


class LinkGap:
    """`difference` is the neighbour's share less this node's, and `gap` the opposite in volts."""

    def __init__(self, plan: Plan, other: str, ohms: float, stiff: Mapping[str, Stiffness]) -> None:
        grid, ends = plan.grid, (plan.name, other)
        self._droops, (own, theirs) = zip(*(stiff[name] for name in ends), strict=True)
        self.reach = min(own, theirs)
        self._volts_per_share = 1 / (1 / own + 1 / theirs) if self.reach < math.inf else 1.0
        ratings = [plan.ratings[name] for name in ends]
        self._allowed = ohms * max(ratings) + sum(self._droops) or math.inf
        # A change of current at one end spreads over the whole grid, at worst.
        self._least_part = min(ratings) / sum(plan.ratings.values()) / 2
        self._meters = _METERS * grid.rating.voltage
        self._turn = turn_of(grid.control.period)
        equilibrium = plan.design and plan.design.equilibrium
        share = equilibrium.share if equilibrium else 0.0
        volts = equilibrium.voltage[plan.name] - equilibrium.voltage[other] if equilibrium else 0.0
        self._designed = self._when_equal = self.gap(volts, (share, share))
        spare = max(_SURGE - abs(share), _LEAST_SURGE)
        self._harmless = min(spare * theirs, _SURGE * own), min(spare * own, _SURGE * theirs)
        self._when_met = self._gap = self._difference = self._excused = self._most_apart = 0.0
        self._before, self._resting_since = (0.0, 0.0), math.inf
        self._ends, self._probe = (-math.inf, math.inf), 0.0
        self.is_known = self.is_island = False

    def gap(self, volts: float, loadings: Loadings) -> float:
        """The gap, where this node's bus is so many volts above the neighbour's."""
        return volts + self._droops[0] * loadings[0] - self._droops[1] * loadings[1]

    def trusted(self, gap: float, difference: float) -> float:
        """The difference that the law may act on. It is never larger."""
        # By the smoothed gap too, or a voltmeter's noise would ratchet it open.
        if difference > 0:
            room = self._ends[1] - max(gap, self._gap)
        else:
            room = min(gap, self._gap) - self._ends[0]
        size, most = abs(difference), room / self._volts_per_share
        if most >= size:
            return difference
        # Other links, or a limit, can open the gap too. Only then is it pulled back.
        least = -size / 2 if self._probe else 0.0
        return math.copysign(1.0, difference) * max(most, least)

    def rests(self, gap: float, difference: float) -> bool:
        """Whether the shares have long been equal at this gap, so that a look finds nothing."""
        settled = self.is_known and abs(self._difference) + abs(difference) < EQUAL
        moved = abs(gap - self._when_equal) + abs(gap - self._when_met)
        return settled and moved < _STILL * self.reach

    def look(
        self, now: float, wait: float, gap: float, difference: float, loadings: Loadings
    ) -> None:
        """Take in a turn. `wait` is the seconds in which shares settle."""
        if not self.is_known:
            doubt = self._allowed + self._meters
            lowest, highest = self._designed - doubt, self._designed + doubt
            self._when_met = min(max(gap, lowest), highest)  # it may already be wound up
            self._gap, self._difference, self._before = gap, difference, loadings
            self.is_known, self._excused = True, 0.0
        part = min(4 * self._turn / wait, 1.0)
        self._gap += part * (gap - self._gap)
        self._difference += part * (difference - self._difference)
        size = abs(self._difference)
        self._note_currents(loadings, together=max(size, self._most_apart) < _APART)
        if size < EQUAL:
            self._centre_on_gap(part / 2)
        self._most_apart = max(self._most_apart, size)
        # While other nodes move too, a line can look open. So one more step is tried from rest.
        if now - self._resting_since >= _PROBE_AFTER * wait:
            self._probe = _PROBE * self.reach
        down = min(self._harmless[0] + self._probe + max(-self._excused, 0.0), self._allowed)
        up = min(self._harmless[1] + self._probe + max(self._excused, 0.0), self._allowed)
        # The way back to the designed gap is always open, as far as the voltmeters can tell it.
        lowest = min(self._when_equal, self._when_met, self._designed + self._meters)
        highest = max(self._when_equal, self._when_met, self._designed - self._meters)
        self._ends = lowest - down, highest + up
        seen = self.trusted(self._gap, self._difference)
        left = seen / self._difference if size > _APART else 1.0
        stalled = left < (_FREE if self.is_island else _AT_REST)
        self._resting_since = min(self._resting_since, now) if stalled else math.inf
        self.is_island = now - self._resting_since >= _ISLAND_AFTER * wait

    def _note_currents(self, loadings: Loadings, together: bool) -> None:
        """See whether both currents have moved: together, or each the way that sharing asks."""
        own, theirs = loadings[0] - self._before[0], loadings[1] - self._before[1]
        less, more = sorted((abs(own), abs(theirs)))
        if more < _LEAST_ANSWER:
            return
        self._before, self._most_apart = loadings, 0.0
        if together and less > more / 4:
            self._centre_on_gap(1.0)
        elif less > self._least_part * more and own * self._difference > 0 > own * theirs:
            # Only the gap that is there now is excused, so that nothing is saved up for later.
            lowest, highest = sorted((self._when_equal, self._when_met))
            used = self._gap - min(max(self._gap, lowest), highest)
            credit = _CREDIT * self.reach * more
            self._excused = min(max(used, self._excused - credit), self._excused + credit)
            self._probe = 0.0

    def _centre_on_gap(self, part: float) -> None:
        self._when_equal += part * (self._gap - self._when_equal)
        self._when_met += part * (self._gap - self._when_met)
        self._excused, self._probe = (1 - part) * self._excused, 0.0
