"""Three SCPI supplies and an electronic load, emulated without any of gridloop's code.

The physics is that of `slow_supplies`. Each instrument takes one line at a time, as real ones do,
and can be told to misbehave.
"""

import contextlib
import os
import re
import select
import socket
import socketserver
import threading
import time
import tty

from support.slow_supplies import PROFILE, SlowSupplies, grid_text

SWITCH = {"ON": True, "1": True, "OFF": False, "0": False}


class Instrument:
    """What all have: the common commands, an error queue, a log, and faults by header.

    A header is a line's first word, such as "VOLT" or "MEAS:VOLT?".
    """

    def __init__(self, bench, model):
        self.bench, self.model, self.port = bench, model, None
        self.lines, self.times, self.errors = [], [], []
        self.silent = False
        """It obeys, and never answers."""
        self.stuck_on = self.one_client = False
        self.turns_away = 0
        """So many connections are closed at once, as if the last client were still there."""
        self.ignores, self.refuses = set(), set()
        self.replies = {}
        """Text to send in place of the true reply."""
        self.late = {}
        """Seconds to sleep before it carries out the next line with that header, once."""
        self.clients = set()
        self._lock = threading.Lock()

    @property
    def settings(self):
        """The lines received that were not queries."""
        return [line for line in self.lines if "?" not in line]

    def take(self, line):
        """The reply to a line, or None."""
        header, _, argument = line.upper().partition(" ")
        with self._lock:
            self.lines.append(line)
            self.times.append(time.monotonic())
            time.sleep(self.late.pop(header, 0))
            if header in self.ignores:
                return None
            try:
                if header in self.refuses:
                    raise ValueError(header)
                with self.bench.now():
                    reply = self._common(header, argument)
            except KeyError:
                return self.errors.append('-113,"Undefined header"')
            except ValueError:
                return self.errors.append('-222,"Data out of range"')
            return None if self.silent else self.replies.get(header, reply)

    def reboot(self):
        """Drop every connection, and switch off."""
        with self.bench.now():
            self.switch("OFF")
        for client in list(self.clients):
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def _common(self, header, argument):
        if header == "*IDN?":
            return f"Emulated,{self.model},1234,1.0"
        if header == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"'
        if header == "*CLS":
            return self.errors.clear()
        return self.carry_out(header, argument)

    @contextlib.contextmanager
    def on_tcp(self):
        """Serve on a free loopback port, which is then `port`."""
        instrument = self

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                if instrument.turns_away or (instrument.one_client and instrument.clients):
                    instrument.turns_away = max(instrument.turns_away - 1, 0)
                    return
                instrument.clients.add(self.connection)
                self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with contextlib.suppress(OSError):
                    for line in self.rfile:
                        if (reply := instrument.take(line.decode().strip())) is not None:
                            self.wfile.write(reply.encode() + b"\n")
                instrument.clients.discard(self.connection)

        with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
            server.daemon_threads = True
            threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
            self.port = server.server_address[1]
            try:
                yield self.port
            finally:
                server.shutdown()

    @contextlib.contextmanager
    def on_serial(self):
        """Serve on a pseudo-terminal. Yields its path."""
        own, other = os.openpty()
        tty.setraw(other)
        ended = threading.Event()

        def serve():
            rest = b""
            while not ended.is_set():
                if select.select([own], [], [], 0.02)[0]:
                    *lines, rest = (rest + os.read(own, 4096)).split(b"\n")
                    for reply in (self.take(line.decode().strip()) for line in lines):
                        os.write(own, b"" if reply is None else reply.encode() + b"\r\n")

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield os.ttyname(other)
        finally:
            ended.set()
            thread.join()
            os.close(own)
            os.close(other)


class ScpiSupply(Instrument):
    """The supplies of those indices as one instrument, whose channel INST:NSEL chooses."""

    def __init__(self, bench, *indices, model="PSU-60"):
        super().__init__(bench, model)
        self.indices, self.index = indices, indices[0]

    @property
    def on(self):
        return self.bench.supplies[self.index].on

    def switch(self, word):
        self.bench.supplies[self.index].on = SWITCH[word] or (self.stuck_on and self.on)

    def carry_out(self, header, argument):
        supply = self.bench.supplies[self.index]
        if header == "INST:NSEL":
            self.index = self.indices[int(in_range(argument, 1, len(self.indices))) - 1]
        elif header == "VOLT":
            supply.set_point = round(in_range(argument, 0, 60), 3)
        elif header == "CURR":
            supply.current_limit = round(in_range(argument, 0, 20), 3)
        elif header == "OUTP":
            self.switch(argument)
        else:
            volts, amps = self.bench.shown(self.index) if "MEAS" in header else (0, 0)
            return {
                "VOLT?": f"{supply.set_point:.3f}",
                "CURR?": f"{supply.current_limit:.3f}",
                "OUTP?": str(int(supply.on)),
                "MEAS:VOLT?": f"{volts:+.5E}",
                "MEAS:CURR?": f"{amps:+.5E}",
            }[header]
        return None


class ScpiLoad(Instrument):
    """It starts in resistance mode, where it draws nothing."""

    def __init__(self, bench, bus):
        super().__init__(bench, "LOAD-30")
        self.bus, self.on, self.amps, self.function = bus, False, 0.0, "RES"
        self._drawn = 0.0

    def switch(self, word):
        self.on = SWITCH[word] or (self.stuck_on and self.on)
        self._draw()

    def carry_out(self, header, argument):
        if header == "FUNC":
            self.function = argument
        elif header == "CURR":
            self.amps = round(in_range(argument, 0, 30), 3)
        elif header == "INP":
            self.switch(argument)
        else:
            # It shows the voltage of the supply that is on its bus, or else of the first.
            buses = self.bench.layout.bus_of
            volts = self.bench.truth()[0][buses.index(self.bus) if self.bus in buses else 0]
            return {
                "FUNC?": self.function,
                "CURR?": f"{self.amps:.3f}",
                "INP?": "ON" if self.on else "OFF",
                "MEAS:VOLT?": f"{max(volts, 0):.3f}",
                "MEAS:CURR?": f"{self._drawn:.3f}",
            }[header]
        return self._draw()

    def _draw(self):
        drawn = self.amps * (self.on and self.function == "CURR")
        self.bench.add_load(self.bus, drawn - self._drawn)
        self._drawn = drawn


def in_range(text, lowest, highest):
    if not lowest <= float(text) <= highest:
        raise ValueError(text)
    return float(text)


class ScpiBench(SlowSupplies):
    """`instruments` holds the three supplies, and then `load`, which is on the bus `load_bus`."""

    def __init__(self, refresh=0.0, lag=0.02, *, on=False, load_bus=0, **keys):
        super().__init__(refresh, lag, on=on, **keys)
        self.load = ScpiLoad(self, load_bus)
        self.instruments = [*(ScpiSupply(self, k) for k in range(3)), self.load]

    @contextlib.contextmanager
    def now(self):
        """Hold the physics still at the present moment."""
        with self._lock:
            self._advance()
            yield

    def shown(self, index):
        """The volts and amperes on that supply's meter."""
        if not self.refresh:
            self._sample(index)
        return self.supplies[index].shown[:2]

    @contextlib.contextmanager
    def served(self):
        """Serve each instrument on its own loopback port. Yields the ports."""
        with contextlib.ExitStack() as stack:
            yield [stack.enter_context(each.on_tcp()) for each in self.instruments]

    def grid_text(self, broker_port, period=0.1, device="", limits=""):
        """The grid file of the served bench. `device` holds more keys for every supply."""

        def wiring(kind, instrument):
            return f'profile = "scpi-{kind}", transport = "scpi", port = {instrument.port}'

        text = grid_text(0, broker_port, device, period, limits, self.layout).removesuffix(PROFILE)
        text = re.sub(
            r'profile = "emulated", port = 0, unit = (\d)',
            lambda match: wiring("supply", self.instruments[int(match[1]) - 1]),
            text,
        )
        buses, bus = self.layout.bus_of, self.load.bus
        owner = f"psu{buses.index(bus) + 1}" if buses.count(bus) == 1 else f"bus{bus + 1}"
        name = f'name = "{owner}"\n'
        return text.replace(name, f"{name}load_device = {{ {wiring('load', self.load)} }}\n")
