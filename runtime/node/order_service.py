"""Joins the rules for orders to a node: carries out their effects, and sends their replies."""

import asyncio
import logging
import math
import secrets
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from ...configs.designs.design_file import Design
from ...configs.designs.set_points import SetPoints
from ...configs.errors import GridloopError
from ...drivers.bounded_log import BoundedLog
from ...protocol.messages import ORDER_VERSION, Action, Order, Reply
from ...protocol.wire import MAX_ORDER_BYTES, decode_order
from ..core.plan import Plan
from ..orders.redesign import vet
from ..orders.rules import ChangePlan, Effect, Excite, Log, Obey, Orders, Store, Task, Vet
from .node import Node

Outcome = Plan | GridloopError | None

_log = logging.getLogger(__name__)


def _nothing(*_: object) -> None:
    pass


def _at_once(work: Callable[[], Outcome], done: Callable[[Outcome], None]) -> None:
    done(work())


class Facilities(NamedTuple):
    """What orders need of a node's process. The defaults suit a node with no clock or disk."""

    hurry: Callable[[], None] = _nothing
    """Have a tick now."""
    align: Callable[[float], None] = _nothing
    """Shift the ticks so that one falls on this time."""
    check_storage: Callable[[str], None] = _nothing
    """Raise unless a design of this text could be stored."""
    store: Callable[[Design | None], None] = _nothing
    beside_tick: Callable[[Callable[[], Outcome], Callable[[Outcome], None]], None] = _at_once
    """Do slow work without holding up the tick, and then pass on its outcome."""
    clock_rate: float = 1.0


class OrderService:
    """The one way by which orders reach a node, from the broker or from a scenario."""

    def __init__(self, node: Node, facilities: Facilities = Facilities()) -> None:  # noqa: B008
        self._node, self._now, self._facilities = node, node.ports.now, facilities
        self._orders = Orders(
            node.controller, node.session, node.identity, self._now(), facilities.clock_rate
        )
        self._log = BoundedLog(_log)
        self._advancing = False
        self._offer = ""
        self._beside_tick = 0

    def receive(self, payload: bytes) -> None:
        """Take a message from the topic for orders."""
        if order := decode_order(payload):
            self._take(order)
        else:
            text = f"ignored an order that is malformed, or over {MAX_ORDER_BYTES >> 20} MiB"
            self._log.log(logging.WARNING, text)

    def give(
        self, action: Action, points: SetPoints | None = None, design: str | None = None
    ) -> None:
        """Take a scenario's order, which is given here and now and does not expire.

        A `commit` is about the design that was last given.
        """
        name = self._node.name
        times = {"issued": {name: self._now()}, "expires": {name: math.inf}}
        points = points or SetPoints()
        weights = {} if points.weight is None else {name: points.weight}
        order = Order(
            secrets.token_hex(8),
            action,
            version=ORDER_VERSION,
            voltage=points.voltage,
            weights=weights,
            design=design,
            offer=self._offer,
        )
        if design:
            self._offer = order.id
        self._take(msgspec.structs.replace(order, **times))

    async def worked_beside_tick(self) -> None:
        """Wait until no design is being checked or stored."""
        while self._beside_tick:  # noqa: ASYNC110
            await asyncio.sleep(0.002)

    def advance(self) -> None:
        """Do what has become possible or overdue. Call it after each tick."""
        self._log.flush()
        if self._advancing or self._orders.idle:
            return
        self._advancing = True
        try:
            for effect in self._orders.advance(self._now()):
                self._carry_out(effect)
        finally:
            self._advancing = False

    def _take(self, order: Order) -> None:
        self._orders.receive(order, self._now())
        self.advance()

    def _carry_out(self, effect: Effect) -> None:
        node, facilities = self._node, self._facilities
        match effect:
            case Reply():
                node.ports.link.reply(effect)
            case Obey(action, until, reason):
                node.obey(action, until, reason)
                if node.safety.unsafe or (action == "arm" and not node.safety.switched_on):
                    facilities.hurry()
            case Excite(exciter):
                node.controller.exciter = exciter
                if exciter:
                    facilities.align(exciter.start)
            case SetPoints():
                node.set(effect)
            case Log(action, ""):
                self._log.log(logging.INFO, f"carried out the order to {action}")
            case Log(action, refusal):
                self._log.log(logging.WARNING, f"the order to {action} is not confirmed: {refusal}")
            case ChangePlan():
                self._finish(effect, self._attempt(effect))
            case Vet() | Store():

                def finish(outcome: Outcome) -> None:
                    self._beside_tick -= 1
                    self._finish(effect, outcome)

                self._beside_tick += 1
                facilities.beside_tick(lambda: self._attempt(effect), finish)

    def _attempt(self, task: Task) -> Outcome:
        try:
            match task:
                case Vet(text, current):
                    plan = vet(current, text)
                    if plan is not current:
                        self._facilities.check_storage(text)
                    return plan
                case ChangePlan(plan):
                    self._node.replace_plan(plan)
                case Store(design):
                    self._facilities.store(design)
        except GridloopError as error:
            return error
        except Exception as error:  # a design that nobody foresaw must not end a live node
            _log.exception("a change of design failed")
            return GridloopError(f"the design cannot be taken: {error!r}")
        return None

    def _finish(self, task: Task, outcome: Outcome) -> None:
        self._orders.finish(task, outcome)
        self.advance()
