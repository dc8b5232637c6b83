"""A command's connection to the broker, on aiomqtt. No node imports this.

aiomqtt leaves a failed connection open, and has no way to publish without waiting. Mending that
takes private parts of it and of paho, so pyproject.toml bounds their versions.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Iterator
from typing import Any

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.reasoncodes import ReasonCode

from ...configs.credentials import Credentials
from ...configs.wiring import Broker
from .client import KEEPALIVE, SOCKET_OPTIONS, TIMEOUT, Receiver, new_client_id


class CommandClient(aiomqtt.Client):
    """The `Client` of a command: aiomqtt without its queue and its wait for each publication."""

    def __init__(
        self,
        broker: Broker,
        credentials: Credentials,
        tls: ssl.SSLContext | None,
        receiver: Receiver,
    ) -> None:
        super().__init__(
            broker.host,
            broker.port,
            identifier=new_client_id(),
            username=credentials.username,
            password=credentials.password,
            tls_context=tls,
            timeout=TIMEOUT,
            keepalive=KEEPALIVE,
            socket_options=SOCKET_OPTIONS,
        )
        self.heard = False

        def deliver(_client: paho.Client, _userdata: Any, message: paho.MQTTMessage) -> None:
            self.heard = True
            if not message.retain:
                receiver(message.topic, bytes(message.payload))

        self._client.on_message = deliver
        self._client.on_publish = None
        self._client.disable_logger()

    async def open(self) -> None:
        """Connect and log in."""
        with _as_connection_error():
            await self.__aenter__()
        self._write_directly()

    async def subscribe_to(self, topics: list[str]) -> list[bool]:
        """For each topic, whether the broker granted it."""
        with _as_connection_error():
            codes = await self.subscribe([(topic, 0) for topic in topics])
        return [not c.is_failure if isinstance(c, ReasonCode) else c < 0x80 for c in codes]

    async def unsubscribe_from(self, topics: list[str]) -> None:
        """Returns once the broker has answered."""
        with _as_connection_error():
            await self.unsubscribe(topics)

    def _write_directly(self) -> None:
        """From now on paho writes at once; the loop only finishes what the socket refuses."""
        self._client.on_socket_register_write = None
        self._client.on_socket_unregister_write = None

    def send(self, topic: str, payload: bytes) -> bool:
        """Publish at QoS 0. False, and nothing is sent, while an earlier message is stuck."""
        client = self._client
        if client.want_write():
            return False
        outcome = client.publish(topic, payload).rc
        self._finish_writing()
        return outcome == paho.MQTT_ERR_SUCCESS

    def _finish_writing(self) -> None:
        """Have the loop write what the socket has not taken yet."""
        if self._client.want_write() and (connection := self._client.socket()):
            self._loop.add_writer(connection.fileno(), self._resume_writing, connection.fileno())

    def _resume_writing(self, descriptor: int) -> None:
        self._loop.remove_writer(descriptor)
        self._client.loop_write()
        self._finish_writing()

    def collect(self, keep_listening: bool | None) -> None:
        """Nothing waits to be read, as a command always listens."""

    async def keep_alive(self, seconds: float) -> None:
        """Wait that long and send a keep-alive if one is due; raise if the connection is lost."""
        lost, _ = await asyncio.wait([self._disconnected], timeout=seconds)
        for outcome in lost:
            raise ConnectionError("the connection was lost") from outcome.exception()
        self._client.loop_misc()
        self._finish_writing()

    def release(self) -> None:
        """Close the socket, which aiomqtt leaves open after a failed or abandoned connection."""
        self._write_directly()
        self._client.on_socket_open = None
        if self._client.socket():
            self._client.disconnect()
            self._client._sock_close()
        # aiomqtt's thread may still be connecting. Its socket must not call on a loop that is gone.
        self._client.on_socket_close = None
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()

    async def _misc_loop(self) -> None:
        """`keep_alive` sends the keep-alives, so that no task outlives the connection."""

    def _on_socket_close(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        if sock.fileno() >= 0:
            self._loop.remove_writer(sock.fileno())
        super()._on_socket_close(client, userdata, sock)
        # Closed before any answer: aiomqtt would wait out its timeout.
        self._loop.call_soon_threadsafe(self._give_up_connecting)

    def _give_up_connecting(self) -> None:
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError("closed by the other side"))
            self._connected.exception()


@contextlib.contextmanager
def _as_connection_error() -> Iterator[None]:
    try:
        yield
    except aiomqtt.MqttError as error:
        raise ConnectionError(str(error)) from error
