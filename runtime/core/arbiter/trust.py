"""What the law sees of its neighbours: nothing that would wind it up, or kick it. Pure."""

import math

from ....configs.designs.stiffness import ohms_from
from ....protocol.alarms import Island
from ....protocol.messages import Output, with_vector
from ..plan import Plan
from ..values import View
from .islands import EQUAL, LinkGap, Loadings, turn_of

_LEAST_WAIT = 10  # turns for the shares to settle
_JUMP = 0.4  # of the volts that drive a rated current
_RELEASE = 0.5  # likewise, in each wait
_LONGEST_RELEASE = 20  # waits, as a time constant


class _Link:
    def __init__(self, gap: LinkGap) -> None:
        self.gap, self.jump = gap, _JUMP * gap.reach
        self.role: int | None = None  # the neighbour's, unless it shares
        self.lead = 0.0  # of its θ over this node's, when it was last heard
        self.withheld = 0.0  # the part of that which the law does not see yet


class Trust:
    """Serves one plan, and outlasts a node's stops and starts.

    It fades out the share of a neighbour on an island; see `islands.py`. And it lets the θ of one
    that is heard again through slowly. Parts of a grid that did not hear each other have drifted
    apart in θ, and every volt of that moves a trim by a volt.
    """

    def __init__(self, plan: Plan, is_designed_law: bool) -> None:
        """Only the designed law is known to have θ, and to run the local gain."""
        self.alarm: Island | None = None
        self._plan, self._has_theta, self._links = plan, is_designed_law, dict[str, _Link]()
        self._turn = turn_of(plan.grid.control.period)
        self._interval = self._turn - plan.grid.control.period / 2
        self._rated_current = plan.ratings[plan.name]
        in_node = is_designed_law and plan.grid.control.local_loop == "node"
        self._stiffness = plan.stiffness_at_rest if in_node else plan.stiffness
        figures = plan.design and plan.design.verification
        self._wait = max((figures and figures.settling_time) or 0.0, _LEAST_WAIT * self._turn)
        self._due, self._known = -math.inf, plan.links
        self._is_free = False  # whether all passed as it was, so that it may until the next look
        self._heard: dict[str, Output] = {}
        self._meet(list(plan.links))

    def outputs(self, now: float, own: Output, view: View, gain: float) -> dict[str, Output]:
        """What a law with this part of its gains sees. `own` is as the neighbours get it."""
        heard_before, outputs = self._heard, view.outputs
        self._heard = outputs
        if now >= self._due or view.links is not self._known:
            self._look(now, own, view, self._wait / gain)
        elif self._is_free and not view.roles and len(heard_before) == len(view.links):
            return outputs
        for name, other in view.outputs.items():
            link, share, lead = self._links[name], other.share, other.consensus - own.consensus
            is_news = name not in heard_before or name in view.roles
            if is_news and abs(lead - link.lead) > link.jump:
                link.withheld += lead - link.lead
            link.lead, difference = lead, share - own.share
            if not -EQUAL < difference < EQUAL and link.gap.is_known:
                voltage = view.voltage_at(name)
                if voltage and link.role == view.roles.get(name):
                    gap = link.gap.gap(own.voltage - voltage, self._loadings(own, view, name))
                    trusted = link.gap.trusted(gap, difference)
                    share = share if trusted == difference else own.share + trusted
            if link.withheld or share != other.share:
                seen = other._replace(share=share, consensus=other.consensus - link.withheld)
                outputs = outputs | {name: with_vector(seen, other.vector)}
        self._is_free = outputs is view.outputs
        return outputs

    def note_aligned(self, consensus: float, view: View) -> None:
        """The law has set its θ to this, to suit the neighbours in view."""
        for name in view.outputs.keys() & self._links.keys():
            link = self._links[name]
            link.lead, link.withheld = view.outputs[name].consensus - consensus, 0.0

    def restart(self) -> None:
        """The node has started anew, so what it knew of its links is gone."""
        for link in self._links.values():
            link.gap.is_known, link.lead, link.withheld = False, 0.0, 0.0

    def _look(self, now: float, own: Output, view: View, wait: float) -> None:
        if view.links is not self._known:
            self._known = view.links
            self._meet([name for name in view.links if name not in self._links])
        self._due, islands = now + self._interval, []
        for name in view.links:
            link, role, other = self._links[name], view.roles.get(name), view.outputs.get(name)
            if role != link.role and (other or role is not None):
                link.gap.is_known, link.role = False, role
            if other and (size := abs(link.withheld)):
                step = max(_RELEASE * link.gap.reach, size / _LONGEST_RELEASE) * self._turn / wait
                link.withheld = math.copysign(max(size - step, 0.0), link.withheld)
            if other and (voltage := view.voltage_at(name)):
                loadings, difference = self._loadings(own, view, name), other.share - own.share
                gap = link.gap.gap(own.voltage - voltage, loadings)
                if not link.gap.rests(gap, difference):
                    link.gap.look(now, wait, gap, difference, loadings)
            if link.gap.is_island:
                islands.append(name)
        self.alarm = Island(tuple(islands)) if islands else None

    def _loadings(self, own: Output, view: View, name: str) -> Loadings:
        return own.current / self._rated_current, view.loading_at(name, self._plan.ratings)

    def _meet(self, names: list[str]) -> None:
        for name, ohms in (
            ohms_from(self._plan.grid, self._plan.name, names).items() if names else ()
        ):
            self._links[name] = link = _Link(LinkGap(self._plan, name, ohms, self._stiffness))
            link.jump = link.jump if self._has_theta else math.inf
