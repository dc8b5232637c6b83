"""A node's view of the grid: who is heard, who is lost, and the links round them. Pure."""

import math
from collections.abc import Collection, Mapping

from ....configs.microgrid.devices import has_watchdog
from ....protocol.alarms import Alarm, Unguarded, Unheard
from ....protocol.messages import Cues, Outage, OutageKind, Output
from ..plan import Plan
from ..safety.states import ENERGISED, SHARING, State
from ..values import NO_LOSSES, Knowledge, Losses, View, loss_patience
from .neighbours import Neighbours, usable_age
from .outages import SOME_OUTAGE, TOO_MANY, gather
from .relinking import Relinker

_START_PATIENCES = 10  # for a neighbour that was never heard: its process may still be loading
_ALARM_PATIENCES = 2
_INCOMPLETE = 10  # times max_age without a designed neighbour, before that counts as an outage


class Membership:
    """Serves one plan. Unless it `heals`, it keeps its links, and reports only unnamed outages."""

    def __init__(self, plan: Plan, session: int, heals: bool) -> None:
        self._grid = grid = plan.grid
        self._name, self._designed, self._links = plan.name, plan.links, plan.links
        self.neighbours = Neighbours(
            plan.links, plan.fingerprint, session, usable_age(grid), grid.rating.voltage
        )
        self.bypassed: tuple[str, ...] = ()
        """The nodes that this one links round."""
        self.alarms: tuple[Alarm, ...] = ()
        self._unguarded: Unguarded | None = None
        self._sharing_since = math.inf
        self._patience = loss_patience(grid)
        self._relinker = Relinker(plan.design, plan.name) if plan.design and heals else None
        # Links round a loss make no path longer, but a report outlives its cause by its hops.
        count = len(grid.generators)
        self._hops = min(2 * (plan.diameter or count) + 2, count)
        self._complete_at: float | None = None
        self._awaits_until: float | None = None
        self._settled_at = self._linked_at = self._known_at = -math.inf
        self._quiet: Collection[str] = ()
        self._named: list[Outage] = []
        self._losses = NO_LOSSES

    def view(self, now: float, state: State) -> View:
        """The grid as a node in this state sees it now."""
        outputs, cues, roles = self.neighbours.fresh(now)
        complete = self._is_complete(outputs)
        if not complete and self._relink(now, state, outputs):
            outputs, cues, roles = self.neighbours.fresh(now)
        if complete and not cues and self._losses is NO_LOSSES and state in ENERGISED:
            self._complete_at = now
        else:
            self._losses = self._count_losses(now, state, outputs, cues)
            self.alarms = tuple(filter(None, (self._unguarded, self._unheard(now, state))))
        return View(outputs, self._links, cues, self._losses, roles)

    @property
    def lost(self) -> tuple[str, ...]:
        """The nodes that are reported as silent, anywhere in the grid."""
        return tuple(sorted(self._losses.silent | self._losses.shut_down))

    def ages(self, now: float) -> dict[str, float | None]:
        """The message age on each designed link, and on each link round a loss that has one."""
        return {
            name: age
            for name, age in self.neighbours.ages(now).items()
            if name in self._designed or (name in self._links and age is not None)
        }

    def _is_complete(self, outputs: Mapping[str, Output]) -> bool:
        return not self.bypassed and len(outputs) == len(self._designed)

    def _relink(self, now: float, state: State, usable: Collection[str]) -> bool:
        """Link round silent nodes, and take back those that returned. True if the links changed."""
        relinker = self._relinker
        if relinker is None:
            return False
        self._quiet = self._silent_nodes(now, state)
        if self._losses.knowledge is Knowledge.ALONE and self._hears_a_bypassed_node():
            # It was the connection that failed, so the others get their time to come back too.
            self.neighbours.wait_afresh()
            self._quiet, usable = (), relinker.bypassed
        if not relinker.update(self._quiet, usable):
            return False
        self.bypassed, self._links = relinker.bypassed, relinker.links
        self.neighbours.watch([*relinker.links, *relinker.bypassed])
        return True

    def _silent_nodes(self, now: float, state: State) -> list[str]:
        """Those to link round. One that was never heard is given longer, unless it is reported."""
        silent = self.neighbours.silent(now, self._patience)
        if self._awaits_until is None or state in (State.STANDBY, State.READ_ONLY):
            self._awaits_until = now + _START_PATIENCES * self._patience
        if now >= self._awaits_until:
            return silent
        awaited = [name for name in self._designed if not self.neighbours.was_heard(name)]
        reported = [name for name in awaited if name in (*self.bypassed, *self.lost)]
        return [name for name in silent if name not in awaited] + reported

    def _hears_a_bypassed_node(self) -> bool:
        return any(name not in self._quiet for name in self.bypassed)

    def _count_losses(
        self, now: float, state: State, outputs: Mapping[str, Output], cues: Mapping[str, Cues]
    ) -> Losses:
        known = self._own_outages(now, state, outputs)
        if heard := [report for each in cues.values() for report in each.outages]:
            known = gather(known, heard, len(self._grid.generators))
        if self._relinker is None:
            # As an older node, which shows its neighbours that it doesn't count the losses.
            return Losses(((SOME_OUTAGE, max(known.values())),)) if known else NO_LOSSES
        silent, shut_down = self._losses.silent, self._losses.shut_down
        if (named := sorted(each for each in known if each.kind)) != self._named:
            self._named, self._settled_at = named, now + self._patience
            shut_down = self._names(OutageKind.SHUT_DOWN)
            silent = self._names(OutageKind.SILENT) - shut_down
        self._watch_unguarded(now, silent)
        knowledge = self._knowledge(now, outputs, cues)
        losses = Losses(tuple(known.items()), silent, shut_down, knowledge)
        return NO_LOSSES if losses == NO_LOSSES else losses

    def _own_outages(
        self, now: float, state: State, outputs: Mapping[str, Output]
    ) -> dict[Outage, int]:
        if self._is_complete(outputs) or self._complete_at is None:
            self._complete_at = now
        own = {}
        if now - self._complete_at > _INCOMPLETE * self._grid.max_age or state not in ENERGISED:
            own[SOME_OUTAGE] = len(self._grid.generators)
        # A node that hears nobody accuses nobody: it is more likely the one that is cut off.
        if outputs and self._relinker:
            for name in self.bypassed:
                if name in self._quiet:
                    left = self.neighbours.said_goodbye(name)
                    kind = OutageKind.SHUT_DOWN if left else OutageKind.SILENT
                    own[Outage(kind, self._grid.place(name))] = self._hops
            if self._relinker.exhausted:
                own[TOO_MANY] = self._hops
        return own

    def _names(self, kind: OutageKind) -> frozenset[str]:
        names = (self._grid.generators[at].name for each, at in self._named if each == kind)
        return frozenset(names) - {self._name}

    def _watch_unguarded(self, now: float, silent: frozenset[str]) -> None:
        names = tuple(
            name
            for name in self._designed
            if name in silent
            and self.neighbours.was_heard(name)
            and not has_watchdog(self._grid, name)
        )
        if not names or now >= self._settled_at:
            self._unguarded = Unguarded(names) if names else None

    def _unheard(self, now: float, state: State) -> Unheard | None:
        """One silent neighbour is no alarm, since the others link round it."""
        self._sharing_since = min(self._sharing_since, now) if state in SHARING else math.inf
        wait = _ALARM_PATIENCES * self._patience
        if now - self._sharing_since < wait:
            return None
        causes = {
            name: self.neighbours.why_unusable(name, now, wait) for name in self.neighbours.names
        }
        delay = (self._grid.max_age - self._grid.control.period) / 2
        for cause in "late", "other design", "silent":
            names = tuple(name for name in causes if causes[name] == cause)
            if names and cause != "silent":
                return Unheard(names, cause, delay)
            if names and len(names) == len(causes):
                return Unheard(tuple(self._designed), cause, delay)
        return None

    def _knowledge(
        self, now: float, outputs: Mapping[str, Output], cues: Mapping[str, Cues]
    ) -> Knowledge:
        if self._designed and not outputs and now - (self._complete_at or now) > self._patience / 2:
            # No report is not no loss: the others need their time to find out again, and to tell.
            self._known_at = now + 2 * self._patience + self._hops * self._grid.control.period
        if not (self._named or self.bypassed):
            known = now >= max(self._settled_at, self._known_at)
            return Knowledge.SETTLED if known else Knowledge.ALL_BACK
        if not outputs:
            return Knowledge.ALONE
        # A node that is heard but not yet sharing may hold its bus, as any absent neighbour.
        if now < self._settled_at or self._hears_a_bypassed_node():
            return Knowledge.CHANGING
        if TOO_MANY in self._named:
            return Knowledge.TOO_MANY
        if self._named and not self._all_take_part(now, outputs, cues):
            return Knowledge.OLDER_NODE
        return Knowledge.SETTLED

    def _all_take_part(
        self, now: float, outputs: Mapping[str, Output], cues: Mapping[str, Cues]
    ) -> bool:
        """Whether each link is answered, by a node that passes on who is lost."""
        if len(outputs) == len(self._links):
            self._linked_at = now
        return now - max(self._linked_at, self._settled_at) < self._patience and all(
            name in cues and any(outage.kind for outage, _ in cues[name].outages)
            for name in outputs
        )
