"""A node as a process: joins the tick to a real device, broker, clock and disk."""

import asyncio
import contextlib
import gc
import itertools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..configs.credentials import Credentials
from ..configs.errors import GridloopError
from ..drivers.device import Device
from ..drivers.link import Link
from ..drivers.messages import order_topic
from . import supervision
from .background import Background, BackgroundLog
from .clock import Clock, Metronome
from .host import (
    ServiceWatchdog,
    claim_processor,
    on_shutdown_signal,
    run_on_fastest_loop,
    until_one_ends,
)
from .memory import Memo, Memory
from .node import STATUS_INTERVAL, Node, Ports, Start
from .orders import Orders
from .plan import Plan
from .recorder import Recorder
from .states import LATCHED

_LOCKSTEP_STATUS_TICKS = 50
# Messages are mostly read at the tick. Hearing some as they arrive keeps the age bounds tight.
_LISTEN_EVERY = 16


class Options(NamedTuple):
    start: Start
    state_folder: Path
    credentials: Credentials = Credentials()
    reset: bool = False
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
    on_shutdown_signal(shutdown.set)
    async with contextlib.AsyncExitStack() as stack:
        memory = stack.enter_context(contextlib.closing(Memory(options.state_folder, plan)))
        plan = memory.recall_plan(plan)
        memo = memory.recall()
        if options.reset and memo.state in LATCHED:
            memory.remember(memo := Memo())

        grid, clock = plan.grid, Clock(options.time_scale)
        gate = supervision.Gate() if options.supervised == "lockstep" else None
        now = gate.now if gate else clock.now
        device = Device(grid, plan.name, read_only=options.start == "read-only")
        stack.push_async_callback(device.close)

        def receive(topic: str, payload: bytes) -> None:
            if topic not in node.subscriptions:
                if topic == orders_topic:
                    orders.receive(payload)
            elif gate and node.subscriptions[topic] != plan.name:
                gate.hold(node.subscriptions[topic], payload)
            else:
                node.receive(topic, payload)

        link = Link(grid.broker_of(plan.name), options.credentials, [], receive)
        remember = memory.remember
        if not gate:  # in lock-step, what a killed node has latched must not depend on the disk
            remember = stack.enter_context(contextlib.closing(Background(remember))).submit
        ports = Ports(device, now, link.publish, _recording(options.record, stack), remember)
        # About five times a real second, however slowly the plant's time passes.
        interval = STATUS_INTERVAL * options.time_scale
        if gate:
            interval = min(interval, _LOCKSTEP_STATUS_TICKS * grid.control.period)
        node = Node(plan, ports, options.start, memo, interval)
        metronome = None
        if not gate:
            # Staggered, so that nodes on one machine or one serial bus take turns.
            phase = grid.control.period * grid.names.index(plan.name) / len(grid.names)
            metronome = Metronome(clock, grid.control.period, phase)
            stack.callback(metronome.close)
        orders = Orders(node, link, memory, now, metronome)
        orders_topic = order_topic(grid.name)
        await link.resubscribe([*node.subscriptions, orders_topic])
        await stack.enter_async_context(link.kept())

        jobs = [shutdown.wait(), orders.serve()]
        if metronome:
            jobs.append(_keep_ticking(node, link, metronome, clock))
        if options.supervised:
            requests: asyncio.Queue[bytes] = asyncio.Queue()
            jobs.append(supervision.read_requests(requests.put_nowait))
            jobs.append(supervision.serve(requests, node, link, gate))
        claim_processor(options.cpu, options.priority)
        gc.collect()
        gc.freeze()
        try:
            await until_one_ends(*jobs)
        finally:
            if not await node.shut_down():
                raise GridloopError(
                    f"the device of {plan.name!r} did not confirm its safe state. Check the "
                    "converter, and switch it off by hand."
                )


def _recording(path: Path | None, stack: contextlib.AsyncExitStack) -> Callable[[Any], object]:
    if path is None:
        return lambda _: None
    recorder = stack.enter_context(contextlib.closing(Recorder(path)))
    return stack.enter_context(contextlib.closing(Background(recorder.write))).submit


async def _keep_ticking(node: Node, link: Link, metronome: Metronome, clock: Clock) -> None:
    watchdog, plan, always = ServiceWatchdog(), None, True
    for count in itertools.count():
        lateness, skipped = await metronome.wait()
        if node.controller.plan is not plan:
            plan = node.controller.plan
            always = _must_listen(plan)
        link.collect(keep_listening=always or count % _LISTEN_EVERY == 0)
        await node.tick(lateness, skipped)
        watchdog.feed(clock.now())


def _must_listen(plan: Plan) -> bool:
    """Where a message that waits a period would matter: in age, or to an operator."""
    period = plan.grid.control.period
    return plan.design is None or period > 0.1 or plan.grid.max_age < 3.5 * period
