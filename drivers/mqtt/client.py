"""What a `Link` needs of one connection to the broker."""

import secrets
import socket
from collections.abc import Callable
from typing import Protocol

Receiver = Callable[[str, bytes], None]

TIMEOUT = 3.0
"""Seconds to connect, and for the broker to answer a request."""
KEEPALIVE = 3
UNUSED_TOPIC = "gridloop/unused"
"""To unsubscribe from it changes nothing and needs no permission, but gets an answer."""
SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # A small buffer keeps a stalled broker from collecting seconds of old messages.
    (socket.SOL_SOCKET, socket.SO_SNDBUF, 64 << 10),
)


class Client(Protocol):
    """One connection, used until it fails. Whatever waits raises `OSError` if it does.

    Live messages go straight to its receiver, and retained ones nowhere.
    """

    heard: int
    """How many messages have arrived."""

    async def open(self) -> None:
        """Connect and log in."""
        ...

    async def subscribe_to(self, topics: list[str]) -> list[bool]:
        """For each topic, whether the broker granted it."""
        ...

    async def unsubscribe_from(self, topics: list[str]) -> None:
        """Returns once the broker has answered."""
        ...

    async def confirm(self) -> None:
        """Returns once the broker has read all that was sent."""
        ...

    def send(self, topic: str, payload: bytes) -> bool:
        """Publish at QoS 0. False, and nothing is sent, while earlier messages are stuck."""
        ...

    def collect(self, keep_listening: bool) -> None:
        """Read the messages that have arrived; see `Link.collect`."""
        ...

    async def keep_alive(self, seconds: float) -> None:
        """Wait that long and send a keep-alive if one is due; raise if the connection is lost."""
        ...

    async def release(self) -> None:
        """Close the connection, even if it is still being opened."""
        ...


def new_client_id() -> str:
    """23 letters and digits, which every broker must accept. No two connections share one."""
    return f"gridloop{secrets.token_hex(8)}"[:23]
