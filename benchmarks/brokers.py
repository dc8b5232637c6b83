"""The brokers that `gridloop deploy` writes for a large grid, all on loopback. Linux only.

This process stands in for every node: a TLS connection with that node's account and subscriptions,
which publishes outputs and status of the real sizes, and answers an order.
Usage: python benchmarks/brokers.py [GENERATORS,BROKERS,TICKS_A_SECOND ...].
"""

import contextlib
import resource
import selectors
import socket
import ssl
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from loops.trial import cpu_seconds, grid_of, wait_for_port
from msgspec.structs import replace

from gridloop.configs import Design
from gridloop.configs.hardware.credentials import load_credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.design import design_grid
from gridloop.lab.brokers import messages_per_tick, secured, spread
from gridloop.lab.deploy import deploy
from gridloop.protocol.topics import order_topic, topic
from gridloop.testbed.broker import free_port

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.bench import deployed_broker
from support.random_grids import large_grid

SECONDS, WARM_UP = 10.0, 3.0
OUTPUT_BYTES, STATUS_BYTES, TICKS_PER_STATUS = 150, 2000, 10
CONNECT, PUBLISH, SUBSCRIBE = 0x10, 0x30, 0x82


def text(value: str) -> bytes:
    return struct.pack(">H", len(value)) + value.encode()


def packet(kind: int, body: bytes) -> bytes:
    head, size = bytearray([kind]), len(body)
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return bytes([*head, size]) + body


class Client:
    """As little of MQTT 3.1.1 as it takes, so that one process can be a thousand clients."""

    def __init__(self, broker: Broker, login: Path, tls: ssl.SSLContext, topics: list[str]) -> None:
        secrets, plain = (
            load_credentials(login),
            socket.create_connection(("127.0.0.1", broker.port)),
        )
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket, self._unread = tls.wrap_socket(plain, server_hostname=broker.host), b""
        names = map(text, [secrets.username] * 2 + [secrets.password])
        self.socket.sendall(packet(CONNECT, text("MQTT") + b"\4\xc2\0\0" + b"".join(names)))
        assert self.socket.recv(4) == b"\x20\2\0\0"
        self.socket.sendall(packet(SUBSCRIBE, b"\0\1" + b"".join(text(t) + b"\0" for t in topics)))
        self.socket.setblocking(False)

    def publish(self, name: str, payload: bytes) -> None:
        self.socket.sendall(packet(PUBLISH, text(name) + payload))

    def messages(self) -> Iterator[tuple[str, bytes]]:
        with contextlib.suppress(ssl.SSLWantReadError):
            self._unread += self.socket.recv(1 << 16)
        while len(data := self._unread) > 2:
            long = data[1] >> 7  # no packet here is over 16 kB
            start, size = 2 + long, (data[1] & 127) + long * (data[2] << 7)
            if len(data) < start + size:
                return
            body, self._unread = data[start : start + size], data[start + size :]
            if data[0] == PUBLISH:
                end = 2 + int.from_bytes(body[:2])
                yield body[2:end].decode(), body[end:]


class Crowd:
    """All nodes, and an operator that is connected to the grid's broker alone."""

    def __init__(self, design: Design, site: Path, stack: contextlib.ExitStack) -> None:
        self.design, grid = design, design.grid
        tls = ssl.create_default_context(cafile=site / "operator/ca.crt")
        self.clients, self._selector = {}, stack.enter_context(selectors.DefaultSelector())
        for number, name in enumerate(grid.names, 1):
            heard = [topic(grid.name, "output", each) for each in (name, *design.neighbours(name))]
            login = site / f"node-{number}-{name}/credentials.toml"
            self.clients[name] = Client(
                grid.broker_of(name), login, tls, [*heard, order_topic(grid.name)]
            )
        watched = [topic(grid.name, each, None) for each in ("status", "reply")]
        self.clients[""] = Client(grid.broker, site / "operator/credentials.toml", tls, watched)
        for name, client in self.clients.items():
            self._selector.register(stack.enter_context(client.socket), selectors.EVENT_READ, name)

    def run(self, rate: float, seconds: float) -> tuple[Counter[str], Counter[str], list[float]]:
        """The messages that were due and that came, by channel, and the outputs' delays."""
        grid, due, came, delays = self.design.grid, Counter[str](), Counter[str](), []
        count, began = len(grid.names), time.monotonic()

        def listen(until: float) -> None:
            while True:
                for key, _ in self._selector.select(max(until - time.monotonic(), 0)):
                    for source, payload in self.clients[key.data].messages():
                        came[channel := source.split("/")[2]] += 1
                        if channel == "output":
                            delays.append(time.monotonic() - struct.unpack_from("d", payload)[0])
                        elif channel == "order":
                            self.clients[key.data].publish(topic(grid.name, "reply", key.data), b"")
                if time.monotonic() >= until:
                    return

        for step in range(steps := round(seconds * rate) * count):
            listen(began + step / count / rate)
            tick, place = divmod(step, count)
            client = self.clients[name := grid.names[place]]
            stamp = struct.pack("d", time.monotonic()).ljust(OUTPUT_BYTES)
            client.publish(topic(grid.name, "output", name), stamp)
            due["output"] += 1 + len(self.design.neighbours(name))
            if (tick + place) % TICKS_PER_STATUS == 0:
                client.publish(topic(grid.name, "status", name), bytes(STATUS_BYTES))
                due["status"] += 1
            if step == steps // 2:
                self.clients[""].publish(order_topic(grid.name), b"{}")
                due.update(order=count, reply=count)
        total = None
        while total != came.total():
            total = came.total()
            listen(time.monotonic() + 0.5)
        return due, came, delays


def measure(count: int, brokers: int, rate: float) -> str:
    design = design_grid(grid_of(large_grid(count)), method="modular")
    ports = set[int]()
    while len(ports) < brokers:
        ports.add(free_port())
    first, *further = (Broker(port=port) for port in ports)
    grid = replace(design.grid, broker=first)
    grid = spread(grid, further) if further else secured(grid)
    with contextlib.ExitStack() as stack:
        site = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        site.chmod(0o755)
        deploy(grid, design, site, "/opt/gridloop", None)
        pids = []
        for number, broker in enumerate(grid.brokers, 1):
            started = deployed_broker(site / f"broker-{number}", stderr=subprocess.DEVNULL)
            pids.append(stack.enter_context(started).pid)
            wait_for_port(broker.port)
        crowd = Crowd(replace(design, grid=grid), site, stack)
        crowd.run(1, WARM_UP)
        before = np.array([*map(cpu_seconds, pids)])
        due, came, delays = crowd.run(rate, SECONDS)
        busiest = max([*map(cpu_seconds, pids)] - before)
    arrived = ", ".join(f"{channel} {came[channel]} of {due[channel]}" for channel in due)
    median, high = 1e3 * np.percentile(delays, [50, 99])
    tick, messages = busiest / (rate * SECONDS), messages_per_tick(grid, design)
    return (
        f"{count} nodes, {brokers} brokers, {rate:g} ticks a second: the busiest"
        f" takes {1e3 * tick:.0f} ms of CPU for the {messages} messages of a tick "
        f"({messages / tick:,.0f} a second); delay {median:.1f} ms, p99 {high:.0f} ms; {arrived}"
    )


if __name__ == "__main__":
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 16), most))
    for case in sys.argv[1:] or ("100,1,10", "300,3,3", "1000,1,1", "1000,10,1"):
        count, brokers, rate = map(int, case.split(","))
        print(measure(count, brokers, rate), flush=True)
