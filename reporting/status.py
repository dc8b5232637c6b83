"""`gridloop status`: listens to the nodes for a moment, and gives their states as a table."""

import asyncio
import contextlib
import time

from ..configs.designs.design_file import Design
from ..configs.hardware.credentials import Credentials
from ..configs.microgrid.grid import Grid
from ..protocol.messages import Status
from ..runtime.node.node import STATUS_INTERVAL
from .bench_state import BenchState, NodeView, healing_lines, running_spread
from .formatting import number
from .telemetry import listener

_HEADER = "generator", "state", "V", "A", "share %", "command V", "link ms", "late ms", "missed"


async def listen_to_nodes(
    grid: Grid, design: Design | None, credentials: Credentials, wait: float | None
) -> list[NodeView]:
    """Listen until every node has been heard a few times, or for `wait` seconds."""
    bench, complete = BenchState(grid, design), asyncio.Event()

    def hear(name: str, status: Status) -> None:
        bench.hear(name, status, time.monotonic())
        if len(bench.latest) == len(grid.generators):
            complete.set()

    async with listener(grid, credentials, hear).kept(required=True):
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait or bench.stale_after):
                await complete.wait()
                # Two nodes for one generator show only by speaking in turn.
                await asyncio.sleep(2.2 * max(STATUS_INTERVAL, grid.control.period))
        return bench.nodes(time.monotonic())


def status_table(nodes: list[NodeView]) -> str:
    """A row for each node, a line that sums them up, and lines on lost nodes and alarms."""
    rows = [_HEADER] + [
        (
            node.name,
            node.state,
            *map(number, (node.voltage, node.current, node.share, node.command)),
            number(node.link_age, 0, 1e3),
            number(node.lateness, 2, 1e3),
            number(node.missed, 0),
        )
        for node in nodes
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row, reason in zip(rows, ["", *(node.reason for node in nodes)], strict=True):
        cells = (f"{cell:{'<' if k < 2 else '>'}{widths[k]}}" for k, cell in enumerate(row))
        lines.append("  ".join([*cells, reason]).rstrip())
    total = f"{sum(node.state == 'running' for node in nodes)} of {len(nodes)} running"
    if (spread := running_spread(nodes)) is not None:
        total += f", their shares within {number(spread)} points"
    return "\n".join([*lines, total + ".", *healing_lines(nodes), *_alarm_lines(nodes)])


def _alarm_lines(nodes: list[NodeView]) -> list[str]:
    """One line for each alarm, which names every node that has it."""
    names: dict[str, list[str]] = {}
    for node in nodes:
        for alarm in node.alarms:
            names.setdefault(alarm, []).append(node.name)
    return [f"ALARM at {', '.join(each)}: {alarm}." for alarm, each in names.items()]
