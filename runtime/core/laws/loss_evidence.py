"""What the survivors may do about their voltage while nodes are silent. Pure: it is told the time.

No message tells a dead node from one that is cut off, so this weighs what else is known: who said
goodbye, whose converter has a watchdog, which brokers are heard, how many nodes are left, and
whether the survivors' current rose as it must when the others' converters go off.
"""

import math
from collections import Counter
from collections.abc import Iterable
from enum import Enum

from ....configs.designs.design_file import Design
from ....configs.microgrid.devices import has_watchdog
from ....protocol.alarms import NotRestoring
from ....protocol.messages import Output, Role
from ..values import NO_LOSSES, Knowledge, Losses, loss_patience

_PART_OF_RISE = 0.5  # of the rise in share that is due if the silent converters are off
_LEAST_RISE = 0.01  # of the rated current
_EPISODE = 20  # times the patience: a later rise is put down to the load
_STEADY = 6  # times the patience: by then the share no longer moves because of the loss
_LEAST_PUSH = 0.02  # of the rated current
_STRAIN = 0.05  # of the rated current: beyond it, or beyond zero the other way
# Of the rated voltage, at the rated current. A voltmeter that is 0.5% off moves the share of a
# source that yields this much by 25 points, divided by the number of survivors.
_LEAST_YIELD = 0.02


class LossVerdict(Enum):
    """Each value is what a node's status says about it."""

    NO_LOSS = ""
    UNKNOWN = "a change of the set voltage waits until it is known that all nodes are there"
    OFF = "the lost converters seem to be off, and the mean voltage is restored"
    MAY_BE_ON = (
        "a lost converter may still be on, so the mean voltage is restored, but a change of the "
        "set voltage waits"
    )
    UNDECIDED = "the mean voltage is not restored until the links have settled"
    WOULD_PUSH = "the mean voltage is not restored against a lost converter that may still be on"
    OLDER_NODE = "the mean voltage is not restored, as a neighbour takes no part in healing"
    SPLIT = "the mean voltage is not restored, as the network may be split"
    ALONE = "no other node is heard, so the trim is held"

    @property
    def restores(self) -> bool:
        """Whether the survivors restore their mean voltage."""
        return self in (LossVerdict.UNKNOWN, LossVerdict.MAY_BE_ON) or self.follows_set_voltage

    @property
    def follows_set_voltage(self) -> bool:
        """Whether they may move it too, which would push against a converter that is still on."""
        return self in (LossVerdict.NO_LOSS, LossVerdict.OFF)


_WHILE_UNSETTLED = {
    Knowledge.ALL_BACK: LossVerdict.UNKNOWN,
    Knowledge.CHANGING: LossVerdict.UNDECIDED,
    Knowledge.ALONE: LossVerdict.ALONE,
    Knowledge.TOO_MANY: LossVerdict.SPLIT,
}


def stiff_sources(design: Design) -> frozenset[str]:
    """The generators that, left on at a fixed trim, would yield too little to the others' voltage.

    What yields is the converter's droop and, if it has a bus to itself, that bus's lines.
    """
    grid, bus_of = design.grid, design.grid.bus_index()
    company = Counter(bus_of[name] for name in grid.names)
    conductance = dict.fromkeys(company, 0.0)
    for line in grid.lines:
        for bus in conductance.keys() & {bus_of[end] for end in line.between}:
            conductance[bus] += 1 / line.resistance
    stiff, in_converter = set(), grid.control.local_loop == "converter"
    for generator in grid.generators:
        name, resistance = generator.name, grid.converter_of(generator).resistance
        voltage_gain, current_gain = design.local_gain(name) if in_converter else (0.0, 0.0)
        ohms = (resistance - current_gain) / (1 - voltage_gain)
        if company[bus_of[name]] == 1 and conductance[bus_of[name]]:
            ohms += 1 / conductance[bus_of[name]]
        if ohms * generator.rated_current < _LEAST_YIELD * grid.rating.voltage:
            stiff.add(name)
    return frozenset(stiff)


class LossEvidence:
    """One node's verdict. Losses that follow each other closely are judged as one episode."""

    def __init__(self, design: Design, name: str) -> None:
        self._grid = grid = design.grid
        self._rated_current = grid.generator(name).rated_current
        self._patience, self._stiff = loss_patience(grid), stiff_sources(design)
        self._clients = Counter(map(grid.broker_of, grid.names))
        self._total_rating = self._rating(grid.names)
        self._lost = self._silent = self._episode = frozenset[str]()
        self._off = frozenset[str]()
        """Silent nodes whose current the survivors were seen to take over."""
        self._episode_ends = self._steady_at = -math.inf
        self._next_sample, self._held_since = -math.inf, math.inf
        self._earlier_shares: list[float] = []
        self._direction, self._enough, self._below_at = 1.0, math.inf, 0.0
        self._volts, self._change_ends = grid.rating.voltage, -math.inf
        self._before_change = 0.0, 0.0
        self._split = self._can_be_off = self._resisted = False
        self._lead = len(grid.generators)
        """By how many the nodes that are heard outnumber the silent ones."""

    def alarm(self, now: float, verdict: LossVerdict, voltage_waits: bool) -> NotRestoring | None:
        """Take in a tick's verdict, and whether a ramp to a set voltage is unfinished."""
        held = not verdict.restores or (voltage_waits and not verdict.follows_set_voltage)
        # A node that hears nobody has an alarm for that.
        held &= verdict is not LossVerdict.ALONE
        self._held_since = min(self._held_since, now) if held else math.inf
        lasts = now - self._held_since > _STEADY * self._patience
        return NotRestoring(verdict.value) if lasts else None

    def judge(
        self, now: float, losses: Losses, volts: float, role: Role, output: Output
    ) -> LossVerdict:
        """The verdict of a tick in which the node restores to `volts`, and publishes this."""
        calm = losses is NO_LOSSES and not self._lost and volts == self._volts
        if calm and now < self._next_sample:
            return LossVerdict.NO_LOSS
        if verdict := _WHILE_UNSETTLED.get(losses.knowledge):
            return verdict
        loading = output.current / self._rated_current if role is Role.SHARING else 0.0
        share = output.share if role else None
        self.watch_voltage_change(now, volts, share)
        verdict = self.weigh(now, losses.silent, losses.shut_down, share, loading)
        return LossVerdict.OLDER_NODE if losses.knowledge is Knowledge.OLDER_NODE else verdict

    def weigh(
        self,
        now: float,
        silent: frozenset[str],
        shut_down: frozenset[str],
        share: float | None,
        loading: float,
    ) -> LossVerdict:
        """The verdict for losses that have settled.

        `share` is None outside the sharing, and `loading` is the current over its rating.
        """
        if silent != self._silent or silent | shut_down != self._lost:
            self._take_stock(now, silent, shut_down)
        self._watch_share(now, share)
        if not silent:
            return LossVerdict.OFF if shut_down else LossVerdict.NO_LOSS
        off = silent <= self._off
        # A load step can pass for a converter going off, so a minority never relies on that. Of
        # two halves that both do, the one that is pushed down stops.
        half_may = self._lead == 0 and off and self._carries_more(share)
        if self._split or not (self._lead > 0 or half_may):
            return LossVerdict.SPLIT
        if self._resisted or abs(loading) > 1 + _STRAIN:
            return LossVerdict.WOULD_PUSH
        if off and self._lead > 0:
            return LossVerdict.OFF if now >= self._steady_at else LossVerdict.MAY_BE_ON
        if self._direction * loading < -_STRAIN or silent & self._stiff:
            return LossVerdict.WOULD_PUSH
        return LossVerdict.MAY_BE_ON

    def watch_voltage_change(self, now: float, volts: float, share: float | None) -> None:
        """Take in the voltage that the node restores to, which a `set` moves.

        If that moves the share by more than any load would, a silent converter is on after all.
        """
        if volts != self._volts:
            if now >= self._change_ends and share is not None:
                self._before_change = self._volts, share
                self._change_ends = now + _EPISODE * self._patience
            self._volts = volts
        if now < self._change_ends and self._off and share is not None:
            start, before = self._before_change
            moved = share - before if volts > start else before - share
            self._resisted |= moved > _LEAST_PUSH + abs(volts - start) / volts

    def _carries_more(self, share: float | None) -> bool:
        return share is not None and self._direction * share >= self._enough

    def _watch_share(self, now: float, share: float | None) -> None:
        if now < self._episode_ends:
            if not (self._can_be_off and self._carries_more(share)):
                self._below_at = now
            elif now - self._below_at > self._patience:
                self._off |= self._episode & self._silent
        elif share is not None and now >= self._next_sample:
            # The older of the two is from before any loss that is yet to be noticed.
            self._earlier_shares = [*self._earlier_shares[-1:], share]
            self._next_sample = now + 2 * self._patience

    def _take_stock(self, now: float, silent: frozenset[str], shut_down: frozenset[str]) -> None:
        grid, lost = self._grid, silent | shut_down
        new = lost - self._lost
        self._episode = (self._episode & lost if now < self._episode_ends else frozenset()) | new
        if new:
            self._episode_ends, self._below_at = now + _EPISODE * self._patience, now
            self._steady_at = now + _STEADY * self._patience
        elif not self._episode:
            self._episode_ends = -math.inf
        self._lost, self._silent, self._off = lost, silent, self._off & silent
        self._lead = len(grid.generators) - len(lost) - len(silent)

        self._resisted &= bool(self._off)
        self._change_ends, self._enough = -math.inf, math.inf
        if self._earlier_shares:
            before = self._earlier_shares[0]
            due = self._rating(self._episode) / (self._total_rating - self._rating(lost))
            self._direction = math.copysign(1.0, before)
            self._enough = abs(before) + max(_PART_OF_RISE * due * abs(before), _LEAST_RISE)

        # Behind a broker from which nothing is heard, nodes may well be sharing among themselves.
        lost_at = Counter(map(grid.broker_of, lost))
        brokers = map(grid.broker_of, silent)
        self._split = any(1 < lost_at[each] == self._clients[each] for each in brokers)
        self._can_be_off = all(has_watchdog(grid, name) for name in silent)

    def _rating(self, names: Iterable[str]) -> float:
        return math.fsum(self._grid.generator(name).rated_current for name in names)
