"""One MQTT connection on aiomqtt and paho, trimmed for a tick.

Their objects for each message cost more than the rest of a node's work on it. Leaving those out
takes private parts of both, so pyproject.toml bounds their versions, and only this file does so.
"""

import asyncio
import select
import ssl
from collections.abc import Callable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.enums import MQTTErrorCode

Receiver = Callable[[str, bytes], None]

_MAX_COLLECTED = 64


class _Unwatched(paho.MQTTMessageInfo):
    """The receipt for a message that nobody waits for."""

    def _set_as_published(self) -> None:
        pass


_UNWATCHED = _Unwatched(0)


class LeanClient(aiomqtt.Client):
    """aiomqtt's connection handling, without its queue and its wait for each publication."""

    heard = False
    """Set by each message that arrives."""
    _listening = True
    _readable: "select.poll | None" = None

    def deliver_to(self, receiver: Receiver) -> None:
        """Live messages go straight to `receiver`, and retained ones nowhere."""
        client = self._client

        def handle_publish() -> MQTTErrorCode:
            # We subscribe at QoS 0, so a packet is a topic and a payload, and needs no answer.
            packet, self.heard = client._in_packet, True
            if packet["command"] == paho.PUBLISH:
                body = bytes(packet["packet"])
                end = 2 + int.from_bytes(body[:2])
                receiver(body[2:end].decode(errors="replace"), body[end:])
            return paho.MQTT_ERR_SUCCESS

        client._handle_publish = handle_publish
        client.on_publish = None
        client.disable_logger()

    def write_directly(self) -> None:
        """From now on paho writes at once; the loop only finishes what the socket refuses."""
        self._client.on_socket_register_write = None
        self._client.on_socket_unregister_write = None

    def send(self, topic: str, payload: bytes) -> bool:
        """Publish at QoS 0. False, and nothing is sent, while an earlier message is stuck."""
        client = self._client
        if client.want_write():
            return False
        outcome = client._send_publish(0, topic.encode(), payload, info=_UNWATCHED)
        self.finish_writing()
        return outcome == paho.MQTT_ERR_SUCCESS

    def finish_writing(self) -> None:
        """Have the loop write what the socket has not taken yet."""
        if self._client.want_write() and (connection := self._client.socket()):
            self._loop.add_writer(connection.fileno(), self._resume_writing, connection.fileno())

    def _resume_writing(self, descriptor: int) -> None:
        self._loop.remove_writer(descriptor)
        self._client.loop_write()
        self.finish_writing()

    def collect(self, keep_listening: bool | None) -> None:
        """Read the messages that have arrived; see `Link.collect`."""
        connection = self._client.socket()
        if connection is None:
            return
        if self._readable is None:
            self._readable = select.poll()
            self._readable.register(connection, select.POLLIN)
        for _ in range(_MAX_COLLECTED):
            if not self._readable.poll(0):
                break
            self._read()
            if self._client.socket() is None:
                return
        else:
            keep_listening = True
        if keep_listening is not None and keep_listening != self._listening:
            self._listening = keep_listening
            if keep_listening:
                self._loop.add_reader(connection.fileno(), self._read)
            else:
                self._loop.remove_reader(connection.fileno())

    def _read(self) -> None:
        client = self._client
        try:
            client.loop_read()
            # TLS may hold decoded bytes that the socket no longer shows.
            while isinstance(connection := client.socket(), ssl.SSLSocket) and connection.pending():
                client.loop_read()
        except Exception as error:  # as aiomqtt does: whatever it was, connect again
            client._sock_close()
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    async def keep_alive(self, seconds: float) -> None:
        """Wait that long and send a keep-alive if one is due; raise if the connection is lost."""
        lost, _ = await asyncio.wait([self._disconnected], timeout=seconds)
        for outcome in lost:
            raise aiomqtt.MqttError("the connection was lost") from outcome.exception()
        self._client.loop_misc()
        self.finish_writing()

    def release(self) -> None:
        """Close the socket, which aiomqtt leaves open after a failed or abandoned connection."""
        self.write_directly()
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
