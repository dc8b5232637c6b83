"""Exported C, compiled and called through ctypes, and a bench on which it runs the converters."""

import ctypes
import struct
import subprocess
from ctypes import byref, c_bool, c_float, c_int, c_size_t, c_uint16, c_uint32

from gridloop.configs.hardware.signals import LocalLoop, Reading, Setting
from gridloop.firmware.export import write_firmware
from gridloop.protocol.topics import topic
from gridloop.runtime.core.plan import Plan
from gridloop.runtime.node.node import Node, Ports
from gridloop.runtime.node.saved_state import SavedState
from gridloop.sim_plant.plant import Plant
from gridloop.testbed.memory_backend import run_at_once
from support.links import BytesLink, deliver

OFF, ARMED, STARTING, RUNNING, LIMITED = range(5)
NO_TRIP, WATCHDOG, SENSOR, OVER_VOLTAGE, OVER_CURRENT = range(5)


class CConverter(ctypes.Structure):
    _fields_ = (
        ("voltage", c_float),
        ("current", c_float),
        ("enabled", c_bool),
        ("limited", c_bool),
        ("trip", c_int),
        ("private", ctypes.c_uint64 * 32),
    )


class CNode(ctypes.Structure):
    _fields_ = (("state", c_int), ("private", ctypes.c_uint64 * 512))


def build(design, firmware, folder):
    """A library for each generator."""
    files = write_firmware(design, firmware, design.grid.names, folder)
    subprocess.run(["cc", "-O1", "-fPIC", "-c", "gridloop.c"], cwd=folder, check=True)
    for file in files.values():
        link = ["cc", "-fPIC", "-shared", "gridloop.o", file, "-o", f"{file}.so"]
        subprocess.run(link, cwd=folder, check=True)
    return {name: ctypes.CDLL(str(folder / f"{file}.so")) for name, file in files.items()}


class Board:
    """One converter's firmware. A Python node reaches it only through its registers."""

    def __init__(self, library):
        self.library, self.converter = library, CConverter()
        self.config = byref(c_int.in_dll(library, "gridloop_config"))
        library.gl_converter_step.restype = c_float
        library.gl_converter_step.argtypes = ctypes.c_void_p, c_float, c_float
        library.gl_converter_init(byref(self.converter), self.config)

    def step(self, voltage, current):
        return self.library.gl_converter_step(byref(self.converter), voltage, current)

    def get(self, table, address, count):
        """The exception code, and the registers as Modbus sends them."""
        words = (c_uint16 * 128)()
        read = getattr(self.library, f"gl_read_{table}_registers")
        code = read(byref(self.converter), address, count, words)
        return code, struct.pack(f">{count}H", *words[:count])

    def put(self, address, data):
        words = (c_uint16 * (len(data) // 2))(*struct.unpack(f">{len(data) // 2}H", data))
        write = self.library.gl_write_holding_registers
        return write(byref(self.converter), address, len(words), words)

    async def read(self):
        voltage, current, flags = struct.unpack(">ffH", self.get("input", 0, 5)[1])
        return Reading(voltage, current, bool(flags & 2), bool(flags & 1))

    async def read_setting(self):
        command, *loop, _, on = struct.unpack(">6fH", self.get("holding", 0, 13)[1])
        return Setting(bool(on), command, LocalLoop(*loop))

    async def write(self, command, local_loop=None):
        values = command, *(local_loop or ())
        assert self.put(0, struct.pack(f">{len(values)}f", *values)) == 0

    async def start(self, command, local_loop):
        await self.write(command, local_loop)
        assert self.put(12, b"\0\1") == 0

    async def stop(self):
        return self.put(12, b"\0\0") == 0 and not (await self.read()).enabled


class NodeInC:
    """gl_node beside a board's converter, with a clock that wraps round after a second."""

    def __init__(self, board, design, name, publish):
        self.board, self.node, self._publish = board, CNode(), publish
        self._topic = topic(design.grid.name, "output", name)
        self._heard = [topic(design.grid.name, "output", each) for each in design.neighbours(name)]
        self.now = 0.0
        board.library.gl_node_init(byref(self.node), board.config, 12345, self._clock)
        board.library.gl_node_arm(byref(self.node))

    @property
    def _clock(self):
        return c_uint32(round(1e6 * (self.now - 1)) % 2**32)

    def receive(self, where, payload):
        if where in self._heard:
            message = self._heard.index(where), payload, c_size_t(len(payload)), self._clock
            self.board.library.gl_node_receive(byref(self.node), *message)

    def tick(self):
        library, converter = self.board.library, byref(self.board.converter)
        write, payload = (c_float * 6)(), ctypes.create_string_buffer(256)
        size = library.gl_node_tick(byref(self.node), self._clock, converter, write, payload)
        assert library.gl_converter_apply(converter, write) == 0
        self._publish(self._topic, payload.raw[:size])


class FirmwareBench:
    """The simulator is only the circuit: every local loop is the compiled one, a sample late."""

    def __init__(self, design, libraries, sample_period):
        self.design, self.plant, self.sample_period = design, Plant(design.grid), sample_period
        self.boards = {name: Board(library) for name, library in libraries.items()}
        self.nodes, self.samples, self._sent = {}, 0, []
        self._drives = [design.grid.rating.voltage] * len(libraries)

    def add_node(self, name, in_c):
        def publish(*message):
            self._sent.append(message)
            return True

        board = self.boards[name]
        plan = Plan(self.design.grid, name, self.design)
        ports = Ports(board, lambda: 1.8e9 + self.plant.time, BytesLink(plan, publish), len, bool)
        self.nodes[name] = (
            NodeInC(board, self.design, name, publish)
            if in_c
            else Node(plan, ports, "arm", SavedState())
        )

    def run(self, seconds):
        """Each sample's readings."""
        per_tick, rows = round(self.design.grid.control.period / self.sample_period), []
        pairs = list(zip(self.boards.values(), self.plant.converters, strict=True))
        for _ in range(round(seconds / self.sample_period)):
            rows.append([circuit.measure()[:2] for _, circuit in pairs])
            for index, (board, circuit) in enumerate(pairs):
                circuit.set_command(self._drives[index])
                was_on = board.converter.enabled
                drive = board.step(*rows[-1][index])
                circuit.set_enabled(was_on and board.converter.enabled)
                self._drives[index] = drive if was_on else rows[-1][index][0]
            if self.samples % per_tick == 0:
                self._tick()
            self.samples += 1
            self.plant.advance(self.samples * self.sample_period)
        return rows

    def _tick(self):
        for node in self.nodes.values():
            node.now = self.plant.time
        for node in self.nodes.values():
            if isinstance(node, NodeInC):
                node.tick()
            else:
                run_at_once(node.tick())
        sent, self._sent = self._sent, []
        for node in self.nodes.values():
            for message in sent:
                (NodeInC.receive if isinstance(node, NodeInC) else deliver)(node, *message)
