"""How long ticks take: the shortest period that a grid's devices can hold, and the worst tick."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from ..hardware.profile import LOCAL_LOOP, Profile
from ..hardware.registers import BIT_TABLES
from ..hardware.request_groups import (
    RegisterGroup,
    group_reads,
    group_writes,
    identifying,
    metered,
    polled,
    with_scales,
    write_function,
)
from ..hardware.wiring import Connection, DeviceTiming
from ..parsing.schema import listed
from .devices import addresses, connections
from .grid import Grid

STATE_DELAY = (1.0, 2.0)
"""Seconds that a state register may take to show a stop: its declared times, within these."""

_LONGEST_RTU_EXCHANGE = 64  # bytes of a request and its reply, beside the registers that are read
_RTU_ENVELOPES = 6  # bytes: a unit id and a CRC round the request, and again round the reply
_SCPI_REPLY = 16  # bytes of a usual reply
_HANDOVER = 0.002  # seconds for the next node to notice that its turn on a line has come
_HEADROOM = 1.1  # a line that is never idle cannot catch up after a late reply


class _Traffic(NamedTuple):
    """What one generator's tick asks of one device or meter."""

    generator: str
    connection: Connection
    requests: int
    seconds: float
    """On the wire and waiting for replies, without the profile's gaps."""


class _Demand(NamedTuple):
    seconds: float
    generators: tuple[str, ...]
    cause: str


def state_delay(declared: DeviceTiming) -> float:
    """Seconds that a device with those times may take to show that it has switched."""
    shortest, longest = STATE_DELAY
    return min(max(declared.refresh + declared.response_time, shortest), longest)


def shortest_period(grid: Grid) -> float:
    """Seconds: a period that every device and line holds with a tenth to spare, in two digits.

    0 if nothing that the grid declares takes any time.
    """
    return _with_headroom(max((demand.seconds for demand in _demands(grid)), default=0.0))


def period_warnings(grid: Grid) -> list[str]:
    """One sentence for each cause that keeps the grid from holding its period, worst first."""
    period, sufferers = grid.control.period, defaultdict[str, list[str]](list)
    for demand in sorted(_demands(grid), key=lambda demand: -demand.seconds):
        if demand.seconds > period * (1 + 1e-9):
            sufferers[demand.cause] += demand.generators
    if not sufferers:
        return []
    working = shortest_period(grid)
    remedy = f"Set period = {working:g} under [control]"
    if grid.control.max_age and grid.control.max_age < 3 * working:
        remedy += f", and raise max_age to {3 * working:g}"
    return [
        f"{listed(dict.fromkeys(names))} cannot hold a period of {period:g} s: {cause}. {remedy}."
        for cause, names in sufferers.items()
    ]


def longest_ticks(grid: Grid) -> dict[str, float]:
    """Seconds for each node to connect, read, start and stop, if every request takes its timeout.

    On a shared line or gateway, each request also waits for one of every other device there.
    """
    wiring, turns = {name: connections(grid, name) for name in grid.names}, defaultdict(float)
    for pair in wiring.values():
        for each in filter(None, pair):
            turns[each.endpoint.bus] += _longest_turn(each)
    return {name: _longest_tick(turns, *pair) for name, pair in wiring.items()}


def _longest_tick(turns: dict[str, float], device: Connection, meter: Connection | None) -> float:
    seconds = STATE_DELAY[1] + _longest_requests(turns, device, _most_requests(device, meter))
    if meter and not meter.profile.registers:
        seconds += _longest_requests(turns, meter, 1)
    elif meter:
        reads = (group_reads(meter.profile, each(meter.profile)) for each in (identifying, metered))
        seconds += _longest_requests(turns, meter, sum(map(len, reads)))
    return seconds


def _most_requests(device: Connection, meter: Connection | None) -> int:
    profile = device.profile
    if profile.scpi:
        return 5  # turns: to read, read the setting, start, stop, and read the stop back
    if device.endpoint.driver:
        return 7  # calls: the same, with two for a start and two for the read-back
    setting = with_scales(profile, ("enabled", "output", "command", *LOCAL_LOOP))
    return (
        2 * len(group_reads(profile, identifying(profile)))
        + len(group_reads(profile, polled(profile, measures=meter is None)))
        + len(group_reads(profile, setting))
        + len(group_writes(profile, ("command", *LOCAL_LOOP)))
        + len(profile.writes)
        + 2  # reading the stop back, before and after the state's delay
    )


def _longest_requests(turns: dict[str, float], connection: Connection, count: int) -> float:
    turn = turns[connection.endpoint.bus] + connection.profile.gap
    connecting = 0.0 if connection.endpoint.serial_port else 2 * connection.timeout
    return connecting + count * turn


def _longest_turn(connection: Connection) -> float:
    """An RTU line stays silent for a second timeout after a request that got no reply."""
    profile = connection.profile
    if scpi := profile.scpi:
        # The longest turn is a start: it gets in step, then checks each line in two ways.
        orders = len(scpi.on_start) + len(scpi.heartbeat) + bool(scpi.command)
        queries = max(2 * orders, len(scpi.queries)) + 3 + bool(scpi.select)
        return queries * (connection.timeout + 2 * (scpi.reply_pause + profile.gap))
    if not connection.endpoint.holds_line:
        return connection.timeout
    widest = max(len(group.span) for group in group_reads(profile, profile.names))
    return 2 * (connection.timeout + connection.line.wire_time(_LONGEST_RTU_EXCHANGE + 2 * widest))


def _demands(grid: Grid) -> Iterator[_Demand]:
    ticks = [_tick(grid, name) for name in grid.names]
    for tick in ticks:
        yield _generator_demand(tick)
    for bus in _buses([traffic for tick in ticks for traffic in tick]):
        if bus[0].connection.endpoint.holds_line and len(_generators(bus)) > 1:
            yield _line_demand(bus)
        units = defaultdict[int, list[_Traffic]](list)
        for traffic in bus:
            units[traffic.connection.unit].append(traffic)
        for device in units.values():
            yield from _device_demands(device)


def _generator_demand(tick: list[_Traffic]) -> _Demand:
    """A node makes its requests one after another."""
    requests = sum(traffic.requests for traffic in tick)
    gaps = sum(traffic.requests * traffic.connection.profile.gap for traffic in tick)
    seconds = gaps + sum(traffic.seconds for traffic in tick)
    cause = f"a tick's {_requests(requests)} take {seconds:.3g} s ({_reasons(tick, gaps=True)})"
    return _Demand(seconds, _generators(tick), cause)


def _line_demand(line: list[_Traffic]) -> _Demand:
    """While one device keeps its gap, the line is free for the others."""
    requests = sum(traffic.requests for traffic in line)
    seconds = requests * _HANDOVER + sum(traffic.seconds for traffic in line)
    if is_scpi := bool(line[0].connection.profile.scpi):
        seconds += requests * line[0].connection.profile.gap  # the channels are one instrument
    cause = (
        f"they share the line {line[0].connection.endpoint.bus}, on which a tick's "
        f"{_requests(requests)} take {seconds:.3g} s ({_reasons(line, gaps=is_scpi)})"
    )
    return _Demand(seconds, _generators(line), cause)


def _device_demands(device: list[_Traffic]) -> Iterator[_Demand]:
    """One unit id, which serves several generators if they differ in `address_offset`."""
    profile, names = device[0].connection.profile, _generators(device)
    requests = sum(traffic.requests for traffic in device)
    if rate := profile.max_request_rate:
        cause = (
            f"a tick makes {_requests(requests)} of a device that serves {rate:g} a second "
            "(max_request_rate)"
        )
        yield _Demand(requests / rate, names, cause)
    if len(names) > 1:
        seconds = requests * profile.gap + sum(traffic.seconds for traffic in device)
        cause = (
            f"they share the device at {device[0].connection}, whose {_requests(requests)} a tick "
            f"take {seconds:.3g} s ({_reasons(device, gaps=True)})"
        )
        yield _Demand(seconds, names, cause)


def _tick(grid: Grid, name: str) -> list[_Traffic]:
    device, meter = connections(grid, name)
    if device.profile.scpi:
        tick = [_scpi_traffic(name, device, measures=meter is None, writes=True)]
    else:
        tick = [_modbus_traffic(grid, name, device, measures=meter is None)]
    if meter and meter.profile.scpi:
        tick.append(_scpi_traffic(name, meter, measures=True, writes=False))
    elif meter:
        reads = group_reads(meter.profile, metered(meter.profile))
        tick.append(_traffic(name, meter, [_read_size(group) for group in reads]))
    return tick


def _scpi_traffic(name: str, connection: Connection, *, measures: bool, writes: bool) -> _Traffic:
    scpi, profile = connection.profile.scpi, connection.profile
    assert scpi
    turns, checks = 1 + writes, [scpi.errors] if scpi.errors and writes else []
    lines = list({scpi.queries[each].query for each in scpi.polled(measures=measures)})
    for order in scpi.orders["command"] + scpi.orders["heartbeat"] if writes else ():
        lines += filter(None, [order.send, *checks, order.read_back])
    if scpi.select:
        lines += [scpi.select] * turns + checks
    if connection.shared:
        lines += [scpi.identify] * turns + checks
    queries = sum("?" in line for line in lines)
    seconds = queries * max(profile.reply_time, scpi.reply_pause)
    if connection.endpoint.serial_port:
        size = sum(len(line) + 2 for line in lines) + queries * _SCPI_REPLY
        seconds += connection.line.wire_time(size)
    return _Traffic(name, connection, len(lines), seconds)


def _modbus_traffic(grid: Grid, name: str, device: Connection, *, measures: bool) -> _Traffic:
    profile = device.profile
    reads = group_reads(profile, polled(profile, measures=measures))
    sizes = [_read_size(group) for group in reads]
    # The converter's own loop is written on every tick of a soft start.
    commanded = ("command", *LOCAL_LOOP) if grid.control.local_loop == "converter" else ("command",)
    writes = group_writes(profile, commanded)
    if profile.write_function == 23 and reads[0].table == "holding":
        sizes[0] += 5 + 2 * len(writes.pop().span)
    for beat in profile.heartbeat:
        writes += group_writes(profile, [beat.register])
    return _traffic(name, device, sizes + [_write_size(profile, group) for group in writes])


def _traffic(name: str, connection: Connection, sizes: list[int]) -> _Traffic:
    """`sizes` holds the bytes of each request with its reply, without their framing."""
    seconds, line = len(sizes) * connection.profile.reply_time, connection.line
    if connection.endpoint.holds_line:
        seconds += sum(line.wire_time(size + _RTU_ENVELOPES) + 2 * line.silence for size in sizes)
    return _Traffic(name, connection, len(sizes), seconds)


def _read_size(group: RegisterGroup) -> int:
    count = len(group.span)
    return 7 + (math.ceil(count / 8) if group.table in BIT_TABLES else 2 * count)


def _write_size(profile: Profile, group: RegisterGroup) -> int:
    first = next(register for register in profile.registers if register.name == group.names[0])
    return {5: 10, 6: 10, 15: 12, 16: 11 + 2 * len(group.span)}[write_function(profile, first)]


def _buses(everything: list[_Traffic]) -> list[list[_Traffic]]:
    """Devices that would collide are apart, as on nodes that each have their own /dev/ttyUSB0."""
    by_address = defaultdict[str, list[list[_Traffic]]](list)
    taken = defaultdict[tuple[object, ...], set[int]](set)  # by register: the lines that have it
    lowest_free = defaultdict[tuple[object, ...], int](int)
    for _, tick in groupby(everything, lambda traffic: traffic.generator):
        claims = []  # a generator's own device and meter never part
        for traffic in tick:
            own = traffic.connection
            keys = [(own.endpoint.bus, own.unit, *each) for each in addresses(own)]
            number = max(lowest_free[key] for key in keys)
            while any(number in taken[key] for key in keys):
                number += 1
            buses = by_address[own.endpoint.bus]
            if number == len(buses):
                buses.append([])
            buses[number].append(traffic)
            claims += [(key, number) for key in keys]
        for key, number in claims:
            taken[key].add(number)
            while lowest_free[key] in taken[key]:
                lowest_free[key] += 1
    return [bus for buses in by_address.values() for bus in buses]


def _reasons(traffic: list[_Traffic], *, gaps: bool) -> str:
    reasons = []
    for each in traffic:
        connection, profile = each.connection, each.connection.profile
        if connection.endpoint.wire == "serial" or connection.endpoint.protocol == "modbus-rtu":
            reasons.append(f"{connection.line.baudrate} baud")
        if profile.scpi and profile.scpi.reply_pause:
            reasons.append(f"a reply_pause of {profile.scpi.reply_pause:g} s")
        if profile.reply_time:
            assumed = "an assumed " if "reply_time" in profile.assumed else "a "
            reasons.append(f"{assumed}reply_time of {profile.reply_time:g} s")
        if gaps and profile.gap:
            reasons.append(f"a gap of {profile.gap:g} s")
    return ", ".join(dict.fromkeys(reasons))


def _generators(traffic: list[_Traffic]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(each.generator for each in traffic))


def _requests(count: int) -> str:
    return "1 request" if count == 1 else f"{count} requests"


def _with_headroom(seconds: float) -> float:
    if not seconds:
        return 0.0
    step = 10.0 ** (math.floor(math.log10(seconds * _HEADROOM)) - 1)
    return float(f"{math.ceil(seconds * _HEADROOM / step - 1e-9) * step:.3g}")
