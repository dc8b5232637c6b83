"""Carries out an operator's orders beside the tick, and answers each."""

import asyncio
import contextlib
import logging
import math
from collections import OrderedDict
from collections.abc import Callable

import msgspec

from ..configs.errors import GridloopError
from ..drivers.link import Link
from ..drivers.messages import (
    MAX_ORDER_BYTES,
    Excitation,
    Order,
    Reply,
    decode_order,
    order_topic,
    topic,
)
from .clock import Metronome
from .excitation import Exciter
from .memory import Memory
from .node import Node
from .redesign import adopt, parse_offer
from .states import LATCHED, State

_BACKLOG = 16
_REMEMBERED = 64

_log = logging.getLogger(__name__)


class Orders:
    def __init__(
        self,
        node: Node,
        link: Link,
        memory: Memory,
        now: Callable[[], float],
        metronome: Metronome | None,
    ) -> None:
        self._node, self._link, self._memory = node, link, memory
        self._now, self._metronome = now, metronome
        self._plan = node.controller.plan
        self._queue: asyncio.Queue[Order] = asyncio.Queue(_BACKLOG)
        self._answers: OrderedDict[str, Reply] = OrderedDict()

    def receive(self, payload: bytes) -> None:
        order = decode_order(payload)
        if order is None:
            _log.debug("ignored an order that is malformed or over %d bytes", MAX_ORDER_BYTES)
            return
        if order.targets is not None and self._plan.name not in order.targets:
            return
        if order.action == "stop" and order.id not in self._answers:
            # A stop waits behind nothing, and overrides what was ordered before it.
            self._node.obey("stop")
            if self._metronome:
                self._metronome.hurry()
            while not self._queue.empty():
                # Answered now, or its operator would repeat it and undo the stop.
                dropped = self._queue.get_nowait()
                if dropped.action not in ("stop", "ping"):
                    refusal = Reply(dropped.id, False, "a stop overtook it", self._now())
                    self._answers.setdefault(dropped.id, refusal)
        with contextlib.suppress(asyncio.QueueFull):
            self._queue.put_nowait(order)

    async def serve(self) -> None:
        reply_topic = topic(self._plan.grid.name, "reply", self._plan.name)
        while True:
            order = await self._queue.get()
            if order.id not in self._answers:
                self._answers[order.id] = await self._answer(order)
                while len(self._answers) > _REMEMBERED:
                    self._answers.popitem(last=False)
            self._link.publish(reply_topic, msgspec.json.encode(self._answers[order.id]))

    async def _answer(self, order: Order) -> Reply:
        try:
            await self._carry_out(order)
        except GridloopError as error:
            _log.warning("refused the order to %s: %s", order.action, error)
            return Reply(order.id, False, str(error), self._now())
        if order.action != "ping":
            _log.info("carried out the order to %s", order.action)
        return Reply(order.id, True, self._node.controller.state, self._now())

    async def _carry_out(self, order: Order) -> None:
        controller = self._node.controller
        if order.action == "ping":
            return
        if controller.state is State.READ_ONLY:
            raise GridloopError("it is read-only, and never writes to its device")
        match order.action:
            case "stop":
                await self._until_safe()
            case "arm":
                self._require_current(order)
                self._arm()
            case "reset":
                if controller.state in LATCHED:
                    await self._until_safe()
                    self._require_current(order)
                    self._node.obey("reset")
            case "apply":
                await self._apply(order.design or "")
            case "excite":
                self._excite(order.excitation)

    def _require_current(self, order: Order) -> None:
        """An order that was held up, in a network or a frozen process, may have been overtaken."""
        if self._now() > order.expires.get(self._plan.name, -math.inf):
            raise GridloopError("the order had expired")

    def _arm(self) -> None:
        controller = self._node.controller
        if controller.state is State.TRIPPED:
            raise GridloopError(f"it is tripped ({controller.reason}). Reset it first")
        if not controller.has_reading:
            raise GridloopError("its device gives no plausible reading")
        self._node.obey("arm")

    def _excite(self, excitation: Excitation | None) -> None:
        controller = self._node.controller
        controller.exciter = None
        if excitation is None:
            return
        if controller.state is not State.RUNNING:
            raise GridloopError(f"it is {controller.state}, and must be running")
        controller.exciter = Exciter(excitation, controller.plan, self._now())
        if self._metronome:
            self._metronome.align(controller.exciter.start)

    async def _until_safe(self) -> None:
        grid = self._plan.grid
        deadline = self._now() + grid.limits_of(grid.generator(self._plan.name)).device_timeout
        while self._node.controller.unsafe:
            if self._now() > deadline:
                raise GridloopError("its device has not confirmed the safe state; still trying")
            await asyncio.sleep(0.01)

    async def _apply(self, text: str) -> None:
        design = await asyncio.to_thread(parse_offer, text)
        if design.seal == self._node.controller.plan.seal:
            return
        plan = adopt(self._node.controller.plan, design)
        await asyncio.to_thread(self._memory.remember_design, design)
        self._node.replace_plan(plan)
        await self._link.resubscribe([*self._node.subscriptions, order_topic(plan.grid.name)])
