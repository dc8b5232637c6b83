"""The connection for nodes' outputs: one `send` and one `recv` a tick.

A library's objects and system calls for each message cost more than the rest of a node's work on
it. So this speaks the little MQTT that outputs need.
"""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable
from time import monotonic

from ...configs.hardware.credentials import Credentials
from ...configs.hardware.wiring import Broker
from . import packets
from .client import KEEPALIVE, SOCKET_OPTIONS, TIMEOUT, UNUSED_TOPIC, Receiver, new_client_id

# As long as a TLS record can be, so that none is left half read where the loop can't see it.
_READ_SIZE = 16 << 10
_MAX_READS = 64
_NOT_NOW = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_REFUSALS = {
    1: "Unsupported protocol version",
    2: "Client identifier not valid",
    3: "Server unavailable",
    4: "Bad user name or password",
    5: "Not authorized",
}


class OutputClient:
    """A `Client` for short messages. It holds at most one unsent, and one that is half read."""

    def __init__(
        self,
        broker: Broker,
        credentials: Credentials,
        tls: ssl.SSLContext | None,
        receiver: Receiver,
    ) -> None:
        self.heard = 0
        self._broker, self._credentials, self._tls = broker, credentials, tls
        self._receiver = receiver
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._dialled: socket.socket | None = None  # as the connecting thread leaves it
        self._ended: asyncio.Future[str] = self._loop.create_future()  # with the reason
        self._splitter = packets.Splitter()
        self._unsent = b""
        self._listening = False
        self._requests = 0
        self._answers: dict[tuple[int, int], asyncio.Future[bytes]] = {}
        self._sent = self._received = False  # since the last `keep_alive`
        self._sent_at = self._received_at = monotonic()
        self._ping_age: float | None = None

    async def open(self) -> None:
        """Connect and log in."""
        login = self._credentials
        hello = packets.connect(new_client_id(), login.username, login.password, KEEPALIVE)
        await asyncio.to_thread(self._dial)
        self._socket = self._dialled
        answer = await self._ask(hello, packets.CONNACK, 0)
        if len(answer) != 2:
            raise ConnectionError("its answer is not MQTT 3.1.1")
        if code := answer[1]:
            raise ConnectionError(f"it refuses the login ({_REFUSALS.get(code, f'code {code}')})")

    async def subscribe_to(self, topics: list[str]) -> list[bool]:
        """For each topic, whether the broker granted it."""
        codes = (await self._request(packets.subscribe, topics, packets.SUBACK))[2:]
        if len(codes) != len(topics):
            raise ConnectionError(f"it answered {len(codes)} of {len(topics)} subscriptions")
        return [code < 0x80 for code in codes]

    async def unsubscribe_from(self, topics: list[str]) -> None:
        """Returns once the broker has answered."""
        await self._request(packets.unsubscribe, topics, packets.UNSUBACK)

    async def confirm(self) -> None:
        """Returns once the broker has read all that was sent."""
        await self.unsubscribe_from([UNUSED_TOPIC])

    def send(self, topic: str, payload: bytes) -> bool:
        """Publish at QoS 0. False, and nothing is sent, while earlier messages are stuck."""
        if self._unsent:
            return False
        self._write(packets.publish(topic, payload))
        return self._socket is not None

    def collect(self, keep_listening: bool) -> None:
        """Read the messages that have arrived; see `Link.collect`."""
        if not self._read():
            keep_listening = True
        if keep_listening != self._listening:
            self._listen(keep_listening)

    async def keep_alive(self, seconds: float) -> None:
        """Wait that long and send a keep-alive if one is due; raise if the connection is lost."""
        await asyncio.wait([self._ended], timeout=seconds)
        if not self._received:
            self._read()  # nobody collects while a tick waits for its device
        if self._ended.done():
            raise ConnectionError(self._ended.result())
        now = monotonic()
        if self._sent:
            self._sent, self._sent_at = False, now
        if self._received:
            self._received, self._received_at, self._ping_age = False, now, None
        if self._ping_age is not None:
            self._ping_age += seconds  # not by the clock: it may be this process that stalled
            if self._ping_age >= KEEPALIVE:
                raise ConnectionError("it does not answer a keep-alive")
        elif now - min(self._sent_at, self._received_at) >= KEEPALIVE - seconds:
            self._ping_age = 0.0
            self._write(packets.PINGREQ)

    async def release(self) -> None:
        """Close the connection, even if it is still being opened."""
        self._write(packets.DISCONNECT)
        self._end("the connection was closed")

    def _dial(self) -> None:
        """Runs in a thread, as a name's look-up and the TLS handshake block."""
        host = self._broker.host
        with contextlib.ExitStack() as failure:
            connection = socket.create_connection((host, self._broker.port), TIMEOUT)
            failure.enter_context(connection)
            for option in SOCKET_OPTIONS:
                connection.setsockopt(*option)
            if self._tls:
                connection = self._tls.wrap_socket(connection, server_hostname=host)
                failure.enter_context(connection)
            connection.setblocking(False)
            self._dialled = connection
            if not self._ended.done():  # from here on, `_end` closes it
                failure.pop_all()

    async def _request(
        self, packet: Callable[[int, list[str]], bytes], topics: list[str], kind: int
    ) -> bytes:
        self._requests = number = self._requests % 0xFFFF + 1
        return await self._ask(packet(number, topics), kind, number)

    async def _ask(self, packet: bytes, kind: int, number: int) -> bytes:
        """Send the packet, and return the body of the answer of that kind and number."""
        self._answers[kind, number] = answer = self._loop.create_future()
        try:
            self._listen(True)
            self._write(packet)
            await asyncio.wait(
                [answer, self._ended], timeout=TIMEOUT, return_when=asyncio.FIRST_COMPLETED
            )
            if not answer.done():
                self._read()  # if it was this process that stalled, the answer is waiting
        finally:
            del self._answers[kind, number]
        if answer.done():
            return answer.result()
        if self._ended.done():
            raise ConnectionError(self._ended.result())
        raise ConnectionError(f"no answer within {TIMEOUT:g} s")

    def _write(self, packet: bytes) -> None:
        """Send at once, and have the loop finish what the socket does not take."""
        if self._unsent:
            self._unsent += packet
        elif connection := self._socket:
            self._unsent = packet
            self._flush(connection)
            if self._unsent:
                self._loop.add_writer(connection.fileno(), self._resume_writing, connection)

    def _resume_writing(self, connection: socket.socket) -> None:
        self._flush(connection)
        if self._socket and not self._unsent:
            self._loop.remove_writer(connection.fileno())

    def _flush(self, connection: socket.socket) -> None:
        try:
            self._unsent = self._unsent[connection.send(self._unsent) :]
            self._sent = True
        except _NOT_NOW:
            pass
        except OSError:
            self._end("the connection was lost")

    def _read(self) -> bool:
        """False if more may be waiting. A flood is read in parts, so that it holds up no tick."""
        total = 0
        try:
            for _ in range(_MAX_READS):
                if self._socket is None:
                    return True
                if not (data := self._socket.recv(_READ_SIZE)):
                    raise ConnectionError("closed by the other side")
                self._take(data)
                if (total := total + len(data)) >= _READ_SIZE:
                    break
                if not self._tls:  # TLS gives one record at a time, however many have come
                    return True
        except _NOT_NOW:
            return True
        except Exception as error:  # whatever it was, connect again
            self._end(str(error) or repr(error))
            return True
        return False

    def _take(self, data: bytes) -> None:
        for first, body in self._splitter.feed(data):
            self._received = True
            if first == packets.PUBLISH:
                self.heard += 1
                end = 2 + (body[0] << 8) + body[1]
                self._receiver(body[2:end].decode("utf-8", "replace"), body[end:])
            elif first & 0xF0 == packets.PUBLISH:
                self.heard += 1
            elif first in (packets.CONNACK, packets.SUBACK, packets.UNSUBACK):
                number = 0 if first == packets.CONNACK else int.from_bytes(body[:2])
                if (answer := self._answers.get((first, number))) and not answer.done():
                    answer.set_result(body)
            elif first != packets.PINGRESP:
                raise ConnectionError(f"it sent a packet that no broker would ({first:#04x})")

    def _listen(self, wanted: bool) -> None:
        if self._socket:
            self._listening = wanted
            if wanted:
                self._loop.add_reader(self._socket.fileno(), self._read)
            else:
                self._loop.remove_reader(self._socket.fileno())

    def _end(self, reason: str) -> None:
        if not self._ended.done():
            self._ended.set_result(reason)
        if self._socket:
            self._loop.remove_reader(self._socket.fileno())
            self._loop.remove_writer(self._socket.fileno())
        self._socket, self._unsent = None, b""
        if self._dialled:
            self._dialled.close()
