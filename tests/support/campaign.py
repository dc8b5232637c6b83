"""Random schedules in virtual time: of faults and orders, and of what must raise no alarm."""

import random
from collections import Counter
from typing import NamedTuple

import msgspec

from gridloop.configs.designs.set_points import voltage_limit
from gridloop.configs.experiments.plant_effects import PlantEffects, Sensor
from gridloop.configs.shipped import shipped
from gridloop.lab.collect import hold_for
from gridloop.protocol.messages import Excitation, Order
from gridloop.testbed import Testbed
from support.designs import RING, SIX, SIX_IN_NODE, TRIO
from support.ordering import LIES, Command, Judge, LossyBroker, LyingDevice, random_delays
from support.unwired import UnwiredNodes

DURATION = 12.0
SUPPLIES = shipped("grids")["bench-supplies"].read_text()
COMMON_BUS = shipped("grids")["common-bus"].read_text()
GRIDS = (SIX, SIX_IN_NODE, RING, TRIO, SUPPLIES, COMMON_BUS)
FAULTS = ("silent", "refusing", "voltage", "current", *LIES)
HARMLESS = ("load steps", "noise", "pulsed load", "collect")


class Result(NamedTuple):
    counts: Counter
    violations: list


def random_event(design, rng):
    grid, weights = design.grid, design.weight_range
    generator, span = rng.choice(grid.generators), rng.uniform(0.05, 4)
    dg, amps, volts = generator.name, generator.rated_current, grid.rating.voltage
    line = {"between": list(rng.choice(grid.lines).between)}
    weight = rng.uniform(weights.lowest, weights.highest) if weights else 1.0
    return rng.choice(
        [
            {"kind": "set", "voltage": rng.uniform(0.95, 1.05) * volts, "dg": dg, "weight": weight},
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
    """Scenario events, failing and lying devices, and operators behind a bad network, at once."""
    rng = random.Random(seed)
    sensor = {"voltage_noise": 1e-3 * design.grid.rating.voltage, "current_noise": 0.02}
    with Testbed(design.grid, design, seed=seed, plant={"sensor": sensor}) as bed:
        backend, grid = bed._rig.backend, bed.grid
        converters = dict(zip(grid.names, backend.host.plant.converters, strict=True))
        judge = Judge(backend._now, lambda name: converters[name].setting().enabled)
        delays = random_delays(rng, rng.choice([0, 0.1, 0.4]), rng.choice([0, 0.3, 2.0, 6.0]))
        broker = LossyBroker(backend._now, delays, judge, backend.orders)
        _listen_in(backend, broker, judge)
        devices = [
            LyingDevice(
                name,
                backend.devices[name],
                converters[name],
                grid.limits_of(grid.generator(name)),
                judge,
                _random_faults(bed, rng),
                rng,
            )
            for name in grid.names
        ]
        for _ in range(rng.randint(3, 15)):
            bed.inject(at=rng.uniform(0, DURATION), **random_event(design, rng))
        typing, pair = sorted(rng.uniform(0, DURATION - 2) for _ in range(rng.randint(2, 8))), []

        def operate():
            while typing and typing[0] <= bed.time:
                del typing[0]
                pair[:] = pair if rng.random() < 0.7 else rng.sample(grid.names, rng.randint(0, 2))
                action = rng.choice(["stop", "stop", "arm", "arm", "reset"])
                timeout, stall = rng.choice([0.5, 2.0, 5.0]), rng.choice([0, 0, rng.uniform(0, 3)])
                broker.type(Command(grid, action, pair, timeout, backend._now, stall))
            broker.step()

        bed.run_until(DURATION, operate)
    writes = sum(device.writes for device in devices)
    return Result(judge.counts + Counter(writes=writes, trips=len(bed.trips)), judge.violations)


def _random_faults(bed, rng):
    spells = [
        (rng.uniform(0, DURATION), rng.choice([0.02, 0.3, 2.0, 6.0]), rng.choice(FAULTS))
        for _ in range(rng.choice([0, 1, 1, 2]))
    ]
    return lambda: next((kind for at, span, kind in spells if at <= bed.time < at + span), None)


def _listen_in(backend, broker, judge):
    """Tell the judge of the scenario's own orders and restarts, and the broker of each reply."""
    start_node, ask_nodes = backend.start_node, backend.ask_nodes

    def connect(name):
        backend._links[name].reply = lambda reply: broker.reply(name, msgspec.json.encode(reply))
        judge.started_armed(name)

    def restart(name, *, armed):
        start_node(name, armed=armed)
        connect(name)

    def ask(requests):
        for name, request in requests.items():
            if request.order == "stop":
                judge.stop_arrived(name)
            judge.given(name, request.order)
        return ask_nodes(requests)

    backend.start_node, backend.ask_nodes = restart, ask
    for name in backend.orders:
        connect(name)
        judge.took_start(name)


def run_harmless(design, kind, seed):
    """The alarms and trips over 30 s or more of one of `HARMLESS`, within the ratings."""
    rng, grid = random.Random(seed), design.grid
    duration = max(30.0, 400 * grid.control.period)
    volts, amps = grid.rating.voltage, min(each.rated_current for each in grid.generators)
    level = rng.uniform(1e-3, 4e-3) if kind == "noise" else rng.choice([0, 5e-4])
    steps = {"voltage_step": 0.01, "current_step": 0.01} if rng.random() < 0.5 else {}
    sensor = {"voltage_noise": level * volts, "current_noise": 2 * level * amps, **steps}
    if kind == "collect":
        return _collect(grid, PlantEffects(Sensor(**sensor)), duration, rng)
    with Testbed(grid, design, seed=seed, plant={"sensor": sensor}) as bed:
        for _ in range({"load steps": rng.randint(1, 4), "pulsed load": 1}.get(kind, 0)):
            generator = rng.choice(grid.generators)
            size = rng.uniform(0.05, 0.3) * generator.rated_current
            times = sorted(rng.uniform(0, duration) for _ in range(2))
            if kind == "pulsed load":
                cycle, duty = grid.control.period * 4 * 25 ** rng.random(), rng.uniform(0.2, 0.8)
                edges = range(int(duration / cycle))
                times = [1 + cycle * (edge + part) for edge in edges for part in (0, duty)]
            for number, at in enumerate(times):
                bed.inject("load", at=at, dg=generator.name, add_current=size * (-1) ** number)
        record = bed.run(duration)
        alarms = [note for note in bed.alarms if not _is_at_voltage_limit(note, record)]
        return [note.text for note in alarms + bed.trips]


def _is_at_voltage_limit(alarm, record):
    """A load within the ratings can take a weak bus to its limit, and then that alarm is true."""
    if "voltage limit" not in alarm.text:
        return False
    grid, before = record.grid, (alarm.time - 1.5 < record.time) & (record.time <= alarm.time)
    voltage = record.voltage[before, grid.names.index(alarm.text.split()[0])]
    return abs(voltage - grid.rating.voltage).max() > 0.95 * voltage_limit(grid.rating, False)


def _collect(grid, effects, duration, rng):
    bench, seen = UnwiredNodes(grid, None, effects, rng.randrange(1000)), set()
    for name in grid.names:
        bench.start(name, "arm")
    while any(node.safety.state == "starting" for node in bench.nodes.values()):
        bench.step()
    starts = dict.fromkeys(grid.names, bench.time + 1)
    amplitude = rng.uniform(0.001, 0.01) * grid.rating.voltage
    excitation = Excitation(amplitude, duration, rng.randrange(1000), starts, hold_for(grid))
    for name, service in bench.services.items():
        service.receive(msgspec.json.encode(Order("collect", "excite", excitation=excitation)))
        assert bench.nodes[name].controller.exciter

    def hear(name, status):
        trips = [status.reason] if status.state == "tripped" else []
        seen.update(f"{name}: {text}" for text in (*status.alarms, *trips))

    bench.on_status = hear
    bench.run(duration + 2)
    return sorted(seen)
