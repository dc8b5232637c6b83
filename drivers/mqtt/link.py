"""A connection to the MQTT broker that never blocks its user and comes back by itself."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import AsyncIterator, Iterable
from functools import partial

from ...configs.errors import GridloopError, InputError
from ...configs.hardware.credentials import Credentials
from ...configs.hardware.wiring import Broker
from ..bounded_log import BoundedLog
from .client import Client, Receiver
from .library_client import LibraryClient
from .output_client import OutputClient

_RETRY_DELAY = 0.2
_LOOK_EVERY = 0.25
_QUIET_LOOKS = 3  # with nothing received, before the broker is asked whether it is still there
_ANSWER_TIME = 1.0  # seconds, at least, that it has for its answer
_RESUBSCRIBE_AFTER = 5.0
_MOST_BEHIND = 64  # so that a flood of messages holds up no tick for long
_PARTING = 0.25  # seconds for the last messages to reach the broker

_log = logging.getLogger(__name__)


class Link:
    """Delivers live messages on `topics` to `receiver`. Retained messages are dropped.

    With `replace_silent`, a connection that stays open but carries nothing is replaced after
    about two seconds, where MQTT's keep-alive would take longer than a stop is repeated. With
    `for_outputs`, it is an `OutputClient`, and otherwise aiomqtt's.
    """

    def __init__(
        self,
        broker: Broker,
        credentials: Credentials,
        topics: Iterable[str],
        receiver: Receiver,
        *,
        replace_silent: bool = False,
        for_outputs: bool = False,
    ) -> None:
        self.connected = asyncio.Event()
        """Set while connected, once the broker has answered the subscriptions."""
        self.refused: set[str] = set()
        """The topics that the broker refuses to subscribe this client to."""
        self._place = f"the broker at {broker.host}:{broker.port}"
        self._purpose = " for outputs" if for_outputs else ""
        self._replace_silent = replace_silent
        kind = OutputClient if for_outputs else LibraryClient
        tls = _tls_context(credentials) if broker.tls else None
        self._new_client = partial(kind, broker, credentials, tls, receiver)
        self._quiet = False
        self._log = BoundedLog(_log)
        self._subscribed: set[str] = set()
        self._topics = set(topics)
        self._client: Client | None = None
        self.problem = ""
        """Why the last attempt to connect failed."""
        self._attempted = asyncio.Event()

    def publish(self, topic: str, payload: bytes) -> bool:
        """Send now, or drop the message if the broker is away or not keeping up."""
        return self._client is not None and self._client.send(topic, payload)

    def collect(self, keep_listening: bool) -> None:
        """Deliver what has arrived. Unless `keep_listening`, more waits for the next call.

        Waking up for each message costs a node more than reading it does. Only a link
        `for_outputs` lets messages wait.
        """
        if self._client is not None:
            self._client.collect(keep_listening)

    async def caught_up(self) -> None:
        """Wait for the messages that have arrived, which aiomqtt reads one at a time."""
        for _ in range(_MOST_BEHIND):
            if (client := self._client) is None:
                return
            heard = client.heard
            # A task that yields runs again before the sockets' callbacks of that turn.
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            if client.heard == heard:
                return

    @property
    def refusal(self) -> str:
        """Which subscriptions the broker refuses, and the remedy; empty if none."""
        if not self.refused:
            return ""
        return (
            f"{self._place} refuses the subscription to {', '.join(sorted(self.refused))}. "
            "Let this account read that in the broker's access list."
        )

    def resubscribe(self, topics: Iterable[str]) -> None:
        """Change the topics. The broker learns of it within a quarter of a second."""
        self._topics = set(topics)
        self.refused &= self._topics

    async def subscribed(self) -> None:
        """Wait until the broker has answered every subscription, unless it is away."""
        while self.connected.is_set() and not self._topics <= self._subscribed:  # noqa: ASYNC110
            await asyncio.sleep(_LOOK_EVERY / 10)

    @contextlib.asynccontextmanager
    async def kept(self, *, required: bool = False, quiet: bool = False) -> AsyncIterator["Link"]:
        """Keep the connection up meanwhile.

        If `required`, the first attempt must succeed, with every subscription. If `quiet`, what
        goes wrong with that attempt is not logged.
        """
        self._quiet = required or quiet
        task = asyncio.create_task(self._keep())
        try:
            if required:
                await self._attempted.wait()
                if not self.connected.is_set() or self.refused:
                    raise GridloopError(self.problem or self.refusal)
            try:
                yield self
            finally:
                await self._part()
        finally:
            task.cancel()
            await asyncio.wait([task])
            self._log.flush(force=True)

    async def _part(self) -> None:
        """A broker that finds a connection closed drops what it has not read of it yet."""
        if self._client:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PARTING):
                    await _answers(self._client)

    async def _keep(self) -> None:
        while True:
            try:
                await self._connect()
            except (OSError, ValueError) as error:
                problem = (
                    f"no connection to {self._place}{self._purpose}: {error}. Check that it runs, "
                    "and the address, credentials and certificate."
                )
                if problem != self.problem:
                    self._warn(problem)
                self.problem = problem
                self._attempted.set()
            if _is_cancelled():
                return
            self._log.flush()
            await asyncio.sleep(_RETRY_DELAY)

    async def _connect(self) -> None:
        client = self._new_client()
        try:
            await client.open()
            self._subscribed, began = set(), time.monotonic()
            await self._subscribe(client, self._topics)
            if _is_cancelled():
                return
            self._log.log(logging.INFO, f"connected to {self._place}{self._purpose}")
            self._client, self.problem = client, ""
            self.connected.set()
            self._attempted.set()
            await self._tend(client, max(_ANSWER_TIME, 4 * (time.monotonic() - began)))
        finally:
            self._client = None
            self.connected.clear()
            await client.release()

    async def _tend(self, client: Client, answer_time: float) -> None:
        """Keep the subscriptions as wanted, and raise once the connection is lost or silent.

        Silence is counted in looks, not by the clock, so that a process that was stalled reads
        what has arrived meanwhile before it judges.
        """
        quiet_looks, heard, retry_at = 0, 0, time.monotonic() + _RESUBSCRIBE_AFTER
        question: asyncio.Task[bool] | None = None
        try:
            while not _is_cancelled():
                await client.keep_alive(_LOOK_EVERY)
                self._log.flush()
                if self.refused and time.monotonic() > retry_at:
                    self._subscribed -= self.refused
                    retry_at = time.monotonic() + _RESUBSCRIBE_AFTER
                await self._subscribe(client, self._topics - self._subscribed)
                if unwanted := self._subscribed - self._topics:
                    self._subscribed -= unwanted
                    await client.unsubscribe_from(sorted(unwanted))
                quiet_looks += 1
                if question and question.done():
                    client.heard += question.result()
                    question = None
                if client.heard > heard or not self._replace_silent:
                    heard, quiet_looks = client.heard, 0
                elif quiet_looks >= _QUIET_LOOKS + answer_time / _LOOK_EVERY:
                    raise ConnectionError("the connection fell silent")
                elif quiet_looks >= _QUIET_LOOKS and question is None:
                    question = asyncio.create_task(_answers(client))
        finally:
            if question:
                question.cancel()

    async def _subscribe(self, client: Client, wanted: set[str]) -> None:
        if not (topics := sorted(wanted)):
            return
        granted = await client.subscribe_to(topics)
        refused = {topic for topic, taken in zip(topics, granted, strict=True) if not taken}
        self._subscribed |= set(topics)
        before, self.refused = self.refused, (self.refused - set(topics) | refused) & self._topics
        if self.refused - before:
            self._warn(self.refusal)

    def _warn(self, message: str) -> None:
        if self._attempted.is_set() or not self._quiet:
            self._log.log(logging.WARNING, message)


async def _answers(client: Client) -> bool:
    """Whether the broker answers."""
    try:
        await client.confirm()
    except OSError:
        return False
    return True


def _is_cancelled() -> bool:
    """aiomqtt's wait_for can swallow a cancellation on Python 3.11."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


def _tls_context(credentials: Credentials) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=credentials.ca_file)
    except OSError as error:
        raise InputError(
            f"{credentials.ca_file}: not a readable certificate ({error}). Correct ca_file in "
            "the credentials file."
        ) from None
