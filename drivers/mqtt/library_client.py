"""The connection for commands and orders: aiomqtt, through its public interface alone."""

import asyncio
import contextlib
import logging
import math
import ssl
from collections import deque
from collections.abc import Iterator

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from ...configs.hardware.credentials import Credentials
from ...configs.hardware.wiring import Broker
from .client import KEEPALIVE, SOCKET_OPTIONS, TIMEOUT, UNUSED_TOPIC, Receiver, new_client_id
from .output_client import OutputClient

_MAX_UNSENT = 64 << 10  # bytes that may wait before further messages are dropped
_DISCONNECTION = 0.1  # seconds

# The link logs each failure once. aiomqtt would add lines at every attempt.
_unheard = logging.Logger(__name__, logging.CRITICAL + 1)


class LibraryClient:
    """A `Client` on aiomqtt, which always listens."""

    def __init__(
        self,
        broker: Broker,
        credentials: Credentials,
        tls: ssl.SSLContext | None,
        receiver: Receiver,
    ) -> None:
        self.heard = 0
        self._receiver = receiver
        self._scout = OutputClient(broker, credentials, tls, receiver)
        self._unsent: deque[tuple[str, bytes]] = deque()
        self._unsent_bytes = 0
        self._has_unsent, self._all_sent = asyncio.Event(), asyncio.Event()
        self._all_sent.set()
        self._login: asyncio.Task[object] | None = None
        self._jobs: list[asyncio.Task[None]] = []
        self._failure: Exception | None = None
        deliver = self._deliver

        class AtOnce(asyncio.Queue[aiomqtt.Message]):
            """Holds nothing. Through a queue, a stop would take several turns of the loop."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(item)

        self._mqtt = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=new_client_id(),
            username=credentials.username,
            password=credentials.password,
            tls_context=tls,
            timeout=TIMEOUT,
            keepalive=KEEPALIVE,
            socket_options=SOCKET_OPTIONS,
            queue_type=AtOnce,
            logger=_unheard,
        )

    async def open(self) -> None:
        """Connect and log in, once a trial login has shown that the broker answers.

        aiomqtt's login can't be given up half way, and waits out its timeout where the other side
        hangs up, as a tunnel does while the broker behind it restarts.
        """
        try:
            await self._scout.open()
        finally:
            await self._scout.release()
        self._login = asyncio.create_task(self._mqtt.__aenter__())
        with _as_connection_error():
            await asyncio.shield(self._login)
        self._jobs = [asyncio.create_task(job) for job in (self._until_lost(), self._send_all())]

    async def subscribe_to(self, topics: list[str]) -> list[bool]:
        """For each topic, whether the broker granted it."""
        with _as_connection_error():
            codes = await self._mqtt.subscribe([(topic, 0) for topic in topics])
        return [not c.is_failure if isinstance(c, ReasonCode) else c < 0x80 for c in codes]

    async def unsubscribe_from(self, topics: list[str]) -> None:
        """Returns once the broker has answered."""
        with _as_connection_error():
            await self._mqtt.unsubscribe(topics)

    async def confirm(self) -> None:
        """Returns once the broker has read all that was sent."""
        await self._all_sent.wait()
        await self.unsubscribe_from([UNUSED_TOPIC])

    def send(self, topic: str, payload: bytes) -> bool:
        """Publish at QoS 0. False, and nothing is sent, while earlier messages are stuck."""
        if self._unsent_bytes >= _MAX_UNSENT:
            return False
        self._unsent.append((topic, payload))
        self._unsent_bytes += len(topic) + len(payload)
        self._all_sent.clear()
        self._has_unsent.set()
        return True

    def collect(self, keep_listening: bool) -> None:
        """Nothing waits to be collected."""

    async def keep_alive(self, seconds: float) -> None:
        """Wait that long, and raise if the connection is lost. aiomqtt sends the keep-alives."""
        ended, _ = await asyncio.wait(
            self._jobs, timeout=seconds, return_when=asyncio.FIRST_COMPLETED
        )
        if self._failure:
            raise ConnectionError(repr(self._failure)) from self._failure
        for job in ended:
            raise ConnectionError("the connection was lost") from job.exception()

    async def release(self) -> None:
        """Close the connection, once a login that is under way has ended."""
        if self._login is None:
            return
        try:
            with contextlib.suppress(aiomqtt.MqttError, ValueError):
                await asyncio.shield(self._login)
        finally:
            self._receiver = lambda _topic, _payload: None
            for job in self._jobs:
                job.cancel()
            await asyncio.gather(*self._jobs, return_exceptions=True)
            self._mqtt.timeout = _DISCONNECTION
            with contextlib.suppress(aiomqtt.MqttError):
                await self._mqtt.__aexit__(None, None, None)

    def _deliver(self, message: aiomqtt.Message) -> None:
        self.heard += 1
        try:
            if not message.retain and isinstance(message.payload, bytes | bytearray):
                self._receiver(message.topic.value, bytes(message.payload))
        except Exception as error:  # aiomqtt would give the connection up without closing it
            self._failure = error

    async def _until_lost(self) -> None:
        """The queue stays empty, so this wait ends only with the connection."""
        await anext(self._mqtt.messages)

    async def _send_all(self) -> None:
        while await self._has_unsent.wait():
            while self._unsent:
                topic, payload = self._unsent.popleft()
                await self._mqtt.publish(topic, payload, timeout=math.inf)
                self._unsent_bytes -= len(topic) + len(payload)
            self._has_unsent.clear()
            self._all_sent.set()


@contextlib.contextmanager
def _as_connection_error() -> Iterator[None]:
    try:
        yield
    except aiomqtt.MqttError as error:
        raise ConnectionError(str(error)) from error
