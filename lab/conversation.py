"""An operator's side of the protocol: which orders to send when, and what the answers prove.

It does no I/O, and is given its clock. Each procedure is a generator that yields an order to
publish, or None to wait a moment, and returns an outcome for each generator.
"""

import math
import secrets
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from ..configs.microgrid.grid import Grid
from ..protocol.messages import ORDER_VERSION, Action, Identity, Order, Reply, identify

T = TypeVar("T")

_REPEAT = 0.5
_BYTES_PER_REPEAT = 100_000  # a larger design is repeated less often, as every node receives it
_PING_EVERY = 0.1
_LINGER = 0.3  # seconds for a second node of the same name to answer too
_LAST_WORD = 0.3  # seconds after an order expires, for the answer of a node that was just in time
_DRIFT = 1e-3  # how far two clocks' rates may differ

_RENAME = "Give each bench its own name in its grid file, or its own broker"


class Outcome(NamedTuple):
    """What became of an order at one generator."""

    ok: bool
    verdict: str
    detail: str = ""

    def __str__(self) -> str:
        detail = "".join(filter(str.isprintable, self.detail))
        return f"{self.verdict}: {detail}" if detail else self.verdict


Outcomes = dict[str, Outcome]
Script = Generator[Order | None, None, T]

NO_ANSWER = Outcome(False, "NO ANSWER")
UNVERIFIED = Outcome(False, "sent, not verified", "the output's state cannot be read back")
_TOO_OLD = Outcome(False, "REFUSED", "this older node has no set-points. Upgrade it")
_OVERTAKEN = Outcome(False, "REFUSED", "a stop overtook it. Give it again if it is still wanted")


class Peer:
    """A node that has answered a ping, and what its answers show of its clock."""

    def __init__(self, reply: Reply) -> None:
        self.reply = reply
        self._earliest = (-math.inf, 0.0)
        self._quickest = (math.inf, 0.0)
        self._pinged: list[float] = []

    @property
    def is_old(self) -> bool:
        """Whether it runs a release that gives no evidence and knows no sessions."""
        return self.reply.session is None

    def note(self, reply: Reply, sent: float, arrived: float) -> None:
        """Take in the answer to a ping, with the operator's times of the round trip."""
        self.reply, rate = reply, reply.clock_rate
        self._pinged.append(sent)
        self._earliest = max(self._earliest, (reply.time - rate * arrived, arrived))
        trip = arrived - sent, reply.time - rate * (sent + arrived) / 2
        self._quickest = min(self._quickest, trip)

    def succeeds(self, other: "Peer") -> bool:
        """Whether this is the other after a restart: the same node, and never heard beside it."""
        ours, theirs = self.reply.identity, other.reply.identity
        if ours is None or theirs is None or ours.host != theirs.host:
            return False
        later = ours.started > other.reply.time and min(self._pinged) > max(other._pinged)
        return later and ours.same_bench(theirs)

    def at_least(self, time: float) -> float:
        """What its clock shows, at least, when the operator's shows `time`."""
        offset, known_at = self._earliest
        return offset + self.reply.clock_rate * (time - _DRIFT * abs(time - known_at))

    def about(self, time: float) -> float:
        """The best estimate of the same, from the quickest round trip."""
        return self._quickest[1] + self.reply.clock_rate * time


class Conversation:
    """One command's orders. `given` is when the user gave it, by `clock`."""

    def __init__(
        self,
        grid: Grid,
        targets: Sequence[str],
        timeout: float,
        clock: Callable[[], float],
        given: float,
    ) -> None:
        self.grid = grid
        self.names = list(dict.fromkeys(grid.generator(n).name for n in targets or grid.names))
        self.peers: dict[str, Peer] = {}
        """After a roll call, the one node of this bench for each name that has one."""
        self._targets = tuple(targets) or None
        self._timeout, self._clock, self._given = timeout, clock, given
        self._bench = {name: identify(grid, name) for name in grid.names}
        self._pings: dict[str, float] = {}
        self._heard: dict[str, dict[int | None, Peer]] = {}
        self._replies: dict[str, dict[str, dict[int | None, Reply]]] = {}
        """By an order's id, a name and a session."""
        self._stopped: set[str] = set()

    def hear_reply(self, name: str, reply: Reply) -> None:
        """Take in a message from a generator's topic for replies."""
        if name not in self.names:
            return
        if reply.id in self._pings:
            peer = self._heard.setdefault(name, {}).setdefault(reply.session, Peer(reply))
            peer.note(reply, self._pings[reply.id], self._clock())
        elif reply.id in self._replies:
            replies = self._replies[reply.id].setdefault(name, {})
            if reply.session not in replies or replies[reply.session].pending:
                replies[reply.session] = reply

    def hear_order(self, order: Order) -> None:
        """Take in anyone's order. A node that is away or old can't know what a stop overtook."""
        self._stopped |= self.stopped_by(order)

    def stopped_by(self, order: Order) -> set[str]:
        """The generators of this bench that the order stops."""
        if order.action != "stop":
            return set()
        return {
            name
            for name in (order.targets if order.targets is not None else self.names)
            if (ours := self._bench.get(name)) and order.bench.get(name, ours).same_bench(ours)
        }

    def renewal(self, lease: float) -> Order:
        """The ping that lets this bench's nodes run for `lease` more seconds."""
        return self.new_order("ping", lease=lease, bench=self._bench)

    def stop(self, *, any_bench: bool = False) -> Script[Outcomes]:
        """Stop the converters. It waits for no ping, and is repeated to those still in doubt."""
        bench = {} if any_bench else self._bench
        order = Order(_new_id(), "stop", self._targets, version=ORDER_VERSION, bench=bench)
        replies = self._replies[order.id] = {}

        def in_doubt() -> list[str]:
            able = {name: _able_to_stop(replies.get(name, {})) for name in self.names}
            return [n for n, each in able.items() if not each or any(r.pending for r in each)]

        yield order
        deadline = self._clock() + self._timeout
        yield from self._pause(self._clock() + _LINGER)
        yield from self._repeat(order, in_doubt, deadline)
        return {name: self._judge_stop(name, replies.get(name, {})) for name in self.names}

    def check(self) -> Script[Outcomes]:
        """Find out whether a stop would arrive and act, by the way that it would take."""
        outcomes = yield from self.roll_call()
        for name, peer in self.peers.items():
            reply = peer.reply
            if reply.obstacle or reply.detail == "read-only":
                why = reply.obstacle or "it is read-only"
                outcomes[name] = Outcome(False, "A STOP WOULD FAIL", why)
            else:
                age = "; an older node, which would not verify it" if peer.is_old else ""
                outcomes[name] = Outcome(True, "a stop would arrive", f"it is {reply.detail}{age}")
        return {name: outcomes[name] for name in self.names}

    def order(self, action: Action, **details: Any) -> Script[Outcomes]:
        """Give an order to the nodes that answer, unless some answer that should not."""
        outcomes = yield from self.roll_call()
        return (yield from self._ask_those_present(self.new_order(action, **details), outcomes))

    def change_set_points(
        self, voltage: float | None, weights: Mapping[str, float]
    ) -> Script[Outcomes]:
        """Change set-points, unless one of the nodes that answer could not understand it."""
        outcomes = yield from self.roll_call()
        outcomes |= {name: _TOO_OLD for name, peer in self.peers.items() if peer.is_old}
        order = self.new_order("set", voltage=voltage, weights=dict(weights))
        return (yield from self._ask_those_present(order, outcomes))

    def apply(self, design: str) -> Script[Outcomes]:
        """Change every node to the design of this text, or none."""
        if problems := (yield from self.roll_call()):
            return self._not_sent(problems)
        old = [name for name, peer in self.peers.items() if peer.is_old]
        new = [name for name in self.peers if name not in old]
        prepare = self.new_order("prepare", design=design)
        if problems := _failures((yield from self.ask(prepare, new))):
            return self._not_sent(problems)
        # An older node changes at once and can't go back, so its refusal must come first.
        outcomes = yield from self.ask(self.new_order("apply", design=design), old)
        if _failures(outcomes):
            return self._not_sent({name: _beyond_recall(outcomes[name]) for name in old})
        outcomes |= yield from self.ask(self.new_order("commit", offer=prepare.id), new)
        if not _failures(outcomes):
            return {name: outcomes[name] for name in self.names}
        revert = self.new_order("revert", offer=prepare.id)
        yield from self.ask(revert, new)
        for name in self.names:
            outcome, reply = outcomes[name], self._reply_to(revert, name)
            if name in old:
                outcomes[name] = _beyond_recall(outcome)
            elif not (reply and reply.done and reply.design == self.peers[name].reply.design):
                outcomes[name] = Outcome(False, "UNKNOWN", "it may run either design")
            elif outcome.ok:
                outcomes[name] = Outcome(False, "unchanged", "it went back to its old design")
        return {name: outcomes[name] for name in self.names}

    def roll_call(self, linger: float = _LINGER) -> Script[Outcomes]:
        """Ping the nodes, and fill `peers`. Returns what is wrong with each other name."""
        began = self._clock()
        due, end, complete = began, began + self._timeout, False
        while (now := self._clock()) < end:
            if not complete and len(self._heard) == len(self.names):
                due, end, complete = now, now + linger, True
            if now < due:
                yield None
                continue
            due = now + (_PING_EVERY if complete or now < began + _REPEAT else _REPEAT)
            ping = Order(_new_id(), "ping", self._targets, version=ORDER_VERSION)
            self._pings[ping.id] = now
            yield ping
        problems = {}
        for name in self.names:
            heard = self._heard.get(name, {}).values()
            peers = [peer for peer in heard if not any(each.succeeds(peer) for each in heard)]
            if problem := self._judge_roll(name, [peer.reply.identity for peer in peers]):
                problems[name] = problem
            else:
                self.peers[name] = peers[0]
        return problems

    def new_order(self, action: Action, **details: Any) -> Order:
        """An order for `ask`, which adds its addresses and times."""
        return Order(_new_id(), action, version=ORDER_VERSION, **details)

    def ask(
        self,
        order: Order,
        names: Collection[str],
        timeout: float | None = None,
        given: Mapping[str, float] | None = None,
    ) -> Script[Outcomes]:
        """Give an order to these peers. It expires before this gives up on an answer.

        For the names in `given`, it counts from those times instead of the conversation's.
        """
        since = dict.fromkeys(names, self._given) | dict(given or {})
        deadline = self._clock() + (timeout or self._timeout)
        peers = {name: self.peers[name] for name in names}
        order = replace(
            order,
            issued={name: peer.at_least(since[name]) for name, peer in peers.items()},
            expires={name: peer.at_least(deadline) for name, peer in peers.items()},
            sessions={n: p.reply.session for n, p in peers.items() if p.reply.session is not None},
        )
        self._replies[order.id] = {}
        energises = order.action in ("arm", "reset") or order.excitation is not None
        stopped = self._stopped if energises else set()
        unsent = stopped & peers.keys()

        def unanswered() -> list[str]:
            replies = {name: self._reply_to(order, name) for name in peers if name not in unsent}
            return [name for name, reply in replies.items() if reply is None or reply.pending]

        yield from self._repeat(order, unanswered, deadline, spared=stopped)
        while unanswered() and self._clock() < deadline + _LAST_WORD:
            yield None
        return {n: _OVERTAKEN if n in unsent else self._judge(order, n) for n in peers}

    def answer_time(self, name: str) -> float:
        """The node's clock at its latest final answer to an order."""
        replies = (each.get(name, {}) for each in self._replies.values())
        session = self.peers[name].reply.session
        return max((each[session].time for each in replies if session in each), default=-math.inf)

    def _ask_those_present(self, order: Order, outcomes: Outcomes) -> Script[Outcomes]:
        if any(outcome != NO_ANSWER for outcome in outcomes.values()):
            return self._not_sent(outcomes)
        outcomes |= yield from self.ask(order, self.peers)
        return {name: outcomes[name] for name in self.names}

    def _repeat(
        self,
        order: Order,
        waiting: Callable[[], list[str]],
        deadline: float,
        spared: Collection[str] = (),
    ) -> Script[None]:
        """Send the order until nobody is waited for. Those that have answered get no repeat."""
        due = -math.inf
        while (names := waiting()) and (now := self._clock()) < deadline:
            targets = tuple(name for name in names if name not in spared)
            if now < due or not targets:
                yield None
            else:
                due = now + _REPEAT * (1 + len(order.design or "") // _BYTES_PER_REPEAT)
                yield replace(order, targets=targets)

    def _pause(self, until: float) -> Script[None]:
        while self._clock() < until:
            yield None

    def _reply_to(self, order: Order, name: str) -> Reply | None:
        """Only the node that was meant counts. What another says leaves the order in force."""
        return self._replies[order.id].get(name, {}).get(self.peers[name].reply.session)

    def _judge(self, order: Order, name: str) -> Outcome:
        reply = self._reply_to(order, name)
        if reply and reply.done:
            return Outcome(True, "confirmed", reply.detail)
        if reply and not reply.pending:
            return Outcome(False, "REFUSED", reply.detail)
        if reply:
            return Outcome(False, "NOT CONFIRMED", reply.detail)
        if self._replies[order.id].get(name):
            return Outcome(False, "NO ANSWER", "its node has been restarted meanwhile")
        return Outcome(False, "NO ANSWER", "it may have acted without its answer arriving")

    def _judge_roll(self, name: str, identities: list[Identity | None]) -> Outcome | None:
        ours = self._bench[name]
        strangers = [each for each in identities if each and not each.same_bench(ours)]
        if len(identities) > 1:
            nodes = "; ".join(str(each or "an older node") for each in identities)
            if strangers:
                return Outcome(False, "TWO BENCHES", f"{nodes} answer to this name. {_RENAME}")
            remedy = "End all but one; if they are on two benches, give each its own name"
            return Outcome(False, "TWO NODES", f"{nodes} answer to this name. {remedy}")
        if strangers:
            return Outcome(False, "OTHER BENCH", f"{_mismatch(strangers[0], ours)}. {_RENAME}")
        return None if identities else NO_ANSWER

    def _judge_stop(self, name: str, replies: dict[int | None, Reply]) -> Outcome:
        strangers = [each.identity for each in replies.values() if each.evidence == "other bench"]
        own = [each for each in replies.values() if each.evidence != "other bench"]
        if strangers and not own:
            mismatch = _mismatch(strangers[0], self._bench[name])
            return Outcome(False, "NOT STOPPED", f"{mismatch}. If it is yours, add --any-bench")
        if not own:
            return NO_ANSWER
        outcome = min(map(_stop_outcome, _able_to_stop(replies) or own))
        if len(own) > 1:
            nodes = "; ".join(str(reply.identity or "an older node") for reply in own)
            outcome = outcome._replace(detail=f"{outcome.detail}. Several nodes answered: {nodes}")
        if strangers:
            remark = f"Another bench of this name was left alone: {strangers[0]}"
            outcome = outcome._replace(detail=f"{outcome.detail}. {remark}")
        return outcome

    def _not_sent(self, problems: Outcomes) -> Outcomes:
        left = Outcome(False, "unchanged", f"because of {', '.join(problems)}")
        return {name: problems.get(name, left) for name in self.names}


def _stop_outcome(reply: Reply) -> Outcome:
    """Of several, the least is the least reassuring."""
    if reply.done and reply.evidence == "read back":
        return Outcome(True, "confirmed", f"{reply.detail}, and its output reads as off")
    if reply.done and reply.session is None:
        return Outcome(True, "acknowledged", f"{reply.detail}, but not verified by this older node")
    if reply.done or reply.evidence == "sent":
        return UNVERIFIED
    return Outcome(False, "NOT CONFIRMED" if reply.pending else "REFUSED", reply.detail)


def _beyond_recall(outcome: Outcome) -> Outcome:
    """What an older node's answer to `apply` means once the others are to keep their design."""
    if outcome.ok:
        return Outcome(False, "CHANGED", "an older node cannot go back. Apply the old design to it")
    if outcome.verdict == NO_ANSWER.verdict:
        return Outcome(False, "UNKNOWN", "this older node may yet change to the new design")
    return outcome


def _able_to_stop(replies: dict[int | None, Reply]) -> list[Reply]:
    """Without the answers of read-only nodes and of other benches, which settle nothing."""
    return [
        reply
        for reply in replies.values()
        if reply.done or reply.pending or reply.evidence == "sent" or reply.session is None
    ]


def _failures(outcomes: Outcomes) -> Outcomes:
    return {name: outcome for name, outcome in outcomes.items() if not outcome.ok}


def _mismatch(theirs: Identity | None, ours: Identity) -> str:
    return f"only a node of another bench answered ({theirs}), where this file says {ours}"


def _new_id() -> str:
    return secrets.token_hex(8)
