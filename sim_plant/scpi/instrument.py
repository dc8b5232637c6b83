"""A simulated SCPI instrument: its channels, its error queue, and the connections to it."""

import re
from collections import deque
from collections.abc import Callable

from ...configs.hardware.scpi import fill
from ...configs.hardware.wiring import SerialLine
from ..sessions import ServedPort, Session
from .channel import SimulatedChannel, plain

_LONGEST_LINE = 1024
_QUEUE_LENGTH = 16
_UNDEFINED = '-113,"Undefined header"'
_OUT_OF_RANGE = '-222,"Data out of range"'


class SimulatedInstrument(ServedPort):
    """As in a real one, all clients share the error queue and the choice of channel."""

    def __init__(
        self,
        channels: list[SimulatedChannel],
        sync: Callable[[], None],
        latency: float,
        line: SerialLine | None,
    ) -> None:
        super().__init__(sync, latency, line)
        self._channels, self.commands = channels, channels[0].commands
        self._selected = channels[0]
        self._errors: deque[str] = deque(maxlen=_QUEUE_LENGTH)
        self._selecting = {
            plain(fill(select, {"channel": each.number})): each
            for each in channels
            if (select := each.commands.select)
        }
        model = next(iter(self.commands.models), "simulated instrument")
        identity = f"gridloop,{model},0,0"
        self._common: dict[str, Callable[[], str | None]] = {
            "*CLS": self._errors.clear,
            "*OPC?": lambda: "1",
            **dict.fromkeys(("*IDN?", plain(self.commands.identify)), lambda: identity),
            **dict.fromkeys(("SYST:ERR?", plain(self.commands.errors or "SYST:ERR?")), self._pop),
        }

    def answer(self, line: str) -> str | None:
        """Carry out a line of commands, each with its whole path. Returns any replies."""
        parts = (self._carry_out(plain(part)) for part in line.split(";") if part.strip())
        return ";".join(reply for reply in parts if reply is not None) or None

    def _carry_out(self, command: str) -> str | None:
        if command in self._common:
            return self._common[command]()
        if command in self._selecting:
            self._selected = self._selecting[command]
            return None
        for channel in [self._selected] if self._selecting else self._channels:
            for pattern, action in channel.actions:
                if match := pattern.fullmatch(command):
                    channel.feed_watchdog()
                    try:
                        return action(*map(float, match.groups()))
                    except ValueError:
                        self._errors.append(_OUT_OF_RANGE)
                        return None
        self._errors.append(_UNDEFINED)
        return None

    def _pop(self) -> str:
        return self._errors.popleft() if self._errors else '0,"No error"'


class ScpiSession(Session[SimulatedInstrument]):
    """One connection, on which CR or LF ends a line."""

    def __init__(self, instrument: SimulatedInstrument, line_end: str) -> None:
        super().__init__(instrument)
        self._line_end = line_end

    def data_received(self, data: bytes) -> None:
        instrument = self._port
        *lines, rest = re.split(rb"[\r\n]", self._buffer + data)
        self._buffer = rest[:_LONGEST_LINE]
        for line in filter(None, lines):
            instrument.sync()
            if reply := instrument.answer(line[:_LONGEST_LINE].decode("ascii", "replace")):
                frame, wire = (reply + self._line_end).encode(), instrument.line
                on_wire = wire.wire_time(len(line) + len(frame)) if wire else 0.0
                self._reply(frame, instrument.latency + on_wire)
