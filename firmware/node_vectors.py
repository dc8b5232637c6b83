"""Whole ticks for `gl_node_tick` to replay: what the Python node commands and announces.

The readings are scripted, and kept to what both nodes handle alike. Supervision, weights,
healing and the bounds on currents are the Python node's alone. So it is given no stiffness to keep
those bounds by, and the script ends if it holds.
"""

import math
from collections.abc import Iterator
from random import Random
from typing import Any, Literal, NamedTuple

from ..configs.designs.design_file import Design
from ..configs.designs.stiffness import Stiffness
from ..configs.hardware.signals import LocalLoop, Reading, Setting
from ..protocol.messages import Role
from ..runtime import Output
from ..runtime.core.controller import Controller
from ..runtime.core.plan import Plan
from ..runtime.core.safety.states import State
from ..runtime.core.values import View, Write
from .literals import single

_ORDERS = None, "arm", "stop"
"""As `node_order` in check.h."""
_ACTIONS = "stop", "start", "command"
"""As `gl_action` in gridloop.h."""


class _Tick(NamedTuple):
    reading: Reading
    heard: dict[str, Output]
    order: Literal["arm", "stop"] | None = None
    repeats: int = 1
    """Only the last is compared: float32 may end a ramp or a delay one tick sooner or later."""


def node_vectors(design: Design, name: str, random: Random) -> tuple[list[Any], list[Output]]:
    """The rows of `node_vector`, and each one's neighbours' outputs."""
    plan, names = Plan(design.grid, name, design), design.neighbours(name)
    plan.survey()
    plan.stiffness = plan.stiffness_at_rest = dict.fromkeys(
        plan.stiffness, Stiffness(0.0, math.inf)
    )
    node = Controller(plan)
    rows, outputs = [], []
    now, loop, silence = 0.0, LocalLoop(0.0, 0.0, 0.0, 0.0), Output(0.0, 0.0, 0.0, 0.0)

    def run(reading: Reading, heard: dict[str, Output]) -> tuple[Any, ...]:
        nonlocal now, loop
        now += design.grid.control.period
        node.observe(now, reading)
        node.begin(Setting(reading.enabled, None, None))
        view = View(heard, plan.links, roles=dict.fromkeys(names.keys() - heard, Role.ABSENT))
        role, told, _ = node.announce(now, view)
        if write := node.decide(now, view):
            node.confirm(write, done=True, verified=True)
        write = write or Write("stop")
        loop = write.local_loop or loop
        commanded = _ACTIONS.index(write.kind), write.command, loop.feedback(0.0, 0.0)
        return *commanded, int(role), told.share, told.consensus

    for reading, heard, order, repeats in _script(design, name, random):
        if order == "arm":
            node.safety.obey("reset")
        if order:
            node.safety.obey(order)
        *_, expected = (run(reading, heard) for _ in range(repeats))
        if node.safety.state is State.HOLDING:
            break
        mask = sum(1 << place for place, other in enumerate(names) if other in heard)
        shown = reading.voltage, reading.current, bool(reading.enabled), reading.limited
        rows.append((_ORDERS.index(order), repeats, shown, mask, *expected))
        outputs += [heard.get(other, silence) for other in names]
    return rows, outputs


def _script(design: Design, name: str, random: Random) -> Iterator[_Tick]:
    """A start on a live grid, sharing, each limit, a trip, a start on a dead grid, and a stop."""
    grid, links = design.grid, design.neighbours(name)
    rated, period = grid.rating.voltage, grid.control.period
    limits = grid.limits_of(grid.generator(name))

    def state(of: str, unrest: float) -> tuple[float, float]:
        voltage, current = design.operating_point(of)
        voltage += unrest * rated * random.uniform(-0.002, 0.002)
        return single(voltage), single(current * (1 - unrest * random.uniform(0, 0.05)))

    def output(of: str, unrest: float, consensus: float) -> Output:
        voltage, current = state(of, unrest)
        share = current / grid.generator(of).rated_current
        return Output(voltage, current, single(share), single(0.01 * rated + consensus))

    def tick(unrest: float = 1.0, consensus: float = 0.0, limited: bool = False) -> _Tick:
        heard = [other for other in links if random.random() >= 0.1 * unrest]
        outputs = {other: output(other, unrest, consensus) for other in heard}
        return _Tick(Reading(*state(name, unrest), limited, enabled=True), outputs)

    rest = tick(unrest=0.0)
    off = rest._replace(reading=Reading(single(0.98 * rest.reading.voltage), 0.0, enabled=False))
    yield off._replace(repeats=3)  # until each end knows the other's clock
    if grid.generator(name).battery:
        return
    yield off._replace(order="arm")
    ramp = math.ceil(grid.soft_start / period)
    yield from (tick() for _ in range(min(ramp // 2, 5)))
    yield rest._replace(repeats=ramp + math.ceil(0.2 * rated / limits.slew / period) + 2)
    yield from (tick() for _ in range(12))
    yield from (tick(limited=count < 2) for count in range(10))
    # Neighbours whose θ is far off drive the command at its slew limit, to each end of its range.
    pull = sum(design.sharing.consensus_weights[link] for link in links.values())
    for side in 1, -1:
        far = side * rated / max(4 * pull, 0.1)
        yield from (tick(consensus=far * count) for count in range(1, 6))
        yield from (tick() for _ in range(8))
    if limits.under_voltage:
        low = rest.reading._replace(voltage=single(limits.under_voltage / 2))
        yield _Tick(low, {}, repeats=math.ceil(limits.trip_delay / period) + 3)
    yield off._replace(order="stop")
    yield _Tick(Reading(0.0, 0.0, enabled=False), {}, "arm")
    yield from (_Tick(Reading(0.0, 0.0, enabled=True), {}) for _ in range(min(ramp // 2, 3)))
    yield rest._replace(order="stop", heard={})
