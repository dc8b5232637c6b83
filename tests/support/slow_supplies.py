"""Slow bench supplies on a resistive network, emulated without any of gridloop's code.

Each output follows its set-point with a lag, cannot sink, and limits its current. Each meter holds
a rounded reading until its own clock refreshes it. The network has no dynamics of its own.
"""

import contextlib
import math
import random
import socket
import socketserver
import struct
import threading
import time
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

VOLTS = 24.0
RATINGS = (5.0, 10.0, 15.0)
SET_POINT, CURRENT_LIMIT, VOLTAGE, CURRENT, LIMITED, OUTPUT = 8, 9, 10, 11, 17, 18


class Layout(NamedTuple):
    """Ohms of load at each bus and of each line; each supply's bus, and its output resistance."""

    loads: tuple
    lines: dict
    bus_of: tuple = (0, 1, 2)
    resistances: tuple = (0.05, 0.05, 0.05)

    def with_lines(self, lines):
        return self._replace(lines=self.lines | lines)


MESH = Layout((12.0, 6.0, 4.0), {(0, 1): 0.8, (1, 2): 0.6, (0, 2): 1.0})
COMMON_BUS = Layout((2.0,), {}, (0, 0, 0))
STAR = Layout((1e6, 1e6, 1e6, 2.0), {(0, 3): 0.3, (1, 3): 0.2, (2, 3): 0.1})
FEEDER = Layout((8.0, 12.0, 1e6, 6.0), {(0, 2): 0.2, (2, 3): 0.1, (3, 1): 0.15}, (0, 0, 1))

PROFILE = """
[profile.emulated]
write_function = 6
read_across = 8
timeout = 5.0
start = [{ register = "set_current", value = "current_limit" }, { register = "output", value = 1 }]
stop = [{ register = "output", value = 0 }]
register = [
    { name = "command", address = 8, scale = 0.01 },
    { name = "set_current", address = 9, scale = 0.01 },
    { name = "voltage", address = 10, scale = 0.01 },
    { name = "current", address = 11, scale = 0.01 },
    { name = "limited", address = 17 },
    { name = "enabled", address = 18 },
    { name = "output", address = 18 },
]
"""


def grid_text(port, broker_port, device="", period=0.1, limits="", layout=MESH):
    """The grid file of the emulated bench. `device` holds more keys for every device."""
    text = (
        f'# Three emulated supplies.\nname = "slow"\n\n[grid]\nvoltage = {VOLTS}  # rated\n\n'
        f"[control]\nperiod = {period}\n\n[limits]\n{limits}\n\n[broker]\nport = {broker_port}\n"
    )
    owners = {bus: k for k, bus in enumerate(layout.bus_of, 1) if layout.bus_of.count(bus) == 1}
    names = [f"psu{owners[b]}" if b in owners else f"bus{b + 1}" for b in range(len(layout.loads))]
    loads = [f"load = {{ resistance = {ohms} }}" for ohms in layout.loads]
    for k, (amps, bus, ohms) in enumerate(zip(RATINGS, *layout[2:], strict=True), 1):
        place = loads[bus] if bus in owners else f'bus = "{names[bus]}"'
        text += (
            f'\n[[dg]]\nname = "psu{k}"\nrated_current = {amps}\n{place}\n'
            f"supply = {{ resistance = {ohms}, time_constant = 0.01, "
            f"capacitance = 0.001, current_limit = {1.2 * amps} }}\n"
            f'device = {{ profile = "emulated", port = {port}, unit = {k}{device} }}  # shelf {k}\n'
        )
    for bus, load in enumerate(loads):
        text += "" if bus in owners else f'\n[[bus]]\nname = "{names[bus]}"\n{load}\n'
    for (one, other), ohms in layout.lines.items():
        text += f'\n[[line]]\nbetween = ["{names[one]}", "{names[other]}"]\nresistance = {ohms}\n'
    return text + PROFILE


@dataclass
class Supply:
    """One supply's settings and state, in SI units."""

    current_limit: float
    on: bool
    next_refresh: float
    interval: float
    set_point: float = VOLTS
    target: float = 0.0
    """What the regulator has reached of the set-point."""
    shown: tuple = (0.0, 0.0, False)
    writes: list = field(default_factory=list)
    """The time, address and raw value of every write."""


class SlowSupplies:
    """`fall` is the lag of a falling output, and `jitter` the part by which a hold may be short."""

    def __init__(
        self, refresh=0.6, lag=0.2, *, fall=None, noise=0.0, jitter=0.0, on=True, seed=0, **keys
    ):
        self.clock = keys.pop("clock", time.monotonic)
        self.layout = keys.pop("layout", MESH)
        assert not keys, keys
        self.refresh, self.noise, self.jitter = refresh, noise, jitter
        self.rise, self.fall = lag, lag if fall is None else fall
        self.drawn = np.zeros(len(self.layout.loads))
        self._random, self._lock, self._time = random.Random(seed), threading.RLock(), self.clock()
        self.supplies = []
        for amps in RATINGS:
            interval = refresh * self._random.uniform(0.99, 1.0)
            first = self._time + interval * self._random.random()
            self.supplies.append(Supply(1.2 * amps, on, first, interval, target=VOLTS * on))
        for k in range(len(RATINGS)):
            self._sample(k)

    def truth(self):
        """The supplies' volts and amperes at this moment."""
        with self._lock:
            self._advance()
            return self._solve()[:2]

    def spread(self):
        """The difference between the largest and the smallest share, in percentage points."""
        return 100 * np.ptp(self.truth()[1] / RATINGS)

    def add_load(self, index, amps):
        with self._lock:
            self._advance()
            self.drawn[index] += amps

    def read(self, index):
        """One supply's registers, by address."""
        with self._lock:
            self._advance()
            if not self.refresh:
                self._sample(index)
            supply = self.supplies[index]
            values = (supply.set_point, supply.current_limit, *supply.shown[:2])
            words = dict(enumerate((max(round(100 * value), 0) for value in values), SET_POINT))
            return words | {LIMITED: int(supply.shown[2]), OUTPUT: int(supply.on)}

    def write(self, index, address, raw):
        with self._lock:
            self._advance()
            supply = self.supplies[index]
            supply.writes.append((self._time, address, raw))
            if address == OUTPUT:
                supply.on = bool(raw)
            else:
                name = {SET_POINT: "set_point", CURRENT_LIMIT: "current_limit"}[address]
                setattr(supply, name, raw / 100)

    @contextlib.contextmanager
    def served(self):
        """Serve the supplies as Modbus TCP units 1, 2 and 3 on loopback. Yields the port."""
        bench = self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with contextlib.suppress(ConnectionError):
                    while len(frame := self.rfile.read(12)) == 12:
                        reply = frame[6:7] + bench._answer(frame[6] - 1, frame[7:])
                        self.wfile.write(frame[:4] + struct.pack(">H", len(reply)) + reply)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
            try:
                yield server.server_address[1]
            finally:
                server.shutdown()

    def _answer(self, index, request):
        function, address, number = struct.unpack(">BHH", request)
        if function == 6 and address in (SET_POINT, CURRENT_LIMIT, OUTPUT):
            self.write(index, address, number)
            return request
        if function != 3:
            return bytes((function | 0x80, 1))
        words = self.read(index)
        values = [words.get(address + k, 0) for k in range(number)]
        return struct.pack(f">BB{number}H", 3, 2 * number, *values)

    def _advance(self):
        end = self.clock()
        while self.refresh:
            index, supply = min(enumerate(self.supplies), key=lambda pair: pair[1].next_refresh)
            if supply.next_refresh > end:
                break
            self._regulate(supply.next_refresh)
            self._sample(index)
            supply.next_refresh += supply.interval * (1 - self.jitter * self._random.random())
        self._regulate(end)

    def _regulate(self, until):
        for supply in self.supplies:
            goal = supply.set_point * supply.on
            lag = self.rise if goal > supply.target else self.fall
            left = math.exp((self._time - until) / lag) if lag else 0.0
            supply.target = goal + (supply.target - goal) * left
        self._time = until

    def _sample(self, index):
        volts, amps, limited = (each[index] for each in self._solve())
        noise = self._random.gauss
        self.supplies[index].shown = noise(volts, self.noise), noise(amps, self.noise), limited

    def _solve(self):
        """Guess which supplies regulate, solve Kirchhoff's laws, and repeat until that holds."""
        loads, lines, bus_of, resistances = self.layout
        network, feeds = np.diag(1 / np.array(loads)), np.eye(len(loads))[:, bus_of]
        for ends, ohms in lines.items():
            network[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / ohms
        targets = np.array([supply.target for supply in self.supplies])
        limits = np.array([supply.current_limit * supply.on for supply in self.supplies])
        regulating, fixed = limits > 0, np.zeros(len(limits))
        for _ in range(50):
            slope = regulating / resistances
            fed = feeds @ (slope * targets + fixed) - self.drawn
            volts = np.linalg.solve(network + np.diag(feeds @ slope), fed) @ feeds
            wanted = (targets - volts) / resistances
            amps = np.where(regulating, wanted, fixed)
            wrong = np.abs(amps - wanted.clip(0, limits))
            if wrong.max() < 1e-9:
                return volts, amps, (wanted > limits) & (limits > 0)
            k = wrong.argmax()
            regulating[k] = not regulating[k]
            fixed[k] = 0.0 if regulating[k] else wanted.clip(0, limits)[k]
        raise AssertionError("the emulated network has no solution")
