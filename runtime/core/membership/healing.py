"""Keeps a node sharing when others are lost: its links, its reports and its verdict. Pure."""

import math
from collections.abc import Collection, Mapping

from ....protocol.messages import Role
from ..controller import Controller
from ..laws.base import Output
from ..laws.loss_evidence import LossEvidence, LossVerdict, has_watchdog
from ..safety.states import ENERGISED, State
from .neighbours import Cue, Neighbours
from .outages import SOME_OUTAGE, TOO_MANY, Kind, Outage, cue_value, gather, names_a_loss
from .relinking import Relinker

_PATIENCE = 5  # times max_age: a node that is silent for less has only lost some messages
_LEAST_PATIENCE = 0.5  # seconds: twice what a new subscription may take
_START_PATIENCES = 10  # for a neighbour that was never heard: its process may still be loading
_INCOMPLETE = 10  # times max_age without a designed neighbour, before that counts as an outage
_NOBODY = frozenset[str]()
_ALARM = "unguarded"
_UNGUARDED = (
    "the node of {} is silent, and no watchdog switches that converter off, so it may still be on "
    "with nothing to trip it. Start the node again, or switch the converter off by hand"
)


class Healing:
    """Serves one plan. Each tick, call `relink` and then `report`.

    With a law that takes no other links, it only passes on that there is some outage.
    """

    def __init__(self, controller: Controller, neighbours: Neighbours) -> None:
        plan, grid = controller.plan, controller.plan.grid
        self._controller, self._neighbours, self._grid = controller, neighbours, grid
        self._name, self._designed = plan.name, plan.link_weights
        self._rated_current = grid.generator(plan.name).rated_current
        self._patience = max(_PATIENCE * grid.max_age, _LEAST_PATIENCE)
        self._relinker = self._evidence = None
        if plan.design and controller.can_relink:
            self._relinker = Relinker(plan.design, plan.name)
            self._evidence = LossEvidence(plan.design, self._patience)
        # Links round a loss make no path longer, but a report outlives its cause by its hops.
        count = len(grid.generators)
        self._hops = min(2 * (plan.diameter or count) + 2, count)
        self._complete_at: float | None = None
        self._awaits_until: float | None = None
        self._settled_at = self._linked_at = -math.inf
        self._calm_until = -math.inf  # while no news comes, `report` has nothing to do until then
        self._calm_reference = math.nan
        self.bypassed: tuple[str, ...] = ()
        """The nodes that this one links round."""
        self._quiet: Collection[str] = ()
        self._losses: list[Outage] = []
        self._silent = self._shut_down = _NOBODY
        self._unguarded: list[str] = []
        self.verdict = LossVerdict.NO_LOSS
        controller.alarms.pop(_ALARM, None)
        controller.dispatch.voltage_waits = False

    @property
    def lost(self) -> tuple[str, ...]:
        """The nodes that are reported as silent, anywhere in the grid."""
        return tuple(sorted(self._silent | self._shut_down))

    def ages(self, now: float) -> dict[str, float | None]:
        """The message age on each designed link, and on each link round a loss that has one."""
        links = self._relinker.links if self._relinker else ()
        return {
            name: age
            for name, age in self._neighbours.ages(now).items()
            if name in self._designed or (name in links and age is not None)
        }

    def relink(self, now: float, fresh: Mapping[str, Output]) -> bool:
        """Link round silent nodes, and take back those that returned. True if the links changed."""
        relinker = self._relinker
        if relinker is None or self._is_complete(fresh):
            return False
        self._quiet = self._silent_nodes(now)
        usable: Collection[str] = fresh
        if self.verdict is LossVerdict.ALONE and self._hears_a_bypassed_node():
            # It was the connection that failed, so the others get their time to come back too.
            self._neighbours.wait_afresh()
            self._quiet, usable = (), relinker.bypassed
        if not relinker.update(self._quiet, usable):
            return False
        self.bypassed = relinker.bypassed
        self._neighbours.watch([*relinker.links, *relinker.bypassed])
        self._controller.relink(relinker.links, self.verdict.restores)
        return True

    def report(
        self, now: float, fresh: Mapping[str, Output], role: Role, output: Output, cued: bool
    ) -> list[tuple[int, float]]:
        """Act on the outages that are known, and return the cues that pass them on.

        `role` and `output` are what this node publishes. `cued`: some neighbour gives cues.
        """
        dispatch = self._controller.dispatch
        sound = not cued and self._controller.state in ENERGISED and self._is_complete(fresh)
        if sound and now < self._calm_until and dispatch.reference == self._calm_reference:
            self._complete_at = now
            return []
        self._calm_until = -math.inf
        heard, known = self._neighbours.outages(now), self._own_outages(now, fresh)
        if heard:
            values = (value for each in heard.values() for value in each)
            known = gather(known, values, len(self._grid.generators))
        dispatch.note_outage(bool(known))
        if not (self._relinker and self._evidence):
            # As an older node, which shows its neighbours that it doesn't count the losses.
            hops = max(known.values(), default=0)
            return [(Cue.OUTAGE, cue_value(SOME_OUTAGE, hops))] if hops else []

        self._note_losses(now, known)
        verdict = self._open_question(now, fresh)
        if verdict is None:
            loading = output.current / self._rated_current if role is Role.SHARING else 0.0
            share = output.share if role else None
            self._evidence.watch_voltage_change(now, dispatch.reference, share)
            verdict = self._evidence.weigh(now, self._silent, self._shut_down, share, loading)
            if self._losses and not self._all_take_part(now, fresh, heard):
                verdict = LossVerdict.OLDER_NODE
        if verdict is not self.verdict:
            self.verdict, dispatch.voltage_waits = verdict, not verdict.follows_set_voltage
            self._controller.relink(self._relinker.links, verdict.restores)
        if self._unguarded and now >= self._settled_at:
            self._controller.alarms[_ALARM] = _UNGUARDED.format(", ".join(self._unguarded))
        if not known and now >= self._settled_at and verdict is LossVerdict.NO_LOSS:
            self._calm_until, self._calm_reference = self._evidence.next_sample, dispatch.reference
        return [(Cue.OUTAGE, cue_value(*each)) for each in known.items()]

    def _is_complete(self, fresh: Mapping[str, Output]) -> bool:
        return not self.bypassed and len(fresh) == len(self._designed)

    def _silent_nodes(self, now: float) -> list[str]:
        """Those to link round. One that was never heard is given longer, unless it is reported."""
        silent = self._neighbours.silent(now, self._patience)
        if self._awaits_until is None or self._controller.state in (State.STANDBY, State.READ_ONLY):
            self._awaits_until = now + _START_PATIENCES * self._patience
        if now >= self._awaits_until:
            return silent
        awaited = [name for name in self._designed if not self._neighbours.was_heard(name)]
        reported = [name for name in awaited if name in (*self.bypassed, *self.lost)]
        return [name for name in silent if name not in awaited] + reported

    def _hears_a_bypassed_node(self) -> bool:
        return any(name not in self._quiet for name in self.bypassed)

    def _all_take_part(
        self, now: float, fresh: Mapping[str, Output], heard: Mapping[str, list[float]]
    ) -> bool:
        """Whether each link is answered, by a node that passes on who is lost.

        An older node does neither, so the count of the silent ones may be too low.
        """
        if self._relinker and len(fresh) == len(self._relinker.links):
            self._linked_at = now
        answered = now - max(self._linked_at, self._settled_at) < self._patience
        return answered and all(names_a_loss(heard.get(name, ())) for name in fresh)

    def _own_outages(self, now: float, fresh: Mapping[str, Output]) -> dict[Outage, int]:
        if self._is_complete(fresh) or self._complete_at is None:
            self._complete_at = now
        own = {}
        missing = now - self._complete_at > _INCOMPLETE * self._grid.max_age
        if missing or self._controller.state not in ENERGISED:
            own[SOME_OUTAGE] = len(self._grid.generators)
        # A node that hears nobody accuses nobody: it is more likely the one that is cut off.
        if fresh and self._relinker:
            for name in self.bypassed:
                if name in self._quiet:
                    kind = Kind.SHUT_DOWN if self._neighbours.said_goodbye(name) else Kind.SILENT
                    own[Outage(kind, self._grid.place(name))] = self._hops
            if self._relinker.exhausted:
                own[TOO_MANY] = self._hops
        return own

    def _note_losses(self, now: float, known: Collection[Outage]) -> None:
        losses = sorted(each for each in known if each.kind) if known else []
        if losses == self._losses:
            return
        self._losses, self._settled_at = losses, now + self._patience
        self._shut_down = self._named(Kind.SHUT_DOWN)
        self._silent = self._named(Kind.SILENT) - self._shut_down
        self._unguarded = [
            name
            for name in self._designed
            if name in self._silent
            and self._neighbours.was_heard(name)
            and not has_watchdog(self._grid, name)
        ]
        if not self._unguarded:
            self._controller.alarms.pop(_ALARM, None)

    def _named(self, kind: Kind) -> frozenset[str]:
        names = (self._grid.generators[at].name for each, at in self._losses if each == kind)
        return frozenset(names) - {self._name}

    def _open_question(self, now: float, fresh: Mapping[str, Output]) -> LossVerdict | None:
        """The verdict while it is not known who is lost; None once that is settled."""
        if not (self._losses or self.bypassed):
            return None if now >= self._settled_at else LossVerdict.NO_LOSS
        if not fresh:
            return LossVerdict.ALONE
        # A node that is heard but not yet sharing may hold its bus, as any absent neighbour.
        if now < self._settled_at or self._hears_a_bypassed_node():
            return LossVerdict.UNDECIDED
        return LossVerdict.SPLIT if TOO_MANY in self._losses else None
