"""Serves several nodes through a gateway that allows only one connection at a time.

Each node keeps a connection of its own until the gateway shows such a limit. From then on the
nodes of this machine take turns, and connect for one request each. A gateway shows it in one of
three ways, which a reboot or a dead unit does not:

- It turns a new connection away, while an older one is still answered.
- It closes the older connection for each new one.
- It leaves a new connection waiting. The node that is being answered then reconnects, which costs
  nothing on other servers, and finds itself left waiting in turn.
"""

import asyncio
import logging
from math import inf
from time import monotonic
from weakref import WeakSet

from ...configs.hardware.wiring import Connection
from ..bus_lock import PATIENCE, BusLock, Notices
from ..errors import DeviceError, SilenceError, TurnedAwayError
from ..output import Guard
from .requests import RECONNECT_PAUSES, ModbusBus, ModbusRequest

_IN_TURNS, _TURNED_AWAY, _UNANSWERED = "in_turns", "turned_away", "unanswered"
_NOTICE_LIFETIME = 120.0
# The rest are in seconds too.
_LOOK_INTERVAL = 0.2
_FIRST_WAIT = 1.0  # for the node that has the connection to notice a newcomer
_GIVE_WAY_INTERVAL = 5.0
_SHORT_LIFE = 5.0  # of a connection that was closed for another
_SHORT_LIVES_IN_A_ROW = 3

_log = logging.getLogger(__name__)
_in_this_process: "WeakSet[SharedServer]" = WeakSet()


class SharedServer(ModbusBus):
    """Wraps the bus of a device whose host and port another device of the grid also names."""

    def __init__(self, connection: Connection, bus: ModbusBus) -> None:
        self._connection, self._bus = connection, bus
        self._address = connection.endpoint.bus
        self._loop = asyncio.get_running_loop()
        self._notices = Notices(self._address, _NOTICE_LIFETIME)
        self._lock: BusLock | None = None
        self._first_request = True
        self._ever_answered = self._gave_way = False
        self._answered_since: float | None = None
        """When the present connection was first answered."""
        self._next_look = self._gave_way_at = -inf
        self._short_lives = 0
        _in_this_process.add(self)

    @property
    def connected(self) -> bool:
        return self._bus.connected or self._gave_way or self._lock is not None

    def exchange_at_once(self, request: ModbusRequest, guard: Guard | None) -> bytes | None:
        if self._answered_since is None:  # always so while the nodes take turns
            return None
        asked_at = monotonic()
        reply = self._bus.exchange_at_once(request, guard)
        if reply and asked_at >= self._next_look:
            self._note_answer(asked_at)
        return reply

    async def exchange(self, request: ModbusRequest, urgent: bool, guard: Guard | None) -> bytes:
        if not (self._lock or self._bus.connected):
            self._before_connecting()
        if not self._lock:
            asked_at, first, self._first_request = monotonic(), self._first_request, False
            try:
                reply = await self._bus.exchange(request, urgent, guard)
            except (TurnedAwayError, SilenceError) as error:
                self._note_failure(error)
                if first and isinstance(error, TurnedAwayError) and not request.writes:
                    await self._wait_for_turns()
                if not self._lock or request.writes:
                    raise
            except DeviceError:
                self._answered_since = None  # if the connection is closed, it is we who did it
                raise
            else:
                if asked_at >= self._next_look or self._answered_since is None:
                    self._note_answer(asked_at)
                return reply
        return await self._exchange_in_turn(self._lock, request, urgent, guard)

    def hurry(self) -> None:
        self._bus.hurry()

    def disconnect(self) -> None:
        self._bus.disconnect()
        self._answered_since = None

    def sever(self) -> None:
        self._bus.sever()

    async def close(self) -> None:
        _in_this_process.discard(self)
        self._notices.withdraw()
        await self._bus.close()

    async def _exchange_in_turn(
        self, lock: BusLock, request: ModbusRequest, urgent: bool, guard: Guard | None
    ) -> bytes:
        if monotonic() >= self._next_look:
            self._next_look = monotonic() + _NOTICE_LIFETIME / 4
            self._notices.post(_IN_TURNS)
        lease, pauses = 3 * self._connection.timeout, iter(RECONNECT_PAUSES)
        ticket = await lock.take(lease, PATIENCE * lease)
        try:
            while True:
                try:
                    return await self._bus.exchange(request, urgent, guard)
                except TurnedAwayError:
                    # The gateway has not taken the request, and it is still fresh.
                    if (pause := next(pauses, None)) is None or not ticket.renew(lease + pause):
                        raise
                    await asyncio.sleep(pause)
        finally:
            self._bus.disconnect()
            # The loop closes the socket on its next pass, and the turn must last until then.
            self._loop.call_soon(ticket.release)

    def _before_connecting(self) -> None:
        if self._answered_since is not None:
            is_short = monotonic() - self._answered_since < _SHORT_LIFE
            self._short_lives = self._short_lives + 1 if is_short else 0
        self._answered_since, self._next_look = None, -inf
        if self._short_lives >= _SHORT_LIVES_IN_A_ROW or _IN_TURNS in self._notices.read():
            self._take_turns()

    def _note_answer(self, asked_at: float) -> None:
        now, notices = monotonic(), self._notices.read()
        if self._answered_since is None:
            self._answered_since, self._ever_answered, self._gave_way = now, True, False
            self._notices.withdraw()
        since, self._next_look = self._answered_since, now + _LOOK_INTERVAL
        if _IN_TURNS in notices or since < notices.get(_TURNED_AWAY, -inf) < asked_at:
            self._take_turns()
        elif notices.get(_UNANSWERED, -inf) > max(since, self._gave_way_at + _GIVE_WAY_INTERVAL):
            self._gave_way, self._gave_way_at = True, now
            self.disconnect()

    def _note_failure(self, error: DeviceError) -> None:
        was_new, gave_way, self._gave_way = self._answered_since is None, self._gave_way, False
        if gave_way:
            self._take_turns()
        elif isinstance(error, SilenceError):
            self._answered_since, self._short_lives = None, 0  # it is we who close this one
            if not self._ever_answered:
                self._notices.post(_UNANSWERED)
        elif was_new:
            self._notices.post(_TURNED_AWAY)

    async def _wait_for_turns(self) -> None:
        """A newcomer such as `probe` may make only this one request, so it waits to be let in."""
        # This node's other device asks nothing meanwhile, so it would not notice.
        for other in list(_in_this_process):
            if (other._address, other._loop) == (self._address, self._loop) and other._is_answered:
                other._take_turns()
        deadline = monotonic() + _FIRST_WAIT
        while not self._lock and monotonic() < deadline:
            await asyncio.sleep(_LOOK_INTERVAL / 10)
            if _IN_TURNS in self._notices.read():
                self._take_turns()

    @property
    def _is_answered(self) -> bool:
        return self._answered_since is not None and self._bus.connected

    def _take_turns(self) -> None:
        _log.info(
            "%s allows only one connection at a time, so this machine's nodes take turns on it",
            self._address,
        )
        self._lock, self._next_look = BusLock(f"connection to {self._address}"), -inf
        self._notices.post(_IN_TURNS)
        self.disconnect()
