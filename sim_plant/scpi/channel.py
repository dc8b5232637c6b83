"""Shows a simulated converter or load through the lines of any SCPI profile."""

import re
from collections.abc import Callable
from functools import partial

from ...configs.hardware.scpi import PLACEHOLDER, Instruction, Query, fill
from ...configs.hardware.wiring import Connection
from ..interface import PlantConverter, PlantDevice

_NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)"
_MARK = "@"  # holds a number's place while a profile's line is made plain
_SWITCH_WORDS = {"ON": "1", "OFF": "0"}

Action = Callable[..., str | None]
"""Takes a line's numbers, and returns the reply if there is one."""


def plain(line: str) -> str:
    """The one spelling of a line: capitals, short mnemonics, no SOURce, and 1 for ON."""
    header, _, arguments = " ".join(line.upper().split()).partition(" ")
    header = re.sub("[A-Z]{4,}", _short_form, header).removeprefix(":").removeprefix("SOUR:")
    words = (re.sub("^[A-Z]{5,}$", _short_form, each.strip()) for each in arguments.split(","))
    return f"{header} {','.join(_SWITCH_WORDS.get(word, word) for word in words)}".strip()


def _short_form(word: re.Match[str]) -> str:
    """SCPI's rule: four letters, or three where a longer word's fourth is a vowel."""
    return word[0][: 3 if len(word[0]) > 4 and word[0][3] in "AEIOU" else 4]


class SimulatedChannel:
    """One profile's lines in front of one converter or load.

    The last `start` line switches it on, and each `stop` line that no start sends switches it off.
    Other settings are only stored.
    """

    def __init__(self, connection: Connection, device: PlantDevice, *, is_meter: bool) -> None:
        assert connection.profile.scpi
        self.number, self.profile = connection.unit, connection.profile
        self.commands = commands = connection.profile.scpi
        self._device = device
        self._converter = device if isinstance(device, PlantConverter) else None
        self._stored: dict[Instruction, float] = {}
        self.actions: list[tuple[re.Pattern[str], Action]] = []
        for line in dict.fromkeys(query.query for query in commands.queries.values()):
            self._add(line, partial(self._answer, line))
        for orders in () if is_meter else commands.orders.values():
            for order in orders:
                self._add(order.send, partial(self._obey, order))
                if order.read_back:
                    self._add(order.read_back, partial(self._read_back, order))

    def feed_watchdog(self) -> None:
        """Any valid line feeds an instrument's watchdog."""
        if self._converter:
            self._converter.feed_watchdog()

    def _add(self, line: str, action: Action) -> None:
        def mark(match: re.Match[str]) -> str:
            return fill(match[0], {"channel": self.number}) if match[1] == "channel" else _MARK

        line = PLACEHOLDER.sub(mark, line)
        for part in filter(str.strip, line.split(";")):
            # Of several commands in a line, the one with the number or the question acts.
            acts = all(sign in part or sign not in line for sign in (_MARK, "?"))
            pattern = re.escape(plain(part)).replace(_MARK, _NUMBER)
            self.actions.append((re.compile(pattern), action if acts else lambda *_: None))

    def _obey(self, order: Instruction, *numbers: float) -> str | None:
        commands, device = self.commands, self._device
        if order == commands.command:
            device.set_command(numbers[0])
        for name, number in zip(order.quantities, numbers, strict=False):
            if name.startswith("watchdog") and self._converter:
                self._converter.set_watchdog(number / (1000 if name == "watchdog_ms" else 1))
            self._stored[order] = number
        if order == (commands.orders["start"][-1] if commands.start else commands.command):
            device.set_enabled(True)
            if self.profile.fixed_watchdog and self._converter:
                self._converter.set_watchdog(self.profile.fixed_watchdog)
        elif order in commands.orders["stop"] and order not in commands.on_start:
            device.set_enabled(False)
        return "0" if "?" in order.send else None

    def _read_back(self, order: Instruction) -> str:
        is_command = order == self.commands.command
        return f"{self._device.setting().command if is_command else self._stored.get(order, 0):.4f}"

    def _answer(self, line: str) -> str:
        reading, fields, words = self._device.measure(), dict[int, str](), dict[int, int]()
        for name, query in self.commands.queries.items():
            if query.query != line:
                continue
            value, place = getattr(reading, name), query.field or 1
            if query.bit is not None:
                words[place] = words.get(place, 0) | bool(value) << self._bit(query)
                fields[place] = f"{words[place]:#x}" if query.hexadecimal else str(words[place])
            elif isinstance(value, bool):
                fields[place] = (query.equals or "1") if value else "0"
            else:
                fields[place] = f"{value / query.scale:.6E}"
        return ",".join(fields.get(place, "0") for place in range(1, max(fields) + 1))

    def _bit(self, query: Query) -> int:
        return query.bit[self.number - 1] if isinstance(query.bit, tuple) else query.bit or 0
