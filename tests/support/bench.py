"""A bench put together as a user would: `gridloop plant`, a broker and `gridloop node`s."""

import asyncio
import contextlib
import os
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time

from msgspec.structs import replace

from gridloop.configs import save_design
from gridloop.configs.hardware.credentials import Credentials
from gridloop.configs.hardware.wiring import Broker
from gridloop.drivers.mqtt.link import Link
from gridloop.protocol.topics import topic
from gridloop.protocol.wire import decode_status
from gridloop.testbed.broker import LocalBroker, free_port
from support.designs import design_from

GRIDLOOP = [sys.executable, "-P", "-m", "gridloop"]


def gridloop(*arguments, prefix=(), **options):
    command = [*prefix, *GRIDLOOP, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in result.stderr, result.stderr
    return result


def until(condition, what="the condition", timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return result


def listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


@contextlib.contextmanager
def running(command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


def deployed_broker(folder, prefix=(), **options):
    """Runs Mosquitto from a bundle that `gridloop deploy` wrote."""
    if os.geteuid() == 0:  # Mosquitto gives up root before it reads its files
        for path in (folder, *folder.iterdir()):
            shutil.chown(path, "mosquitto")
    return running([*prefix, "mosquitto", "-c", "mosquitto.conf"], cwd=folder, **options)


class Bench(contextlib.ExitStack):
    def __init__(self, folder, text, broker=None, settings=()):
        super().__init__()
        self.folder, self.text, self.port = folder, text, free_port()
        self.statuses, self.samples = {}, {}
        self.broker = LocalBroker(broker, self.enter_context((folder / "broker.log").open("ab")))
        self.callback(self.broker.stop)
        self.broker.start(*settings)
        self.grid_file = self.write_grid("grid.toml", text)
        self.grid = design_from(text).grid
        self.design_file = self.write_design("design.json", design_from(text))
        self.start_plant()
        finished = threading.Event()
        listener = threading.Thread(target=asyncio.run, args=[self._listen(finished)])
        listener.start()
        self.callback(listener.join)
        self.callback(finished.set)

    def write_grid(self, name, text):
        wired = text.replace("[[dg]]", f"[[dg]]\ndevice = {{ port = {self.port} }}")
        (self.folder / name).write_text(f"{wired}\n[broker]\nport = {self.broker.port}\n")
        return self.folder / name

    def write_design(self, name, design):
        generators = tuple(
            replace(each, device=replace(each.device, port=self.port))
            for each in design.grid.generators
        )
        grid = replace(design.grid, generators=generators, broker=Broker(port=self.broker.port))
        save_design(replace(design, grid=grid), self.folder / name)
        return self.folder / name

    def start_plant(self):
        command = [*GRIDLOOP, "plant", self.grid_file, "--port", self.port]
        self.plant = self.enter_context(running(command, stdout=subprocess.DEVNULL))
        until(lambda: listening(self.port), "the plant")

    def node(self, name, *flags, file=None, **options):
        """Returns once the new node has reported."""
        earlier = self.statuses.pop(name, None)
        command = [*GRIDLOOP, "node", file or self.design_file, "--dg", name, *flags]
        options.setdefault("stderr", self.enter_context((self.folder / f"{name}.log").open("ab")))
        process = self.enter_context(running([*command, "--state-dir", self.folder], **options))
        old = earlier and earlier.session
        until(lambda: name in self.statuses and self.statuses[name].session != old, f"node {name}")
        return process

    def start_all(self, **options):
        nodes = {name: self.node(name, "--arm", **options) for name in self.grid.names}
        self.reach("running", *nodes)
        return nodes

    def reach(self, state, *names):
        for name in names:
            until(lambda name=name: self.statuses[name].state == state, f"{name} to be {state}")

    def ticks(self, name, count):
        """Wait for that many more ticks of a node."""
        target = self.statuses[name].ticks + count
        until(lambda: self.statuses[name].ticks >= target, f"{count} ticks of {name}")

    def spread(self):
        shares = [self.measure(g.name)[1] / g.rated_current for g in self.grid.generators]
        return 100 * (max(shares) - min(shares))

    def measure(self, name):
        return struct.unpack(">ff", self._modbus(name, struct.pack(">BHH", 4, 0, 4))[2:])

    def command(self, name):
        return struct.unpack(">f", self._modbus(name, struct.pack(">BHH", 3, 0, 2))[2:])[0]

    def set_command(self, name, volts):
        self._modbus(name, struct.pack(">BHHBf", 16, 0, 2, 4, volts))

    def is_on(self, name):
        return self.measure(name)[1] != 0

    def _modbus(self, name, request):
        header = struct.pack(">HHHB", 1, 0, len(request) + 1, self.grid.names.index(name) + 1)
        with socket.create_connection(("127.0.0.1", self.port), 30) as connection:
            connection.sendall(header + request)
            return connection.recv(256)[7:]

    async def _listen(self, finished):
        names = {topic(self.grid.name, "status", name): name for name in self.grid.names}

        def receive(where, payload):
            status = self.statuses[names[where]] = decode_status(payload)
            self.samples.setdefault(names[where], []).extend(status.samples)

        link = Link(Broker(port=self.broker.port), Credentials(), names, receive)
        async with link.kept():
            await asyncio.to_thread(finished.wait)
