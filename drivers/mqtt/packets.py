"""The packets of MQTT 3.1.1 that a client needs for QoS 0 and a clean session."""

import functools
from collections.abc import Iterable

CONNACK, PUBLISH, SUBACK, UNSUBACK, PINGRESP = 0x20, 0x30, 0x90, 0xB0, 0xD0
"""First bytes. That of a retained message, or of one above QoS 0, is not `PUBLISH` itself."""
PINGREQ, DISCONNECT = b"\xc0\0", b"\xe0\0"
MAX_BODY = 2 + 0xFFFF + 4096
"""The longest topic, with more than the largest output."""

_CLEAN_SESSION, _HAS_PASSWORD, _HAS_USERNAME = 0x02, 0x40, 0x80


def connect(client_id: str, username: str | None, password: str | None, keepalive: int) -> bytes:
    """The first packet of a connection. A password counts only with a username."""
    flags, fields = _CLEAN_SESSION, _text(client_id)
    if username is not None:
        flags, fields = flags | _HAS_USERNAME, fields + _text(username)
        if password is not None:
            flags, fields = flags | _HAS_PASSWORD, fields + _text(password)
    return _packet(0x10, _text("MQTT") + bytes((4, flags)) + keepalive.to_bytes(2) + fields)


def publish(topic: str, payload: bytes) -> bytes:
    """A message at QoS 0 that is not retained."""
    return _publish_head(topic, len(payload)) + payload


def subscribe(number: int, topics: Iterable[str]) -> bytes:
    """A request for these topics at QoS 0. Its answer begins with `number`."""
    return _packet(0x82, number.to_bytes(2) + b"".join(_text(each) + b"\0" for each in topics))


def unsubscribe(number: int, topics: Iterable[str]) -> bytes:
    """A request to end these subscriptions. Its answer is `number`."""
    return _packet(0xA2, number.to_bytes(2) + b"".join(map(_text, topics)))


class Splitter:
    """Cuts a stream into packets. One longer than `MAX_BODY` is passed over, and never stored."""

    def __init__(self) -> None:
        self._held = bytearray()  # the beginning of a packet
        self._needed = 0  # that packet's whole size, once it is known
        self._to_skip = 0

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that `data` completes.

        Raises `ValueError` if the stream is not MQTT.
        """
        if self._to_skip:
            data, self._to_skip = data[self._to_skip :], max(self._to_skip - len(data), 0)
        elif self._held:
            self._held += data
            if len(self._held) < self._needed:
                return []
            data, self._held, self._needed = bytes(self._held), bytearray(), 0
        packets, at, size = [], 0, len(data)
        while at + 1 < size:
            start, length = at + 2, data[at + 1]
            if length > 0x7F and start < size and data[start] <= 0x7F:  # as in most outputs
                start, length = start + 1, length & 0x7F | data[start] << 7
            elif length > 0x7F:
                if (header := _long_length(data, at + 1)) is None:
                    break
                start, length = header
            end = start + length
            if end > size:
                if length > MAX_BODY:
                    self._to_skip = end - size
                    return packets
                self._needed = end - at
                break
            packets.append((data[at], data[start:end]))
            at = end
        if at < size:
            self._held += data[at:]
        return packets


def _long_length(data: bytes, at: int) -> tuple[int, int] | None:
    """Where the body starts and how long it is; None until the whole length has arrived."""
    length = 0
    for place, byte in enumerate(data[at : at + 4]):
        length |= (byte & 0x7F) << 7 * place
        if byte <= 0x7F:
            return at + place + 1, length
    if len(data) >= at + 4:
        raise ValueError("it sent a packet whose length is not valid MQTT")
    return None


@functools.lru_cache(maxsize=64)
def _publish_head(topic: str, size: int) -> bytes:
    text = _text(topic)
    return _head(PUBLISH, len(text) + size) + text


def _packet(first: int, body: bytes) -> bytes:
    return _head(first, len(body)) + body


def _head(first: int, length: int) -> bytes:
    head = [first]
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return bytes(head)


def _text(text: str) -> bytes:
    data = text.encode()
    if len(data) > 0xFFFF:
        raise ValueError("a topic, username or password is longer than MQTT's 65,535 bytes")
    return len(data).to_bytes(2) + data
