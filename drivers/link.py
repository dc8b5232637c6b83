"""A connection to the MQTT broker that never blocks its user and comes back by itself."""

import asyncio
import contextlib
import logging
import select
import socket
import ssl
from collections.abc import AsyncIterator, Iterable

import aiomqtt

from ..configs.credentials import Credentials
from ..configs.errors import GridloopError, InputError
from ..configs.wiring import Broker
from .mqtt_client import LeanClient, Receiver

_TIMEOUT = 3.0
_KEEPALIVE = 3
_RETRY_DELAY = 0.2
_SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # A small buffer keeps a stalled broker from collecting seconds of old messages.
    (socket.SOL_SOCKET, socket.SO_SNDBUF, 64 << 10),
)

_log = logging.getLogger(__name__)


class Link:
    """Delivers live messages on `topics` to `receiver`. Retained messages are dropped."""

    def __init__(
        self, broker: Broker, credentials: Credentials, topics: Iterable[str], receiver: Receiver
    ) -> None:
        self.connected = asyncio.Event()
        """Set while connected and subscribed."""
        self._broker = broker
        self._credentials = credentials
        self._tls = _tls_context(credentials) if broker.tls else None
        self._topics = set(topics)
        self._receiver = receiver
        self._client: LeanClient | None = None
        self.problem = ""
        """Why the last attempt to connect failed."""
        self._attempted = asyncio.Event()

    def publish(self, topic: str, payload: bytes) -> bool:
        """Send now, or drop the message if the broker is away or not keeping up."""
        return self._client is not None and self._client.send(topic, payload)

    def collect(self, *, keep_listening: bool) -> None:
        """Deliver what has arrived. Unless `keep_listening`, more waits for the next call.

        Waking up for each message costs a node more than reading it does.
        """
        if self._client is not None and hasattr(select, "poll"):
            self._client.collect(keep_listening)

    async def resubscribe(self, topics: Iterable[str]) -> None:
        old, self._topics = self._topics, set(topics)
        if client := self._client:
            # Should this fail, the connection is gone and the next one subscribes afresh.
            with contextlib.suppress(aiomqtt.MqttError):
                for topic in self._topics - old:
                    await client.subscribe(topic)
                for topic in old - self._topics:
                    await client.unsubscribe(topic)

    @contextlib.asynccontextmanager
    async def kept(self, *, required: bool = False, quiet: bool = False) -> AsyncIterator["Link"]:
        """Keep the connection up meanwhile.

        If `required`, the first attempt must succeed. If `quiet`, its failure is not logged.
        """
        task = asyncio.create_task(self._keep(quiet_at_first=required or quiet))
        try:
            if required:
                await self._attempted.wait()
                if not self.connected.is_set():
                    raise GridloopError(self.problem)
            yield self
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _keep(self, quiet_at_first: bool) -> None:
        place = f"the broker at {self._broker.host}:{self._broker.port}"
        while True:
            try:
                await self._connect(place)
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                problem = (
                    f"no connection to {place}: {error}. Check that it runs, and the address, "
                    "credentials and certificate."
                )
                if problem != self.problem and (self._attempted.is_set() or not quiet_at_first):
                    _log.warning(problem)
                self.problem = problem
                self._attempted.set()
            # aiomqtt's wait_for can swallow a cancellation on Python 3.11.
            if (task := asyncio.current_task()) and task.cancelling():
                return
            await asyncio.sleep(_RETRY_DELAY)

    async def _connect(self, place: str) -> None:
        client = LeanClient(
            self._broker.host,
            self._broker.port,
            username=self._credentials.username,
            password=self._credentials.password,
            tls_context=self._tls,
            timeout=_TIMEOUT,
            keepalive=_KEEPALIVE,
            socket_options=_SOCKET_OPTIONS,
        )
        client.deliver_to(self._receiver)
        try:
            await client.__aenter__()
            subscribed: set[str] = set()
            while missing := self._topics - subscribed:
                await client.subscribe([(topic, 0) for topic in sorted(missing)])
                subscribed |= missing
            if (task := asyncio.current_task()) and task.cancelling():
                return
            client.write_directly()
            _log.info("connected to %s", place)
            self._client, self.problem = client, ""
            self.connected.set()
            self._attempted.set()
            await client.until_lost()
        finally:
            self._client = None
            self.connected.clear()
            client.release()


def _tls_context(credentials: Credentials) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=credentials.ca_file)
    except OSError as error:
        raise InputError(
            f"{credentials.ca_file}: not a readable certificate ({error}). Correct ca_file in "
            "the credentials file."
        ) from None
