"""One real node's memory and tick, on modular designs of growing size. Linux only.

The node talks to a real broker and plant. This process stands in for its neighbours: each answers
the node's output with the same values. Usage: python benchmarks/node_scale.py [GENERATORS ...].
"""

import asyncio
import contextlib
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from loops.trial import cpu_seconds, grid_of, process, wait_for_port
from msgspec.structs import replace

from gridloop.configs import Design, save_design
from gridloop.configs.hardware.credentials import Credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.design import design_grid
from gridloop.drivers.mqtt.link import Link
from gridloop.protocol.messages import Role, Status
from gridloop.protocol.topics import topic
from gridloop.protocol.wire import FIRST_SESSION, decode_broadcast, decode_status, encode_broadcast
from gridloop.testbed.broker import LocalBroker, free_port

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.random_grids import large_grid

NAME, GRIDLOOP = "dg1", (sys.executable, "-m", "gridloop")
ROUNDS, SECONDS = 5, 2.0


async def beside(design: Design, pid: int) -> str:
    """Be the node's neighbours, and describe it once it runs."""
    grid, neighbours = design.grid, list(design.neighbours(NAME))
    output, statuses = topic(grid.name, "output", NAME), list[Status]()

    def receive(source: str, payload: bytes) -> None:
        if source != output:
            statuses.extend(filter(None, [decode_status(payload)]))
        elif own := decode_broadcast(payload):
            echoes = dict.fromkeys([own.session, *range(1000, 999 + len(neighbours))], 0.0)
            for session, name in enumerate(neighbours, FIRST_SESSION):
                answer = replace(own, role=Role.SHARING, session=session, echoes=echoes)
                link.publish(topic(grid.name, "output", name), encode_broadcast(answer))

    topics = output, topic(grid.name, "status", NAME)
    link = Link(grid.broker, Credentials(), topics, receive, for_outputs=True)
    async with link.kept(required=True), asyncio.timeout(120):
        while not statuses:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        start = cpu_seconds(pid)
        while statuses[-1].state != "running":  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        ticks = []
        for _ in range(ROUNDS):
            first = statuses[-1]
            await asyncio.sleep(SECONDS)
            last = statuses[-1]
            ticks.append((last.cpu_seconds - first.cpu_seconds) / (last.ticks - first.ticks))
    assert statuses[-1].state == "running"
    assert None not in statuses[-1].links.values()
    return (
        f"{len(neighbours)} neighbours, tick {1e3 * statistics.median(ticks):.2f} ms, "
        f"memory {megabytes(pid, 'VmRSS'):.1f} MB (peak {megabytes(pid, 'VmHWM'):.1f}), "
        f"start {start:.2f} s"
    )


def megabytes(pid: int, key: str) -> float:
    return int(re.findall(rf"{key}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def measure(count: int) -> str:
    design = design_grid(grid_of(large_grid(count)), method="modular")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, port = LocalBroker("mosquitto", subprocess.DEVNULL), free_port()
        stack.callback(broker.stop)
        broker.start()
        own, *others = design.grid.generators
        generators = replace(own, device=replace(own.device, port=port)), *others
        grid = replace(design.grid, generators=generators, broker=Broker(port=broker.port))
        save_design(design := replace(design, grid=grid), folder / "design.json")
        (folder / "plant.toml").write_text(large_grid(6))
        stack.enter_context(process(*GRIDLOOP, "plant", folder / "plant.toml", "--port", port))
        wait_for_port(port)
        options = "--dg", NAME, "--arm", "--state-dir", folder
        node = stack.enter_context(process(*GRIDLOOP, "node", folder / "design.json", *options))
        return asyncio.run(beside(design, node.pid))


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or (6, 100, 1000)):
        print(f"{count:5} generators: {measure(count)}", flush=True)
