"""Random fault schedules in virtual time, with every write to a converter checked."""

import math
import random

from gridloop.drivers.device import DeviceError
from gridloop.testbed import Testbed

DURATION = 12.0


class Audit:
    """Stands between one node and its converter: breaks exchanges, and checks what is written."""

    def __init__(self, bed, name, rng):
        self.writes, self.violations = 0, []
        self._bed, self._name, self._rng = bed, name, rng
        self._limits = bed.grid.limits_of(bed.grid.generator(name))
        self._ramp_floor = math.inf
        device = bed._rig.devices[name]
        self._read, self._write, self._start = device.read, device.write, device.start
        device.read, device.write, device.start = self.read, self.write, self.start
        self._spells = [
            (rng.uniform(0, DURATION), rng.choice([0.02, 0.1, 2.0]), rng.choice(FAULTS))
            for _ in range(rng.choice([0, 0, 1, 2]))
        ]

    def _fault(self):
        now = self._bed.time
        return next((kind for at, span, kind in self._spells if at <= now < at + span), None)

    async def read(self):
        fault, reading = self._fault(), await self._read()
        if fault == "silent":
            raise DeviceError("no answer")
        if fault in ("voltage", "current"):
            wrong = self._rng.choice([math.nan, math.inf, -1e30, 0.0, self._rng.uniform(-99, 99)])
            return reading._replace(**{fault: wrong})
        return reading

    async def start(self, command, local_loop):
        self._ramp_floor = 0.0
        await self._start(command, local_loop)

    async def write(self, command, local_loop=None):
        """Below `command_min` only a soft start may write, and then only upwards."""
        self.writes += 1
        lowest = min(self._limits.command_min, self._ramp_floor)
        finite = all(map(math.isfinite, (command, *(local_loop or ()))))
        if not (finite and lowest <= command <= self._limits.command_max):
            self.violations.append((self._name, self._bed.time, command, local_loop))
        if self._fault() in ("silent", "refusing"):
            raise DeviceError("no answer")
        self._ramp_floor = command
        await self._write(command, local_loop)


FAULTS = ("silent", "refusing", "voltage", "current")


def random_event(grid, rng):
    generator, span = rng.choice(grid.generators), rng.uniform(0.05, 4)
    dg, amps, volts = generator.name, generator.rated_current, grid.rating.voltage
    line = {"between": list(rng.choice(grid.lines).between)}
    return rng.choice(
        [
            {"kind": "load", "dg": dg, "add_current": rng.uniform(-1, 3) * amps},
            {"kind": "disturb", "dg": dg, "add_voltage": rng.uniform(-0.5, 0.5) * volts},
            {"kind": "message_loss", "probability": rng.random(), "duration": span},
            {"kind": "message_delay", "delay": rng.uniform(0.01, 0.3), "duration": span},
            {"kind": "broker_outage", "duration": span},
            {"kind": "node_crash", "dg": dg, "restart_after": span},
            {"kind": "order", "dg": dg, "action": rng.choice(["stop", "reset", "arm"])},
            {"kind": rng.choice(["plug", "unplug"]), "dg": dg},
            {"kind": rng.choice(["open_line", "close_line"]), **line},
        ]
    )


def run_schedule(design, seed):
    """How many commands were written, how many nodes tripped, and the commands that were wrong."""
    rng = random.Random(seed)
    sensor = {"voltage_noise": 1e-3 * design.grid.rating.voltage, "current_noise": 0.02}
    with Testbed(design.grid, design, seed=seed, plant={"sensor": sensor}) as bed:
        audits = [Audit(bed, name, rng) for name in bed.grid.names]
        for _ in range(rng.randint(3, 15)):
            bed.inject(at=rng.uniform(0, DURATION), **random_event(bed.grid, rng))
        bed.run(DURATION)
    violations = [violation for audit in audits for violation in audit.violations]
    return sum(audit.writes for audit in audits), len(bed.trips), violations
