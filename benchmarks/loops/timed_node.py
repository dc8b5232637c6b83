"""`gridloop node` with a CPU stopwatch around each phase. Writes µs per tick to RECORD.profile."""

import atexit
import inspect
import json
import sys
from collections import Counter
from pathlib import Path
from time import thread_time_ns

from gridloop.cli.main import main
from gridloop.drivers.guarded import GuardedDevice
from gridloop.drivers.mqtt.link import Link
from gridloop.runtime.core.controller import Controller
from gridloop.runtime.host.clock import TickTimer
from gridloop.runtime.node.node import Node

PHASES = {
    "Sleeping and waking": [(TickTimer, "wait")],
    "Reading messages": [(Link, "collect")],
    "Modbus read": [(GuardedDevice, "read")],
    "Publishing": [(Node, "_publish")],
    "Trips, law and limits": [(Controller, "observe"), (Controller, "decide")],
    "Modbus write": [(Node, "_command")],
    "Telemetry and record": [(Node, "_report")],
}
spent: Counter[str] = Counter()
calls: Counter[str] = Counter()


def time_method(phase: str, owner: type, name: str) -> None:
    method = getattr(owner, name)

    def plain(*arguments: object, **options: object) -> object:
        began = thread_time_ns()
        result = method(*arguments, **options)
        spent[phase] += thread_time_ns() - began
        return result

    async def awaited(*arguments: object) -> object:
        began = thread_time_ns()
        result = await method(*arguments)
        spent[phase] += thread_time_ns() - began
        calls[phase] += 1
        return result

    setattr(owner, name, awaited if inspect.iscoroutinefunction(method) else plain)


def save() -> None:
    record = sys.argv[sys.argv.index("--record") + 1]
    figures = {phase: spent[phase] / 1e3 / calls["Modbus read"] for phase in PHASES}
    Path(f"{record}.profile").write_text(json.dumps(figures))


if __name__ == "__main__":
    for phase, methods in PHASES.items():
        for owner, name in methods:
            time_method(phase, owner, name)
    atexit.register(save)
    main()
