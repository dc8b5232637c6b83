"""The linear model of the node's `DesignedLaw`: sharing by consensus, and restoration through θ."""

from collections.abc import Collection
from typing import Any

import numpy as np

from .....configs.designs.design_file import Sharing
from ....norm import Array
from ..matrices import Pairs, laplacian, sparse_laplacian
from .base import LawModel

_MOST_DENSE = 250  # generators


class ConsensusModel(LawModel):
    """Terms: N share steps, then N steps of θ. State: δ, θ, and their steps' running means."""

    def __init__(self, rated: Array, links: Pairs, sharing: Sharing, lost: Collection[int]) -> None:
        count, self._sharing = len(rated), sharing
        graph: Any = laplacian if count <= _MOST_DENSE else sparse_laplacian
        self._per_unit = 1 / rated[:, None]
        self._shares = graph(count, links, np.array(sharing.share_weights))
        self._consensus = graph(count, links, np.array(sharing.consensus_weights))
        self._running = np.ones((count, 1))
        self._running[[*lost]] = 0
        weights = sharing.share_weights + sharing.consensus_weights
        acts = any(weights) or bool(sharing.voltage_gain and len(links))
        self.state_count = acts * (4 if sharing.momentum else 2) * count
        self.sent_count, self.term_scales = count, np.repeat([1.0, 10.0], count)
        self.neutral = np.kron([0, 1, 0, 0], self._running[:, 0])[: self.state_count]  # every θ

    def terms(self, own: Array, heard: Array) -> Array:
        count = self.sent_count
        voltage, current, theta = slice(0, 2 * count, 2), slice(1, 2 * count, 2), np.s_[2 * count :]
        shares = own[current] * self._per_unit, heard[current] * self._per_unit
        share_steps = -self._per_unit * _disagreement(self._shares, *shares)
        theta_steps = self._sharing.voltage_gain * self._running * own[voltage]
        theta_steps -= _disagreement(self._consensus, own[theta], heard[theta])
        return np.vstack([share_steps, theta_steps])

    def advanced(self, state: Array, terms: Array) -> Array:
        count, momentum, memory = self.sent_count, self._sharing.momentum, self._sharing.memory
        steps = np.vstack([terms[:count] - terms[count:], terms[count:]])
        # A lost node's states would be neutral modes.
        state = state * np.tile(self._running, (len(state) // count, 1))
        if len(state) <= len(steps):
            return state + steps[: len(state)]
        means = steps + memory * (state[2 * count :] - steps)
        return np.vstack([state[: 2 * count] + steps + momentum * means, means])

    def trims(self, state: Array) -> Array:
        return (
            state[: self.sent_count] if len(state) else np.zeros((self.sent_count, state.shape[1]))
        )

    def sent(self, state: Array) -> Array:
        return self._running * self.trims(state[self.sent_count :])

    def response(self, z: Array, transit: Array, plant: Array) -> tuple[Array, Array]:
        # θ's own loop is closed first, which leaves a loop of N trims.
        count, momentum, memory = self.sent_count, self._sharing.momentum, self._sharing.memory
        identity, voltage_gain = np.eye(count), self._sharing.voltage_gain
        summed = (1 + momentum * (1 - memory) * z / (z - memory)) / (z - 1)
        consensus = np.linalg.inv(identity + summed * _late(self._consensus, transit))
        shares = _late(self._shares, transit) * (self._per_unit * self._per_unit.T)
        steps = shares @ np.ascontiguousarray(plant[:, 1::2])
        steps += consensus @ (voltage_gain * plant[:, 0::2])
        signals = np.empty((len(z), 3 * count, 2 * count), complex)
        readings = signals[:, : 2 * count]
        readings[:, :, :count] = plant @ np.linalg.inv(identity / (z * summed) + steps)
        readings[:, :, count:] = readings[:, :, :count] @ -consensus
        restoring = voltage_gain * readings[:, 0::2]
        restoring[:, :, count:] += identity
        signals[:, 2 * count :] = (summed * consensus) @ restoring
        return signals, signals[:, :, :count] / (z * summed)


def _disagreement(graph: Any, own: Array, heard: Array) -> Array:
    """For each node, the weighted sum of its own value less each neighbour's."""
    return graph @ heard + graph.diagonal()[:, None] * (own - heard)


def _late(graph: Array, transit: Array) -> Array:
    """The same as a matrix at each frequency."""
    own = np.diag(graph.diagonal())
    return own + transit * (graph - own)
