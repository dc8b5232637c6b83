"""Spreads a grid's nodes over brokers, and says what each bridge between them carries."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.errors import InputError
from ..configs.hardware.wiring import Broker
from ..configs.microgrid.grid import Grid
from ..configs.parsing.schema import convert
from ..protocol.topics import order_topic, topic
from .access import everything

LARGE = 250
"""With more generators than this, no one broker is left to serve or to relay all their outputs."""
NODES_PER_BROKER = 100
_PLAIN_PORT, _TLS_PORT, _LAST_PORT = 1883, 8883, 65535

Direction = Literal["in", "out", "both"]


class Bridge(NamedTuple):
    """A connection that `source` makes to `target`. Directions are as `source` sees them."""

    name: str
    source: Broker
    target: Broker
    topics: dict[Direction, list[str]]


def parse_broker(text: str) -> Broker:
    """The broker at HOST or HOST:PORT. With a port, an IPv6 address stands in brackets."""
    host, colon, port = text.rpartition(":")
    if not colon or (":" in host and not host.endswith("]")):
        host, port = text, str(_TLS_PORT)
    keys = {"host": host.strip("[]"), "port": int(port) if port.isdecimal() else port}
    return convert(keys, Broker, f"--broker {text}")


def secured(grid: Grid) -> Grid:
    """The grid with TLS at every broker."""
    generators = (replace(g, broker=g.broker and _with_tls(g.broker)) for g in grid.generators)
    return replace(grid, broker=_with_tls(grid.broker), generators=(*generators,))


def spread(grid: Grid, further: Sequence[Broker] = ()) -> Grid:
    """The secured grid, with its broker's nodes dealt out to that and these further brokers.

    Each takes an equal run of the generators that name no broker. If those are many and no further
    broker is given, more run on the same machine, since each Mosquitto uses only one core.
    """
    grid, further = secured(grid), [*map(_with_tls, further)]
    free = [each.name for each in grid.generators if each.broker is None]
    if not further and len(free) > LARGE:
        further = _beside(grid, math.ceil(len(free) / NODES_PER_BROKER) - 1)
    if not further:
        return grid
    brokers = [None, *further]
    if len({grid.broker, *further}) < len(brokers):
        raise InputError(
            f"--broker: one is given twice, or is the grid's own at {grid.broker.host}:"
            f"{grid.broker.port}. Give each further broker its own host or port."
        )
    if len(brokers) > len(free):
        raise InputError(
            f"--broker: {len(free)} generators name no broker of their own, which is too few for "
            f"{len(brokers)} brokers. Give fewer."
        )
    given = {name: brokers[k * len(brokers) // len(free)] for k, name in enumerate(free)}
    generators = (replace(g, broker=given.get(g.name, g.broker)) for g in grid.generators)
    return replace(grid, generators=(*generators,))


def clients(grid: Grid) -> dict[Broker, list[str]]:
    """The generators whose nodes connect to each broker."""
    names: dict[Broker, list[str]] = {broker: [] for broker in grid.brokers}
    for name in grid.names:
        names[grid.broker_of(name)].append(name)
    return names


def is_meshed(grid: Grid) -> bool:
    """Whether the further brokers are also bridged to each other."""
    return len(grid.generators) > LARGE and len(grid.brokers) > 2


def bridges(grid: Grid) -> Iterator[Bridge]:
    """Bridges that bring every output and order to every broker, and all status to the grid's.

    Any node may come to need any output, by a new design or round a lost node. In a mesh an output
    crosses one bridge, straight from its own broker. MQTT has no guard against loops, so those
    bridges name each output. A broker believes what it gets over a bridge that it has made, so
    the grid's broker makes none.
    """
    hub, *others = grid.brokers
    if not is_meshed(grid):
        for number, source in enumerate(others, 2):
            yield Bridge(f"bridge-{number}", source, hub, {"both": [everything(grid)]})
        return
    outputs = {
        broker: [topic(grid.name, "output", name) for name in names]
        for broker, names in clients(grid).items()
    }
    for (near, target), (far, source) in itertools.combinations(enumerate(grid.brokers, 1), 2):
        sent, taken = outputs[source], outputs[target]
        if target == hub:
            sent = [*sent, topic(grid.name, "status", None), topic(grid.name, "reply", None)]
            taken = [*taken, order_topic(grid.name)]
        name = f"bridge-{far}" if target == hub else f"bridge-{far}-to-{near}"
        yield Bridge(name, source, target, {"out": sent, "in": taken})


def messages_per_tick(grid: Grid, design: Design | None) -> int:
    """How many outputs the busiest broker takes in or sends on, in one tick of all nodes."""
    count, others, loads = len(grid.names), len(grid.brokers) - 1, []
    for broker, names in clients(grid).items():
        delivered = sum(1 + len(design.neighbours(name) if design else ()) for name in names)
        if is_meshed(grid):
            bridged = len(names) * others
        elif broker == grid.broker:
            bridged = count * others - (count - len(names))
        else:
            bridged = len(names)
        loads.append(count + delivered + bridged)
    return max(loads)


def _beside(grid: Grid, count: int) -> list[Broker]:
    """That many brokers at the ports after the grid's own."""
    taken, ports = set(grid.brokers), range(grid.broker.port + 1, _LAST_PORT + 1)
    candidates = (replace(grid.broker, port=port) for port in ports)
    found = list(itertools.islice((each for each in candidates if each not in taken), count))
    if len(found) < count:
        raise InputError(
            f"this grid takes {count} more brokers, and too few ports follow {grid.broker.port}. "
            "Lower broker.port, or name them with --broker."
        )
    return found


def _with_tls(broker: Broker) -> Broker:
    plain = not broker.tls and broker.port == _PLAIN_PORT
    return replace(broker, tls=True, port=_TLS_PORT if plain else broker.port)
