"""A node's two tasks in real time: its ticks, and what must go on while no tick does."""

import itertools

from ...drivers.stream import may_hold_loop
from ..core.plan import Plan
from ..core.safety.states import State
from ..node.node import Node
from ..node.order_service import OrderService
from .blocked_law import LoopWatch
from .clock import Clock, TickTimer
from .connections import Connections
from .system import ServiceWatchdog

# Outputs are mostly read at the tick. Hearing some as they arrive keeps the age bounds tight.
_LISTEN_EVERY = 64
_ALARM_EVERY = 0.5  # seconds between looks at the connections


async def keep_ticking(
    node: Node,
    orders: OrderService,
    connections: Connections,
    watch: LoopWatch,
    tick_timer: TickTimer,
    clock: Clock,
) -> None:
    """Run a tick at each deadline, for ever."""
    watchdog, plan, always, alarm_due = ServiceWatchdog(), None, True, 0.0
    for count in itertools.count():
        lateness, skipped = await tick_timer.wait()
        if node.controller.plan is not plan:
            plan = node.controller.plan
            always = _must_listen(plan, clock)
        # A stop must be heard before the writes that switch a converter on, and between them.
        starting = node.safety.state is State.STARTING
        if starting or skipped:
            await connections.orders.caught_up()
        if may_hold_loop.get() == starting:
            may_hold_loop.set(not starting)
        connections.outputs.collect(always or starting or count % _LISTEN_EVERY == 0)
        await node.tick(lateness, skipped)
        orders.advance()
        watch.ticked = True
        if (now := clock.now()) >= alarm_due:
            alarm_due = now + _ALARM_EVERY * clock.scale
            node.set_link_alarm(connections.alarm())
        watchdog.feed(now)


async def do_chores(
    node: Node, orders: OrderService, connections: Connections, watch: LoopWatch
) -> None:
    """Keep orders moving while a tick waits for its device or its deadline."""
    while await watch.idle.wait():
        watch.idle.clear()
        orders.advance()
        node.set_link_alarm(connections.alarm())


def _must_listen(plan: Plan, clock: Clock) -> bool:
    """Where an output that waits a period would be too old, or ticks are too rare to save much."""
    period = plan.grid.control.period
    return plan.design is None or period > 0.1 * clock.scale or plan.grid.max_age < 3.5 * period
