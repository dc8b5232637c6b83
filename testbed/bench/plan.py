"""Says in words what a run does on a bench."""

from collections.abc import Iterator

from ...configs.microgrid.devices import connections, load_connections
from ...configs.microgrid.grid import Grid
from ...lab.preflight import Preflight


def describe_plan(grid: Grid, found: Preflight, starts_broker: bool) -> Iterator[str]:
    """A line for the broker, for each generator and for each load."""
    address = f"{grid.broker.host}:{grid.broker.port}"
    rows = [("broker", f"{'start one' if starts_broker else 'use the one'} at {address}")]
    for name in grid.names:
        host = identity.host if (identity := found.running.get(name)) else "another machine"
        node = f"use its node on {host}" if name in found.running else "start its node here"
        device = connections(grid, name)[0]
        rows.append((name, f"{node}; energise {device} to {grid.rating.voltage:g} V"))
    for name, load in load_connections(grid).items():
        rows.append((f"load at {name}", f"switch {load} on at 0 A"))
    width = max(len(name) for name, _ in rows)
    return ("  " + "".join(filter(str.isprintable, f"{n:<{width}}  {text}")) for n, text in rows)
