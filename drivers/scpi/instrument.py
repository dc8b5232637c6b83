"""The conversation with one channel of an instrument: turns, pauses, and replies kept in step.

An SCPI reply doesn't say which query it answers, and a setting gets no reply at all. So after any
failure the instrument is asked for its identity, and all that arrives before the answer is thrown
away. Processes that share an instrument take turns, and over TCP connect for each turn, as many
instruments allow one connection.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import TypeVar

from ...configs.hardware.scpi import fill
from ...configs.hardware.wiring import Connection
from ..bounded_log import BoundedLog
from ..bus_lock import PATIENCE, BusLock, Ticket
from ..errors import DeviceError, RefusedError, SilenceError, TurnedAwayError, WithdrawnError
from ..output import Guard
from ..stream import ONLY_CONNECTION
from . import replies
from .wire import Wire

_MOST_ERRORS = 8  # entries that are read from the error queue; *CLS drops any others
_RECONNECT_TIME = 0.25  # seconds for an instrument to notice that its last client has left
_RECONNECT_PAUSE = 0.02
_LONGEST_REPLY = 80  # bytes, for the time that it takes on a serial line

T = TypeVar("T")
_log = logging.getLogger(__name__)


class Instrument:
    """`send`, `ask` and the methods after them may be called only within a job given to `run`."""

    def __init__(self, connection: Connection, *, read_only: bool) -> None:
        assert connection.profile.scpi
        self.connection, self.commands = connection, connection.profile.scpi
        self.identity = ""
        self._read_only = read_only
        endpoint, commands, profile = connection.endpoint, self.commands, connection.profile
        self._is_serial = endpoint.wire == "serial"
        self._wire = Wire(connection, commands.ending(self._is_serial))
        self._gap = max(profile.gap, 1 / (profile.max_request_rate or float("inf")))
        on_wire = connection.line.wire_time(2 * _LONGEST_REPLY) if self._is_serial else 0.0
        self._timeout = connection.timeout + commands.reply_pause + on_wire
        self._lease = 2 * self._timeout + self._gap
        takes_turns = connection.shared or self._is_serial or commands.select or self._gap
        self._lock = BusLock(endpoint.real_bus) if takes_turns else None
        self._ticket: Ticket | None = None
        self._busy = asyncio.Lock()
        self._quiet_until = 0.0
        self._in_step = self._queue_is_empty = self._may_hurry = False
        self._is_new = True
        self._identities_owed = 0
        self._old_errors = BoundedLog(_log)

    async def run(
        self, job: Callable[[], Awaitable[T]], *, writes: bool = False, urgent: bool = False
    ) -> T:
        """Do the job in one turn, with the replies in step and the channel selected.

        An `urgent` job does not wait long for a read that is stuck. It starts as soon as there is
        a connection, and must call `get_in_step` before it asks anything.
        """
        if writes and self._read_only:
            raise self.error("opened read-only, so nothing is written")
        if urgent and self._may_hurry:
            self._wire.hurry()
        async with self._busy:
            self._may_hurry = not writes
            try:
                await self._take_turn()
                return await self._converse(job, writes, urgent)
            except (RefusedError, WithdrawnError) as error:
                raise self.error(error, type(error)) from None
            except BaseException as error:
                self.hang_up()
                if isinstance(error, DeviceError):
                    raise self.error(error, type(error)) from None
                raise
            finally:
                self._end_turn()

    def error(self, problem: object, kind: type[DeviceError] = DeviceError) -> DeviceError:
        """An error that names this instrument's address and channel."""
        return kind(f"{self.connection}: {problem}")

    def sever(self) -> None:
        """Free the instrument's connection from another thread, while the event loop is stuck."""
        self._wire.sever()

    async def close(self) -> None:
        """Release the connection, once the profile's gap has passed."""
        self._old_errors.flush(force=True)
        self._wire.close(abort=not self._in_step)
        self._in_step = False
        await self._pause()
        self._release()

    async def send(self, line: str, guard: Guard | None = None) -> None:
        """Send the line once the gap has passed, unless `guard` then raises."""
        await self._pause()
        if self._ticket and not self._ticket.renew(self._lease):
            raise DeviceError("this process stalled, and lost its turn on the instrument")
        if guard:
            guard()
        self._wire.send(line := self._with_channel(line))
        on_wire = self.connection.line.wire_time(len(line) + 2) if self._is_serial else 0.0
        self._quiet_until = monotonic() + self._gap + on_wire if self._gap else 0.0

    async def ask(self, query: str, parse: Callable[[str], T]) -> T:
        """The query's reply, as `parse` reads it."""
        query = self._with_channel(query)
        await self._pause()
        if unasked := self._wire.unasked():
            raise DeviceError(f"got {unasked[0]!r:.80} without asking, before {query}")
        await self._send_query(query)
        reply = await self._reply(query)
        try:
            if reply == self.identity:
                raise ValueError(f"got the late answer to {self.commands.identify}. Raise timeout")
            return parse(reply)
        except ValueError as error:
            raise DeviceError(f"{query} {error}") from None

    async def take_errors(self) -> list[str]:
        """Empty the error queue, and return its first entries."""
        entries: list[str] = []
        while query := self.commands.errors:
            entry = await self.ask(query, lambda reply: reply if replies.is_error(reply) else "")
            if not entry:
                break
            entries.append(entry[:120])
            if len(entries) == _MOST_ERRORS:
                if not self._read_only:
                    await self.send("*CLS")
                break
        return entries

    async def require_taken(self, line: str) -> None:
        """Raise `RefusedError` if the error queue has anything to say after that line."""
        if entries := await self.take_errors():
            raise RefusedError(f"{self._with_channel(line)} was refused: {'; '.join(entries[:3])}")

    async def get_in_step(self) -> None:
        """Throw away every reply that is still on its way, and check the model."""
        if self._in_step:
            return
        query, identity, other = self.commands.identify, None, None
        self._identities_owed += 1
        await self._send_query(query)
        while self._identities_owed:
            try:
                reply = await self._reply(query)
            except SilenceError:
                if identity is None and other is None:
                    raise
                break  # any earlier ones were lost, not late
            if replies.is_identity(reply):
                identity, self._identities_owed = reply, self._identities_owed - 1
                self._await_reply()
                continue
            other, identity = reply, None  # an identity before it answered an earlier query
            if self._wire.time_is_up:
                break
        if identity is None:
            raise DeviceError(
                f"{query} got {other!r:.80}, which is no identity. Check the port or the baud "
                "rate, and that the instrument sends nothing unasked"
            )
        self._identities_owed, self.identity = 0, identity
        models = self.commands.models
        if models and not any(model.lower() in self.identity.lower() for model in models):
            raise DeviceError(
                f"it is {self.identity!r:.80}, and the profile is for {' or '.join(models)}. Check "
                "the address, or use another profile"
            )
        self._in_step = True

    async def _converse(self, job: Callable[[], Awaitable[T]], writes: bool, urgent: bool) -> T:
        is_new, self._is_new = self._is_new, False
        patience = _RECONNECT_TIME if is_new or urgent or self.connection.shared else 0.0
        deadline, owed = monotonic() + patience, self._identities_owed
        while True:
            try:
                await self._begin(writes, urgent)
                return await job()
            except TurnedAwayError:
                if not self._wire.heard:
                    self._identities_owed = owed  # no answer follows from a closed door
                # Only a stop is sent before the first reply, so no command is ever repeated.
                if (self._wire.heard and not urgent) or monotonic() > deadline:
                    raise
                self._wire.close()
                await asyncio.sleep(_RECONNECT_PAUSE)

    async def _begin(self, writes: bool, urgent: bool) -> None:
        if self._is_serial and self.connection.shared:
            # Another process may have left a reply on its way.
            self._in_step = self._queue_is_empty = False
        if not self._wire.is_open:
            self._in_step = self._queue_is_empty = False
            await self._wire.open()
        ticket = self._ticket
        self._wire.begin_turn(lambda: ticket is None or ticket.valid)
        if not urgent:
            await self.get_in_step()
            if writes and not self._queue_is_empty:
                if entries := await self.take_errors():
                    old = f"{self.connection}: its error queue held {'; '.join(entries)}"
                    self._old_errors.log(logging.WARNING, old)
                self._queue_is_empty = True
        if select := self.commands.select:
            await self.send(select)
            if writes and not urgent:
                await self.require_taken(select)

    async def _send_query(self, query: str) -> None:
        await self.send(query)
        self._await_reply()
        if pause := self.commands.reply_pause:
            await asyncio.sleep(pause)

    def _await_reply(self) -> None:
        self._wire.wait_at_most(self._timeout)
        if self._ticket and self._ticket.valid:
            self._ticket.renew(self._lease)

    async def _reply(self, query: str) -> str:
        if (reply := await self._wire.next_line()) is not None:
            self._quiet_until = monotonic() + self._gap
            return reply
        if rest := self._wire.unfinished:
            raise DeviceError(f"{query} got {rest[:40]!r}, and no end of line")
        problem = f"no reply to {query} within {self.connection.timeout:g} s"
        if not self._in_step:
            link = "the baud rate" if self._is_serial else f"the port, {ONLY_CONNECTION},"
            problem += f". Check {link} and the profile's line_end"
        raise SilenceError(problem)

    def _with_channel(self, line: str) -> str:
        return fill(line, {"channel": self.connection.unit})

    async def _pause(self) -> None:
        while (early := self._quiet_until - monotonic()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(max(early, 0.001))

    async def _take_turn(self) -> None:
        if self._lock:
            await self._pause()
            self._release()
            self._ticket = await self._lock.take(self._lease, PATIENCE * self._lease)

    def _end_turn(self) -> None:
        self._may_hurry = False
        self._wire.end_turn()
        if self.connection.shared and not self._is_serial:
            self._wire.close(abort=False)
        # The next user must keep the gap too, so the turn lasts until it has passed.
        left = self._quiet_until - monotonic()
        if not (left > 0 and self._ticket and self._ticket.valid and self._ticket.renew(left)):
            self._release()

    def hang_up(self) -> None:
        """Trust no reply until the instrument is in step again. A serial port stays open."""
        self._in_step = self._queue_is_empty = False
        self._wire.unfinished = b""
        if not self._is_serial:
            self._wire.close()

    def _release(self) -> None:
        if self._ticket:
            self._ticket.release()
            self._ticket = None
