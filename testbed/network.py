"""The simulated network of a stepped run: the seed alone decides each loss and arrival."""

import functools
import random
from collections import deque
from collections.abc import Collection

from ..configs.designs.design_file import Design
from ..runtime.host.supervisor import Delivery
from .backend import NetworkFaults


class Network:
    """A message is usable from the tick after it was sent. Each link keeps its order, like TCP."""

    def __init__(self, design: Design, seed: int) -> None:
        self._random = random.Random(f"network {seed}")
        # Links round a silent node draw apart, so that they change no loss on the designed ones.
        self._random_round = random.Random(f"links round {seed}")
        self._senders: dict[str, tuple[str, ...]] = {}
        self._faults = NetworkFaults()
        self._on_link = self._faults.on_link
        self._designed = {name: design.neighbours(name) for name in design.grid.names}
        self._under_way: dict[str, dict[str, deque[Delivery]]] = {
            name: {sender: deque() for sender in senders}
            for name, senders in self._designed.items()
        }

    def send(self, alive: Collection[str], stamp: float, faults: NetworkFaults) -> None:
        """Put one output of every live node on its way to each neighbour, or lose it."""
        if not faults.online:
            return
        if faults is not self._faults:
            self._faults, self._on_link = faults, functools.cache(faults.on_link)
        for receiver, links in self._under_way.items():
            if receiver in alive:
                for sender, link in links.items():
                    loss, delay = self._on_link(sender, receiver) if faults.events else (0.0, 0.0)
                    if sender in alive and not (loss and self._draw(receiver, sender) < loss):
                        link.append(Delivery(sender, stamp, stamp + delay))

    def listen(self, receiver: str, senders: tuple[str, ...] = ()) -> None:
        """Carry to `receiver` only the outputs of its designed neighbours and of these nodes."""
        links = self._under_way[receiver]
        if senders is not self._senders.get(receiver):
            self._senders[receiver] = senders
            names = *self._designed[receiver], *senders
            self._under_way[receiver] = {name: links.get(name, deque()) for name in names}

    def due(self, receiver: str, time: float) -> tuple[Delivery, ...]:
        """Take the messages that have reached this node by `time`."""
        deliveries = []
        for link in self._under_way[receiver].values():
            while link and link[0].arrival <= time + 1e-9:
                deliveries.append(link.popleft())
        return tuple(deliveries)

    def lose_all(self, name: str | None = None) -> None:
        """Drop what is under way, to and from one node or everywhere."""
        for receiver, links in self._under_way.items():
            for sender, link in links.items():
                if name in (None, receiver, sender):
                    link.clear()

    def _draw(self, receiver: str, sender: str) -> float:
        designed = sender in self._designed[receiver]
        return (self._random if designed else self._random_round).random()
