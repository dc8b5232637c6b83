"""A node as a process: joins the tick to a real device, broker, clock and disk."""

import asyncio
import contextlib
import gc
import logging
import math
import os
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Literal, NamedTuple

from msgspec.structs import replace

from ...configs.designs.set_points import SetPoints
from ...configs.errors import GridloopError
from ...configs.hardware.credentials import Credentials
from ...drivers.converter import Driver
from ...drivers.device import open_device
from ...drivers.errors import DeviceError
from ..core.plan import Plan
from ..core.safety.states import ENERGISED, LATCHED, State
from ..node.node import STATUS_INTERVAL, Node, Ports, Start
from ..node.order_service import Facilities, OrderService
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
        if options.forget_applied:
            store.save_design(None)
        plan = store.load_plan(plan)
        saved_state = store.load()
        if options.reset and saved_state.state in LATCHED:
            store.save(saved_state := replace(saved_state, state=State.STANDBY, reason=""))
        if options.forget_applied:
            store.save(saved_state := replace(saved_state, set_points=SetPoints()))
        if kept := str(saved_state.set_points):
            _log.warning("keeping the %s from `gridloop set`; --forget-applied drops it", kept)

        grid, clock = plan.grid, Clock(options.time_scale)
        gate = supervision.Gate() if options.supervised == "lockstep" else None
        now = gate.now if gate else clock.now
        device = open_device(grid, plan.name, read_only=options.start == "read-only")
        stack.push_async_callback(device.close)

        def on_output(topic: str, payload: bytes) -> None:
            if gate:
                gate.hold(node, topic, payload)
            else:
                node.receive(topic, payload)

        def on_order(payload: bytes) -> None:
            orders.receive(payload)

        # In lock-step a stalled broker must be waited for: a new connection would lose messages.
        connections = Connections(
            plan, options.credentials, on_output, on_order, replace_silent=not gate
        )
        remember = store.save
        if not gate:  # in lock-step, what a killed node has latched must not depend on the disk
            remember = stack.enter_context(contextlib.closing(Background(remember))).submit

        def subscribe() -> None:
            connections.outputs.resubscribe(node.subscriptions)

        record = _recording(options.record, stack)
        ports = Ports(device, now, connections.publish, record, remember, subscribe)
        # About five times a real second, however slowly the plant's time passes.
        interval = STATUS_INTERVAL * options.time_scale
        if gate:
            interval = min(interval, _LOCKSTEP_STATUS_TICKS * grid.control.period)
        watch.last_resort = lambda: _stop_and_exit(device, store, options.start == "read-only")
        node = Node(plan, ports, options.start, saved_state, interval)
        tick_timer = None
        if not gate:
            # Staggered, so that nodes on one machine or one serial bus take turns.
            phase = grid.control.period * grid.names.index(plan.name) / len(grid.names)
            tick_timer = TickTimer(clock, grid.control.period, phase)
            stack.callback(tick_timer.close)
        facilities = Facilities(
            resubscribe=subscribe,
            check_storage=store.require_room,
            store=store.save_design,
            beside_tick=in_own_thread,
            clock_rate=options.time_scale,
        )
        if tick_timer:
            facilities = facilities._replace(hurry=tick_timer.hurry, align=tick_timer.align)
        orders = OrderService(node, now, connections.publish, facilities)
        subscribe()
        await stack.enter_async_context(connections.kept())

        jobs: list[Coroutine[Any, Any, object]] = [shutdown.wait()]
        if tick_timer:
            jobs.append(keep_ticking(node, orders, connections, watch, tick_timer, clock))
            jobs.append(do_chores(node, orders, connections, watch))
            watch.patience = lambda: _time_for_law(node, clock)
        if options.supervised:
            requests: asyncio.Queue[bytes] = asyncio.Queue()
            jobs.append(supervision.read_requests(requests.put_nowait))
            jobs.append(supervision.serve(requests, node, orders, connections, gate))
        claim_processor(options.cpu, options.priority)
        gc.collect()
        gc.freeze()
        try:
            await until_one_ends(*jobs)
        finally:
            safe = await node.shut_down()
            if node.controller.state in LATCHED:
                orders.advance()  # a stop may be waiting for its answer
            if not safe:
                raise GridloopError(
                    f"the device of {plan.name!r} did not confirm its safe state. Check the "
                    "converter, and switch it off by hand."
                )


def _recording(path: Path | None, stack: contextlib.AsyncExitStack) -> Callable[[Any], object]:
    if path is None:
        return lambda _: None
    recorder = stack.enter_context(contextlib.closing(Recorder(path)))
    return stack.enter_context(contextlib.closing(Background(recorder.write))).submit


def _time_for_law(node: Node, clock: Clock) -> float:
    """Real seconds that the law may block. Setting it up may take long while the output is off."""
    controller = node.controller
    if controller.state not in ENERGISED or not controller.switched_on:
        return math.inf
    grid, name = controller.plan.grid, controller.plan.name
    return max(grid.limits_of(grid.generator(name)).device_timeout / clock.scale, _LEAST_LAW_TIME)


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
