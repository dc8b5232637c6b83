"""A node's link for tests: it turns messages into bytes and topics, as MQTT would carry them."""

import msgspec

from gridloop.protocol.topics import topic
from gridloop.protocol.wire import decode_broadcast, encode_broadcast


class BytesLink:
    """Gives `publish` each topic and payload."""

    reaches_operators = True

    def __init__(self, plan, publish):
        self._grid, self._name, self._publish = plan.grid.name, plan.name, publish

    def listen_to(self, names):
        self._senders = {topic(self._grid, "output", name): name for name in names}

    def broadcast(self, message):
        self._publish(topic(self._grid, "output", self._name), encode_broadcast(message))

    def report(self, status):
        self._publish(topic(self._grid, "status", self._name), msgspec.json.encode(status))

    def reply(self, reply):
        self._publish(topic(self._grid, "reply", self._name), msgspec.json.encode(reply))


def deliver(node, where, payload):
    """Give a node with such a link a message, if it listens to that topic."""
    if sender := node.ports.link._senders.get(where):
        node.hear(sender, decode_broadcast(payload), node.ports.now())
