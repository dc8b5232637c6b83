"""Test vectors for the C code, from the Python node's own law, codec, age rule and ticks.

The inputs are seeded, and are float32 numbers, so that both languages start from the same values.
"""

import math
from collections.abc import Iterator
from random import Random
from typing import Any

from msgspec.structs import replace

from ..configs.designs.design_file import Design
from ..configs.hardware.signals import LocalLoop
from ..protocol.messages import Broadcast
from ..protocol.wire import decode_broadcast, encode_broadcast
from ..runtime import DesignedLaw, Output
from ..runtime.core.membership.neighbours import Neighbours
from .constants import max_age_microseconds
from .literals import array, single
from .node_vectors import node_vectors

_LOOP_VECTORS = 40
_TICKS_PER_CASE = 20
_MESSAGE_TICKS = 60
_SESSION = 0x89ABCDEF
_WRAP = 1 << 32
_NOTHING = Output(0.0, 0.0, 0.0, 0.0)

# The voltage, in multiples of the voltage limit from the rated one, then the own share and the
# neighbours': at rest, beyond each limit with and without current to spare, and idle.
_CASES = (
    (0.1, 0.5, 0.55),
    (1.1, 0.2, 0.8),
    (1.2, -1.05, 0.3),
    (0.7, -0.5, -0.6),
    (-0.2, 0.6, 0.4),
    (-1.1, 0.8, 0.2),
    (-1.2, 1.05, 0.3),
    (-0.7, 0.5, 0.6),
    (0.9, 0.0, 0.0),
    (0.9, 0.0, -0.2),
    (0.0, 0.5, 0.5),
)


def vectors_source(design: Design, name: str) -> str:
    """The text of the generator's vectors_*.c, in the layout of check.h."""
    random = Random(0)
    ticks, outputs = _law_vectors(design, name, random)
    # The firmware's microseconds wrap round half-way through.
    first_now = -int(5e5 * _MESSAGE_TICKS * design.grid.control.period) % _WRAP
    tables = {
        "loop": list(_loop_vectors(design, name, random)),
        "law": ticks,
        "message": list(_message_vectors(design, name, first_now, random)),
    }
    tables["node"], heard = node_vectors(design, name, random)
    parts = [
        f"/* Made by `gridloop export` from the design {design.seal}. Do not edit. */\n"
        '#include "check.h"\n',
        f"const uint32_t first_session = {_SESSION}u, first_now = {first_now}u;\n",
        array("gl_output", "law_outputs", outputs or [_NOTHING]),
        array("gl_output", "node_outputs", heard or [_NOTHING]),
    ]
    for kind, rows in tables.items():
        count = f"const size_t {kind}_count = {len(rows)};\n"
        parts.append(array(f"{kind}_vector", f"{kind}_vectors", rows) + count)
    return "\n".join(parts)


def _loop_vectors(design: Design, name: str, random: Random) -> Iterator[tuple[float, ...]]:
    grid = design.grid
    limits, in_converter = grid.limits_of(grid.generator(name)), grid.control.local_loop != "node"
    gain = design.local_gain(name) if in_converter else (0.0, 0.0)
    loop = LocalLoop(*gain, *design.operating_point(name))
    for _ in range(_LOOP_VECTORS):
        command = single(limits.command_max * random.choice([0.02, 0.8, 0.99]))
        voltage = single(limits.over_voltage * random.uniform(0.5, 0.99))
        current = single(limits.over_current * random.uniform(-0.99, 0.99))
        drive = command + loop.feedback(voltage, current)
        yield command, voltage, current, max(min(drive, limits.command_max), 0.0)


def _law_vectors(design: Design, name: str, random: Random) -> tuple[list[Any], list[Output]]:
    """The ticks, and each one's neighbours' outputs. Some go unheard, clipped or only followed."""
    grid, law, names = design.grid, DesignedLaw(design, name), list(design.neighbours(name))
    rated, ticks, outputs = grid.rating.voltage, [], []

    def output(of: str, voltage: float, share: float) -> Output:
        rating = grid.generator(of).rated_current
        current = single(rating * (share + random.uniform(-0.005, 0.005)))
        consensus = law.consensus + rated * random.uniform(-0.002, 0.002)
        volts = single(voltage + rated * random.uniform(-0.002, 0.002))
        return Output(volts, current, current / rating, single(consensus))

    for reaches, own_share, others_share in _CASES:
        for _ in range(_TICKS_PER_CASE):
            own = output(name, rated + reaches * law.limit.reach, own_share)
            others = [Output(*map(single, output(each, rated, others_share))) for each in names]
            heard = {
                n: each for n, each in zip(names, others, strict=True) if random.random() < 0.95
            }
            follows, command = random.random() < 0.03, 0.0
            if follows:
                law.follow(own, heard)
            else:
                command = law.decide(own, heard)
            clipped = single(rated * random.uniform(-0.003, 0.003)) * (random.random() < 0.1)
            law.clipped(clipped)
            results = command, law.consensus, law.limit.share_offset
            ticks.append((follows, _mask(names, heard), *own[:2], clipped, *results))
            outputs += others
    return ticks, outputs


def _message_vectors(design: Design, name: str, first_now: int, random: Random) -> Iterator[Any]:
    """Ticks, and between them messages that are fresh, late, repeated, foreign or broken."""
    grid, names, seal = design.grid, list(design.neighbours(name)), bytes.fromhex(design.seal)
    max_age = _seconds(max_age_microseconds(design))
    table = Neighbours(names, seal, _SESSION, max_age, grid.rating.voltage)
    slot = max(min(int(1e6 * grid.control.period), 1 << 26) // (len(names) + 1), 1)
    microseconds = 0
    for tick in range(_MESSAGE_TICKS):
        for place in range(-1, len(names)):
            microseconds += slot
            now, values = _seconds(microseconds), Output(*(random.uniform(-9, 9) for _ in range(4)))
            if place < 0:
                shown = Output(*map(single, values))
                payload = encode_broadcast(
                    Broadcast(tick % 3, seal, _SESSION, now, shown, table.echoes(now))
                )
            elif 20 <= tick - 4 * place < 28:  # it falls silent, and comes back as a new session
                continue
            else:
                session = 100 + 2 * place + (tick - 4 * place >= 28)
                # The neighbours' clocks are far ahead and behind.
                ahead = (1.8e9, -321.5)[session % 2] + place
                age = max_age * random.choice([0.1, 0.1, 0.1, 0.1, 0.1, 0.6, 1.4, -2.3])
                echoes = {1: 2.0, _SESSION: ahead + 0.03 * max_age, 77: 5.0}
                message = Broadcast(1, seal, session, now - age + ahead, values, echoes)
                payload = _sometimes_spoilt(message, random)
                if received := decode_broadcast(payload):
                    table.receive(names[place], received, now)
                shown = table.fresh(now)[0].get(names[place], _NOTHING)
            clock, mask = (first_now + microseconds) % _WRAP, _mask(names, table.fresh(now)[0])
            yield clock, place, payload, len(payload), mask, shown


def _sometimes_spoilt(message: Broadcast, random: Random) -> bytes:
    changes: list[dict[str, Any]] = [
        {"role": 0},
        {"role": 2},
        {"role": 3},
        {"role": 0, "session": 99},
        {"design": bytes(8)},
        {"stamp": math.nan},
        {"output": message.output._replace(current=math.inf)},
        {"output": message.output._replace(share=101.0)},
        {"output": message.output._replace(consensus=1e9)},
        {"echoes": {}},
        {"echoes": {_SESSION: math.nan}},
    ]
    if random.random() < 0.3:
        return encode_broadcast(replace(message, **random.choice(changes)))
    payload = encode_broadcast(message)
    spoilt = payload[:-1], payload[:30], b"\2" + payload[1:]
    return random.choice(spoilt) if random.random() < 0.1 else payload


def _seconds(microseconds: int) -> float:
    """As the firmware's clock has it."""
    return microseconds * 4295 // 256 / (1 << 24)


def _mask(names: list[str], heard: dict[str, Output]) -> int:
    return sum(1 << place for place, name in enumerate(names) if name in heard)
