"""How a node reaches the others and its operators, whatever carries the messages."""

from collections.abc import Sequence
from typing import Protocol

from ...protocol.messages import Broadcast, Reply, Status


class NodeLink(Protocol):
    """None of these may wait, and any message may be lost. What arrives goes to `Node.hear`."""

    reaches_operators: bool
    """If not, the node spares itself the work of a status."""

    def listen_to(self, names: Sequence[str]) -> None:
        """Deliver these generators' broadcasts from now on, and no others."""
        ...

    def broadcast(self, message: Broadcast) -> None:
        """Send a tick's message to whoever listens to this generator."""
        ...

    def report(self, status: Status) -> None:
        """Send telemetry to the operators."""
        ...

    def reply(self, reply: Reply) -> None:
        """Answer an operator's order."""
        ...
