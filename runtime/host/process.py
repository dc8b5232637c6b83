"""A node as a process: joins the tick to a real device, broker, clock and disk."""

import asyncio
import contextlib
import gc
import logging
import math
import os
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from ...configs.designs.set_points import SetPoints
from ...configs.errors import GridloopError
from ...configs.hardware.credentials import Credentials
from ...drivers.converter import Driver
from ...drivers.device import open_device
from ...drivers.errors import DeviceError
from ...protocol.messages import Broadcast
from ..core.plan import Plan
from ..core.safety.states import ENERGISED, LATCHED, State
from ..node.node import STATUS_INTERVAL, Node, Ports, Start
from ..node.order_service import Facilities, OrderService
from ..node.saved_state import SavedState
from . import supervisor as supervision
from .background import Background, BackgroundLog, in_own_thread
from .blocked_law import LoopWatch
from .clock import Clock, TickTimer
from .connections import Connections
from .real_time import do_chores, keep_ticking
from .recorder import Recorder
from .state_store import StateStore
from .system import claim_processor, run_on_fastest_loop, until_one_ends

_LOCKSTEP_STATUS_TICKS = 50
_LEAST_LAW_TIME = 2.0  # seconds before a law counts as blocked, however short `device_timeout` is

_log = logging.getLogger(__name__)


class Options(NamedTuple):
    """The options of `gridloop node`."""

    start: Start
    state_folder: Path
    credentials: Credentials = Credentials()
    reset: bool = False
    forget_applied: bool = False
    record: Path | None = None
    cpu: int | None = None
    priority: int | None = None
    time_scale: float = 1.0
    supervised: Literal["realtime", "lockstep"] | None = None


def run_node(plan: Plan, options: Options) -> None:
    """Run until a signal, then leave the converter in its safe state."""
    handler = BackgroundLog()
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("gridloop").setLevel(logging.INFO)
    try:
        run_on_fastest_loop(_run(plan, options))
    finally:
        handler.close()


async def _run(plan: Plan, options: Options) -> None:
    shutdown = asyncio.Event()
    async with contextlib.AsyncExitStack() as stack:
        watch = stack.enter_context(LoopWatch(shutdown.set).watching())
        store = stack.enter_context(contextlib.closing(StateStore(options.state_folder, plan)))
        plan, saved_state = _recall(store, plan, options)
        read_only = options.start == "read-only"
        device = open_device(plan.grid, plan.name, read_only=read_only)
        stack.push_async_callback(device.close)
        watch.last_resort = lambda: _stop_and_exit(device, store, read_only)
        host = _Host(plan, options, stack, device, store, saved_state)
        await stack.enter_async_context(host.connections.kept())
        claim_processor(options.cpu, options.priority)
        gc.collect()
        gc.freeze()
        try:
            await until_one_ends(shutdown.wait(), *host.jobs(watch))
        finally:
            await host.shut_down()


def _recall(store: StateStore, plan: Plan, options: Options) -> tuple[Plan, SavedState]:
    """The design and the state that an earlier run left, less what the options drop."""
    if options.forget_applied:
        store.save_design(None)
    plan, saved_state = store.load_plan(plan), store.load()
    if options.reset and saved_state.state in LATCHED:
        store.save(saved_state := replace(saved_state, state=State.STANDBY, reason=""))
    if options.forget_applied:
        store.save(saved_state := replace(saved_state, set_points=SetPoints()))
    if kept := str(saved_state.set_points):
        _log.warning("keeping the %s from `gridloop set`; --forget-applied drops it", kept)
    return plan, saved_state


class _Host:
    """A node with its connections and its pace: a timer in real time, or a gate in lock-step."""

    def __init__(
        self,
        plan: Plan,
        options: Options,
        stack: contextlib.AsyncExitStack,
        device: Driver,
        store: StateStore,
        saved_state: SavedState,
    ) -> None:
        self._supervised, self._clock = options.supervised, Clock(options.time_scale)
        self._gate = self._timer = None
        facilities = Facilities(
            check_storage=store.require_room,
            store=store.save_design,
            beside_tick=in_own_thread,
            clock_rate=options.time_scale,
        )
        # About five times a real second, however slowly the plant's time passes.
        interval, period = STATUS_INTERVAL * options.time_scale, plan.grid.control.period
        if options.supervised == "lockstep":
            self._gate = supervision.Gate()
            # What a killed node has latched must not depend on the disk's speed.
            now, remember = self._gate.now, store.save
            interval = min(interval, _LOCKSTEP_STATUS_TICKS * period)
        else:
            now = self._clock.now
            remember = stack.enter_context(contextlib.closing(Background(store.save))).submit
            # Staggered, so that nodes on one machine or one serial bus take turns.
            phase = period * plan.grid.place(plan.name) / len(plan.grid.names)
            self._timer = stack.enter_context(
                contextlib.closing(TickTimer(self._clock, period, phase))
            )
            facilities = facilities._replace(hurry=self._timer.hurry, align=self._timer.align)
        # In lock-step a stalled broker must be waited for: a new connection would lose messages.
        self.connections = Connections(
            plan, options.credentials, self._hear, self._obey, replace_silent=not self._gate
        )
        ports = Ports(device, now, self.connections, _recording(options.record, stack), remember)
        self._node = Node(plan, ports, options.start, saved_state, interval)
        self._orders = OrderService(self._node, facilities)

    def jobs(self, watch: LoopWatch) -> Iterator[Coroutine[Any, Any, object]]:
        """All that runs until the process ends."""
        parts = self._node, self._orders, self.connections
        if self._timer:
            watch.patience = lambda: _time_for_law(self._node, self._clock)
            yield keep_ticking(*parts, watch, self._timer, self._clock)
            yield do_chores(*parts, watch)
        if self._supervised:
            requests: asyncio.Queue[bytes] = asyncio.Queue()
            yield supervision.read_requests(requests.put_nowait)
            yield supervision.serve(requests, *parts, self._gate)

    async def shut_down(self) -> None:
        """Leave the converter in its safe state, or raise."""
        safe = await self._node.shut_down()
        if self._node.safety.state in LATCHED:
            self._orders.advance()  # a stop may be waiting for its answer
        if not safe:
            raise GridloopError(
                f"the device of {self._node.name!r} did not confirm its safe state. Check the "
                "converter, and switch it off by hand."
            )

    def _hear(self, sender: str, message: Broadcast) -> None:
        if self._gate:
            self._gate.hold(self._node, sender, message)
        else:
            self._node.hear(sender, message, self._clock.now())

    def _obey(self, payload: bytes) -> None:
        self._orders.receive(payload)


def _recording(path: Path | None, stack: contextlib.AsyncExitStack) -> Callable[[Any], object]:
    if path is None:
        return lambda _: None
    recorder = stack.enter_context(contextlib.closing(Recorder(path)))
    return stack.enter_context(contextlib.closing(Background(recorder.write))).submit


def _time_for_law(node: Node, clock: Clock) -> float:
    """Real seconds that the law may block. Setting it up may take long while the output is off."""
    if node.safety.state not in ENERGISED or not node.safety.switched_on:
        return math.inf
    return max(node.controller.plan.limits.device_timeout / clock.scale, _LEAST_LAW_TIME)


def _stop_and_exit(device: Driver, store: StateStore, read_only: bool) -> None:
    """End a process whose law cannot be interrupted. The event loop is stuck, so no order acts."""
    reason, outcome = "the control law blocked, and could not be interrupted", "is left as it is"
    try:
        if not read_only:
            store.save(replace(store.last, state=State.TRIPPED, reason=reason))
            verified = device.stop_from_thread()
            outcome = "is off" if verified else "was sent its stop, which is not verified"
    except DeviceError as error:
        outcome = f"may still be on ({error}). Switch it off by hand"
    finally:
        _log.error("%s. The node ends, and its converter %s.", reason, outcome)
        logging.shutdown()
        os._exit(1)
