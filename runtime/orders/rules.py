"""What a node does about an operator's orders, and what it answers.

Pure: orders and times come in, effects and replies go out. It looks at the controller, and changes
it only through effects. docs/protocol.md states the rules.

A stop acts at once and a ping is answered at once. Every other order waits its turn, and is then
carried out by a generator that yields its effects, or a sentence while it must wait. A new kind of
order takes one such generator, its entry in `Orders._handlers`, and perhaps a new effect.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Literal, NamedTuple, TypeVar

from msgspec import Struct
from msgspec.structs import asdict, replace

from ...configs.designs.design_file import Design
from ...configs.designs.set_points import SetPoints
from ...configs.errors import GridloopError
from ...protocol.messages import ORDER_VERSION, Identity, Order, Reply, identify
from ...protocol.wording import in_words
from ..core.controller import Controller
from ..core.dispatch.excitation import Exciter
from ..core.plan import Plan
from ..core.safety.states import ENERGISED, LATCHED, State

T = TypeVar("T")

BACKLOG = 16
"""The most orders that wait their turn, and the most stops that wait for their answer."""
REMEMBERED = 256
"""How many answers are kept, so that a repeated order does not act again."""
OFFERS = 4
"""How many prepared designs are kept for their commit or revert."""
PING_LIFE = 60.0
"""Seconds for which an older command's ping is taken to belong to its next order."""
LEAST_PATIENCE = 2.5
"""Seconds that a device is given, at least. Reading a stop back may take two."""

_MUST_EXPIRE = frozenset({"arm", "reset", "set"})
_OVERTAKEN_BY_A_STOP = frozenset({"arm", "reset", "excite"})

READ_ONLY = "it is read-only, and never writes to its device"
NO_READING = "its device gives no plausible reading"
NOT_OFF = "its device has not confirmed the safe state; still trying"
NOT_VERIFIED = "sent, not verified: the output's state cannot be read back"
OTHER_BENCH = "the order names another converter or rated voltage than its own"
EXPIRED = "the order had expired"
OVERTAKEN = "a stop or a trip overtook it. Give it again if it is still wanted"
RESTARTED = "the order is for another node of this name, or for an earlier run of this one"
TOO_MANY = "too many orders are waiting"
WITHDRAWN = "the order was withdrawn"
SWITCHING_ON = "its device has not taken the writes that switch it on"
VETTING = "it is checking the design"
STORING = "it is saving the design"
NOT_PREPARED = "it holds no such design, or another has been applied since"
HAS_DESIGN = (
    "it runs a design, whose feedback would be in the data. Restart it from the grid file with "
    "--forget-applied, or it will return to a design that was applied to it"
)
NOTHING_TO_SET = "the order gives neither a voltage nor a weight for this generator"
SUPERSEDED = "a later order has set this already"
LEASE_OVER = "the `gridloop run` that was in charge of it fell silent"
EXCITED = "another collect is exciting it. Wait for that to end, or stop and start the node"


class Obey(Struct, frozen=True):
    """Pass an order to the controller."""

    action: Literal["arm", "stop", "reset"]
    until: float = math.inf
    reason: str = ""
    """For a stop that no operator gave."""


class Excite(Struct, frozen=True):
    """Give the controller this excitation, or with None end it."""

    exciter: Exciter | None


class Log(Struct, frozen=True):
    """Say what became of an order."""

    action: str
    refusal: str = ""


class Vet(Struct, frozen=True):
    """Check a design's text without changing anything. Finishes with the plan to change to."""

    text: str
    current: Plan


class ChangePlan(Struct, frozen=True):
    """Run another plan. Nothing has changed if it finishes with an error."""

    plan: Plan


class Store(Struct, frozen=True):
    """Keep this design for the node's next start."""

    design: Design | None


Task = Vet | ChangePlan | Store
"""An effect that can fail or take time. Its end is reported to `Orders.finish`."""
Effect = Obey | Excite | SetPoints | Log | Task | Reply
_Steps = Generator[Effect | str, None, T]


class _Job(NamedTuple):
    """An order that waits its turn, with its times on the node's clock."""

    order: Order
    issued: float
    expires: float
    gives_up: float
    """When it no longer waits for the device."""
    stops_before: int
    """How many stops and trips came before it. Times can't tell, if the clock stands still."""


class _Offer(NamedTuple):
    before: Plan
    after: Plan


class Orders:
    """Call `advance` after each `receive` and `finish`, and after each tick."""

    def __init__(
        self,
        controller: Controller,
        session: int,
        identity: Identity,
        now: float,
        clock_rate: float = 1.0,
    ) -> None:
        grid, self._name = controller.plan.grid, controller.plan.name
        self._controller, self._safety, self._now = controller, controller.safety, now
        self._blank = Reply("", False, "", now, session, identity, clock_rate=clock_rate)
        self._grid = grid
        """As the node was started, with the wiring that it keeps."""
        self._patience = max(controller.plan.limits.device_timeout, LEAST_PATIENCE)
        self._handlers: Mapping[str, Callable[[_Job], _Steps[None]]] = {
            "arm": self._arm,
            "reset": self._reset,
            "excite": self._excite,
            "apply": self._apply,
            "prepare": self._prepare,
            "commit": self._commit,
            "revert": self._revert,
            "set": self._set,
        }
        self._outbox: deque[Effect] = deque()
        self._stops: dict[str, float] = {}
        """The stops that are yet to be answered, each with when it gives up."""
        self._queue: dict[str, _Job] = {}
        self._steps: _Steps[None] | None = None
        """What is left to do of the first job in the queue."""
        self._waiting_for = ""
        self._answers: dict[str, Reply] = {}
        self._old_pings: dict[str, float] = {}
        self._offers: dict[str, _Offer] = {}
        self._excited_by = ""
        self._last_set: dict[str, float] = {}
        """When the order was issued that last set the voltage, and the weight."""
        self._task: Task | None = None
        self._outcome: Plan | GridloopError | None = None
        self._state = self._safety.state
        # The stop or trip that it starts with may have been the last thing before this start.
        self._last_stop = now if self._safety.state in LATCHED else -math.inf
        self._stop_count = 0
        self._lease_ends = math.inf

    @property
    def idle(self) -> bool:
        """Whether `advance` has nothing to do, which spares a tick the call."""
        waiting = self._outbox or self._stops or self._queue or self._lease_ends < math.inf
        return not waiting and self._safety.state is self._state

    def receive(self, order: Order, now: float) -> None:
        """Take in an order, or a repeat of one."""
        self._now = now
        if order.targets is not None and self._name not in order.targets:
            return
        if order.action == "stop":
            self._take_stop(order)
        elif order.action == "ping":
            self._take_ping(order)
        elif order.id in self._answers:
            self._outbox.append(self._answers[order.id])
        elif order.id not in self._queue:
            self._enqueue(order)
        elif order.version >= ORDER_VERSION:
            self._outbox.append(self._pending(order.id, self._waiting_for))

    def finish(self, task: Task, outcome: Plan | GridloopError | None) -> None:
        """Learn how a task ended. One that its order has given up on is ignored."""
        if task is self._task:
            self._task, self._outcome = None, outcome

    def advance(self, now: float) -> Iterator[Effect]:
        """What is to be done now. Carry out each effect, or begin it, before taking the next."""
        self._now = now
        while True:
            self._note_state()
            self._watch_lease()
            if not (self._outbox or self._answer_stops() or self._take_step()):
                return
            if self._outbox:
                yield self._outbox.popleft()

    def _note_state(self) -> None:
        """A trip, or a start that lapsed, overtakes earlier orders as a stop does."""
        state = self._safety.state
        if state is not self._state and state in LATCHED:
            self._note_stop()
        self._state = state

    def _watch_lease(self) -> None:
        """A lease that runs out acts as a stop, but leaves a converter in standby alone."""
        if self._now > self._lease_ends:
            self._lease_ends = math.inf
            self._note_stop()
            if self._safety.state in ENERGISED:
                self._outbox.append(Obey("stop", reason=LEASE_OVER))

    def _take_lease(self, order: Order) -> None:
        self._lease_ends = self._now + (order.lease * self._blank.clock_rate or math.inf)

    def _note_stop(self) -> None:
        self._last_stop = self._now
        self._stop_count += 1

    def _reply(self, id: str, refusal: str = "") -> Reply:
        detail, seal = refusal or self._safety.state, self._controller.plan.seal
        reply = replace(
            self._blank, id=id, done=not refusal, detail=detail, time=self._now, design=seal
        )
        return replace(reply, leased=self._lease_ends < math.inf)

    def _pending(self, id: str, why: str) -> Reply:
        return replace(self._reply(id, why), pending=True)

    def _take_ping(self, order: Order) -> None:
        if order.version < ORDER_VERSION:
            _keep(self._old_pings, order.id, self._old_pings.get(order.id, self._now), BACKLOG)
        if order.lease and self._is_for_this_bench(order.bench):
            self._take_lease(order)
        obstacle = "" if self._safety.reading else NO_READING
        if self._safety.state is State.READ_ONLY:
            obstacle = READ_ONLY
        elif self._safety.unsafe:
            obstacle = NOT_OFF
        self._outbox.append(replace(self._reply(order.id), obstacle=obstacle))

    def _take_stop(self, order: Order) -> None:
        if not self._is_for_this_bench(order.bench):
            reply = replace(self._reply(order.id, OTHER_BENCH), evidence="other bench")
            self._outbox += [Log("stop", OTHER_BENCH), reply]
        elif self._safety.state is State.READ_ONLY:
            self._outbox += [Log("stop", READ_ONLY), self._reply(order.id, READ_ONLY)]
        else:
            self._note_stop()
            self._outbox.append(Obey("stop"))
            gives_up = self._stops.get(order.id, self._now + self._patience)
            _keep(self._stops, order.id, gives_up, BACKLOG)
            if order.version >= ORDER_VERSION:
                self._outbox.append(self._pending(order.id, NOT_OFF))

    def _is_for_this_bench(self, bench: Mapping[str, Identity]) -> bool:
        """A stop that doesn't list this node, as from an earlier file, counts if it lists any
        other converter of this bench."""
        grid = self._grid
        names = [self._name] if self._name in bench else bench.keys() & grid.names
        return not bench or any(bench[name].same_bench(identify(grid, name)) for name in names)

    def _answer_stops(self) -> bool:
        """Answer the stops whose outcome is known or overdue. True if there was one."""
        for id, gives_up in list(self._stops.items()):
            if not self._safety.unsafe:
                if self._safety.stop_verified:
                    reply = replace(self._reply(id), evidence="read back")
                else:
                    reply = replace(self._reply(id, NOT_VERIFIED), evidence="sent")
            elif self._now > gives_up:
                reply = self._pending(id, NOT_OFF)
            else:
                continue
            del self._stops[id]
            self._outbox += [Log("stop", "" if reply.done else reply.detail), reply]
        return bool(self._outbox)

    def _enqueue(self, order: Order) -> None:
        default = -math.inf if order.action in _MUST_EXPIRE else math.inf
        expires = order.expires.get(self._name, default)
        gives_up = self._now + self._patience
        job = _Job(order, self._when_issued(order), expires, gives_up, self._stop_count)
        if order.sessions.get(self._name, self._blank.session) != self._blank.session:
            self._conclude(order, RESTARTED)
        elif self._safety.state is State.READ_ONLY:
            self._conclude(order, READ_ONLY)
        elif len(self._queue) >= BACKLOG:
            self._conclude(order, TOO_MANY)
        else:
            self._queue[order.id] = job

    def _when_issued(self, order: Order) -> float:
        """An older command doesn't say, but it begins an arm or a reset with a ping."""
        if order.version >= ORDER_VERSION:
            return order.issued.get(self._name, -math.inf)
        if order.action in _MUST_EXPIRE and self._old_pings:
            _, pinged = self._old_pings.popitem()
            if self._now - pinged <= PING_LIFE:
                return pinged
        return self._now

    def _take_step(self) -> bool:
        """Take the first job one step on. False if there is none, or it must wait."""
        job = next(iter(self._queue.values()), None)
        if job is None:
            return False
        refusal = ""
        try:
            if self._steps is None:
                self._require_current(job)
                self._steps = self._handlers[job.order.action](job)
            step = next(self._steps, None)
        except GridloopError as error:
            step, refusal = None, str(error)
        if isinstance(step, str):
            self._waiting_for = step
            return False
        if step is None:
            self._steps = None
            del self._queue[job.order.id]
            self._conclude(job.order, refusal)
        else:
            self._outbox.append(step)
        return True

    def _conclude(self, order: Order, refusal: str) -> None:
        reply = self._reply(order.id, refusal)
        _keep(self._answers, order.id, reply, REMEMBERED)
        self._outbox += [Log(order.action, refusal), reply]

    def _require_current(self, job: _Job) -> None:
        """Wherever an order was held up, a stop or its own deadline may have overtaken it."""
        self._require_no_stop_since(job)
        if self._now > job.expires:
            raise GridloopError(EXPIRED)

    def _require_no_stop_since(self, job: _Job) -> None:
        stopped = job.issued < self._last_stop or job.stops_before < self._stop_count
        if stopped and job.order.action in _OVERTAKEN_BY_A_STOP:
            raise GridloopError(OVERTAKEN)

    def _wait_for_device(self, job: _Job, obstacle: Callable[[], str]) -> _Steps[None]:
        while why := obstacle():
            if self._now > min(job.gives_up, job.expires):
                raise GridloopError(why)
            yield why
            self._require_no_stop_since(job)
        self._require_current(job)

    def _perform(self, task: Task, why: str, job: _Job | None = None) -> _Steps[Plan | None]:
        """Have a task done. With `job`, wait for it only while that is current."""
        self._task = task
        yield task
        while self._task:
            yield why
            if job:
                self._require_current(job)
        if isinstance(self._outcome, GridloopError):
            raise self._outcome
        return self._outcome

    def _arm(self, job: _Job) -> _Steps[None]:
        yield from self._wait_for_device(job, lambda: self._obstacle_to_arming(job))
        self._take_lease(job.order)
        yield Obey("arm", job.expires)
        while self._safety.state is State.STARTING and not self._safety.switched_on:
            if self._now > job.expires:
                raise GridloopError(SWITCHING_ON)
            yield SWITCHING_ON
        if self._safety.state not in ENERGISED:
            raise GridloopError(f"it is {self._safety.state} ({self._safety.reason})")

    def _obstacle_to_arming(self, job: _Job) -> str:
        if self._safety.state is State.TRIPPED:
            raise GridloopError(f"it is tripped ({self._safety.reason}). Reset it first")
        if self._safety.rival:
            raise GridloopError(in_words(self._safety.rival))
        # A scenario's arm never expires, and like `node --arm` waits for the device once armed.
        if self._safety.reading is None and job.expires < math.inf:
            return NO_READING
        return NOT_OFF if self._safety.unsafe else ""

    def _reset(self, job: _Job) -> _Steps[None]:
        yield from self._wait_for_device(job, lambda: NOT_OFF if self._safety.unsafe else "")
        yield Obey("reset")

    def _excite(self, job: _Job) -> _Steps[None]:
        controller, order = self._controller, job.order
        if order.excitation is None:
            self._withdraw(order.offer)
            if order.offer in ("", self._excited_by):
                yield Excite(None)
            return
        if controller.plan.design:
            raise GridloopError(HAS_DESIGN)
        if self._safety.state is not State.RUNNING:
            raise GridloopError(f"it is {self._safety.state}, and must be running")
        if controller.exciter and self._now < controller.exciter.end:
            raise GridloopError(EXCITED)
        yield Excite(Exciter(order.excitation, controller.plan, self._now))
        self._excited_by = order.id

    def _set(self, job: _Job) -> _Steps[None]:
        change = SetPoints(job.order.voltage, job.order.weights.get(self._name))
        keys = [key for key, value in asdict(change).items() if value is not None]
        if not keys:
            raise GridloopError(NOTHING_TO_SET)
        if any(job.issued < self._last_set.get(key, -math.inf) for key in keys):
            raise GridloopError(SUPERSEDED)
        self._controller.dispatch.check(change, self._controller.plan)
        self._last_set |= dict.fromkeys(keys, job.issued)
        yield change

    def _apply(self, job: _Job) -> _Steps[None]:
        """Both halves of a change of design at once, as older commands order it."""
        yield from self._prepare(job)
        yield from self._change(*self._offers.pop(job.order.id))

    def _prepare(self, job: _Job) -> _Steps[None]:
        before = self._controller.plan
        after = yield from self._perform(Vet(job.order.design or "", before), VETTING, job)
        dispatch = self._controller.dispatch
        try:
            dispatch.check(dispatch.set_points, after or before)
        except GridloopError as error:
            raise GridloopError(
                f"first change its set-points: under that design, {error}"
            ) from None
        _keep(self._offers, job.order.id, _Offer(before, after or before), OFFERS)

    def _commit(self, job: _Job) -> _Steps[None]:
        offer = self._offers.get(job.order.offer)
        if offer is None or offer.before is not self._controller.plan:
            raise GridloopError(NOT_PREPARED)
        yield from self._change(offer.before, offer.after)

    def _revert(self, job: _Job) -> _Steps[None]:
        self._withdraw(job.order.offer)
        offer = self._offers.pop(job.order.offer, None)
        if offer and offer.after is self._controller.plan:
            yield from self._change(offer.after, offer.before)

    def _change(self, old: Plan, new: Plan) -> _Steps[None]:
        """Run and store the new plan, or else neither."""
        if new is old:
            return
        yield from self._perform(ChangePlan(new), STORING)
        try:
            yield from self._perform(Store(new.design), STORING)
        except GridloopError:
            yield from self._perform(ChangePlan(old), STORING)
            raise

    def _withdraw(self, id: str) -> None:
        """Keep the order of this id from acting, should it still be on its way."""
        _keep(self._answers, id, self._answers.get(id, self._reply(id, WITHDRAWN)), REMEMBERED)


def _keep(table: dict[str, T], key: str, value: T, most: int) -> None:
    """Enter a value, and drop the oldest entry if there are then too many."""
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
