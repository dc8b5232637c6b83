"""Listens to the nodes' telemetry. It never publishes, so it cannot slow or command a node."""

import re
from collections.abc import Callable

from msgspec.structs import replace

from ..configs.hardware.credentials import Credentials
from ..configs.microgrid.grid import Grid
from ..drivers.mqtt.link import Link
from ..protocol.messages import MAX_STATUS_SAMPLES, Status
from ..protocol.topics import topic
from ..protocol.wire import decode_status

_STATE = re.compile(r"[a-z-]{1,20}")
_MAX_REASON = 600
_MAX_ALARMS = 10
_MAX_NUMBER = 1e15


def listener(grid: Grid, credentials: Credentials, hear: Callable[[str, Status], None]) -> Link:
    """A link that, while kept, passes each well-formed status to `hear` with its node's name."""
    names = {topic(grid.name, "status", name): name for name in grid.names}
    known = set(grid.names)
    oldest = 60 + MAX_STATUS_SAMPLES * grid.control.period

    def receive(source: str, payload: bytes) -> None:
        status = decode_status(payload) if source in names else None
        if status is None or not _is_plausible(status):
            return
        status = replace(
            status,
            reason=_printable(status.reason[:_MAX_REASON]),
            alarms=tuple(_printable(each[:_MAX_REASON]) for each in status.alarms[:_MAX_ALARMS]),
            design=_printable(status.design[:16]),
            links={name: age for name, age in status.links.items() if name in known},
            lost=tuple(name for name in status.lost if name in known),
            bypassed=tuple(name for name in status.bypassed if name in known),
            healing=_printable(status.healing[:_MAX_REASON]),
            samples=[each for each in status.samples if abs(status.time - each.time) <= oldest],
        )
        hear(names[source], status)

    return Link(grid.broker, credentials, [topic(grid.name, "status", None)], receive)


def _is_plausible(status: Status) -> bool:
    """States go into CSV files as they are, and the counters into a summary that must load."""
    states = {status.state, *(sample.state for sample in status.samples)}
    numbers = status.time, status.ticks, status.missed, status.cpu_seconds, status.progress or 0.0
    return all(map(_STATE.fullmatch, states)) and max(map(abs, numbers)) < _MAX_NUMBER


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
