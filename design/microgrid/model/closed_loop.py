"""The linear model of runtime/core/laws/base.py in a loop with the sampled plant.

Each tick the nodes turn signals y = (V1, I1, …, θ1, …) into terms v = (share steps, consensus
steps, state feedback), N of each: v = own·y + heard·(y as received).
"""

import copy
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....configs.designs.design_file import Design, Sharing
from ....configs.designs.star_mesh import without
from ...norm import Array
from .grid_model import model_in
from .matrices import Dynamics, Pairs, laplacian, own_part, pairs_of
from .sampled_plant import SampledPlant


class Loop(NamedTuple):
    """ξ⁺ = a·ξ + terms·(an error in v) + load·(added loads)."""

    a: Array
    terms: Array
    load: Array
    signals: Array
    """y = signals·ξ."""
    increments: Array
    """y⁺ − y = increments·ξ, without inputs."""


class LinearLaw:
    """All the nodes' laws together, as matrices."""

    def __init__(self, plant: SampledPlant, links: Pairs, sharing: Sharing) -> None:
        self.plant, self.links, self.sharing = plant, links, sharing
        self.count = count = len(plant.gain)
        self._running = np.ones(count)
        self.shares = any(sharing.share_weights + sharing.consensus_weights) or bool(
            sharing.voltage_gain and len(links)
        )
        rated = plant.model.circuit.rated_current
        share = laplacian(count, links, np.array(sharing.share_weights)) / np.outer(rated, rated)
        whole = np.zeros((3, count, 3 * count))
        whole[0, :, 1 : 2 * count : 2] = -share
        whole[1, :, 0 : 2 * count : 2] = sharing.voltage_gain * np.eye(count)
        whole[1, :, 2 * count :] = -laplacian(count, links, np.array(sharing.consensus_weights))
        whole[2, :, : 2 * count] = plant.node_gain
        mine = np.hstack([own_part(np.ones((count, 2 * count))), np.eye(count)])
        self.own = (whole * mine).reshape(3 * count, -1)
        self.heard = (whole * (1 - mine)).reshape(3 * count, -1)

    def on(self, plant: SampledPlant) -> "LinearLaw":
        """The same laws around another sample of the plant."""
        law = copy.copy(self)
        law.plant = plant
        return law

    def loop(self, delay: float, age: int = 0, fresh: float = 0.0, *, held: bool = False) -> Loop:
        """With each message a mix: `fresh` of this tick's, the rest from `age` ticks ago.

        With `held`, readings are as late on average as those of meters at their declared refresh.
        All θ shifted alike is a neutral mode that no command sees; it is taken out.
        """
        a, terms, load, signals, neutral = self._open(delay, held)
        sent = np.flatnonzero(self.heard.any(axis=0))
        size, stored = len(a), age * len(sent)
        history = np.vstack([_widened(signals[sent], stored), np.eye(stored, size + stored, size)])
        used = np.flatnonzero(self.own.any(axis=1) | self.heard.any(axis=1))
        heard = self.heard[used][:, sent]
        feedback = _widened(self.own[used] @ signals, stored)
        feedback += heard @ (fresh * history[: len(sent)] + (1 - fresh) * history[stored:])
        a = np.vstack([_widened(a, stored), history[:stored]])
        a[:size] += terms[:, used] @ feedback
        increments = signals @ a[:size]
        increments[:, :size] -= signals
        if self.shares:
            shift = np.append(neutral, np.tile(signals[sent] @ neutral, age))
            moved = np.flatnonzero(shift)
            a[np.ix_(moved, moved)] -= np.outer(shift[moved], shift[moved]) / (shift @ shift)
        terms, load = _widened(terms.T, stored).T, _widened(load.T, stored).T
        signals = _widened(signals, stored)
        return Loop(a, terms, load, signals, increments)

    def without(self, link: int) -> "LinearLaw":
        """The laws after this link has failed."""
        share, consensus = self.sharing.share_weights, self.sharing.consensus_weights
        sharing = replace(
            self.sharing,
            share_weights=share[:link] + share[link + 1 :],
            consensus_weights=consensus[:link] + consensus[link + 1 :],
        )
        law = LinearLaw(self.plant, np.delete(self.links, link, axis=0), sharing)
        for one, other in (self.links[link], self.links[link, ::-1]):
            law.heard[2 * self.count + one, 2 * other : 2 * other + 2] = 0
        return law

    def after_loss(self, *lost: int) -> "LinearLaw":
        """The laws once these nodes are silent, and their neighbours have linked round them."""
        reduced = []
        for weights in self.sharing.share_weights, self.sharing.consensus_weights:
            rows: dict[int, dict[int, float]] = {node: {} for node in range(self.count)}
            for (one, other), weight in zip(self.links.tolist(), weights, strict=True):
                rows[one][other] = rows[other][one] = weight
            rows = without(rows, lost)
            reduced.append({(i, j): rows[i][j] for i in rows for j in rows[i] if i < j})
        share, consensus = reduced
        sharing = replace(
            self.sharing,
            share_weights=tuple(share.values()),
            consensus_weights=tuple(consensus[link] for link in share),
        )
        law = LinearLaw(self.plant, np.array([*share], np.intp).reshape(-1, 2), sharing)
        for node in lost:
            law._running[node] = 0
            law.own[node :: self.count] = law.heard[node :: self.count] = 0
            law.heard[:, 2 * node : 2 * node + 2] = 0
        return law

    def response(self, z: Array, plant: Array, transit: Array) -> Array:
        """The closed loop from errors in the terms to the signals, at each z of a P×1×1 array.

        `plant` is the plant's response, P×2N×N, and `transit` the messages'. The result is P×3N×3N,
        or P×3N×2N if the nodes run no state feedback. θ's own loop is closed first, which leaves a
        loop of N commands.
        """
        momentum, memory, count = self.sharing.momentum, self.sharing.memory, self.count
        first, second, third = (slice(k * count, (k + 1) * count) for k in range(3))
        identity, voltage_gain = np.eye(count), self.sharing.voltage_gain

        def law(terms: slice, signals: slice) -> Array:
            return self.own[terms, signals] + transit * self.heard[terms, signals]

        summed = (1 + momentum * (1 - memory) * z / (z - memory)) / (z - 1)
        trimming = z * summed * self.plant.trim_gain
        consensus = np.linalg.inv(identity - summed * law(second, third))
        steps = law(first, slice(1, 2 * count, 2)) @ np.ascontiguousarray(plant[:, 1::2])
        steps -= consensus @ (voltage_gain * plant[:, 0::2])
        commands = trimming.mT * steps
        if feeds_back := self.plant.node_gain.any():
            commands += law(third, slice(2 * count)) @ plant
        from_commands = plant @ np.linalg.inv(identity - commands)
        signals = np.empty((len(z), 3 * count, (3 if feeds_back else 2) * count), complex)
        states = signals[:, : 2 * count]
        states[:, :, first] = from_commands * trimming
        states[:, :, second] = states[:, :, first] @ -consensus
        if feeds_back:
            states[:, :, third] = from_commands
        restoring = voltage_gain * states[:, 0::2]
        restoring[:, :, second] += identity
        signals[:, third] = (summed * consensus) @ restoring
        return signals

    def _open(self, delay: float, held: bool) -> tuple[Array, Array, Array, Array, Array]:
        """From terms to signals. States: the plant's, δ, θ, and their steps' running means."""
        plant, count = self.plant.sampled(delay), self.count
        readings = np.eye(len(plant.a))[self.plant.model.measured]
        if held and self.plant.model.refresh.any():
            mean_age = np.repeat(self.plant.model.refresh / self.plant.period / 2, 2)
            # Two stages spread the ages about as evenly as a held reading does.
            for _ in range(2):
                plant, readings = _smoothed(plant, readings, mean_age / 2)
        momentum, memory = self.sharing.momentum, self.sharing.memory
        kept = (4 if momentum else 2) * count if self.shares else 0
        steps = np.array([[1.0, -1, 0], [0, 1, 0]])
        running = np.tile(self._running, 2)  # a lost node's states would be neutral modes
        law_a = np.kron([[1, momentum * memory], [0, memory]], np.diag(running))[:kept, :kept]
        law_b = np.kron([[1 + momentum * (1 - memory)], [1 - memory]], steps)
        law_b = np.kron(law_b, np.eye(count))[:kept]
        trim = plant.b * self.plant.trim_gain @ np.eye(count, kept)
        if self.shares and not (self.plant.node_gain.any() or self.plant.model.identified):
            # A command is then its trim alone, so a state that stores it only repeats δ.
            needed = plant.a.any(axis=1) | plant.load.any(axis=1) | readings.any(axis=0)
            before = plant.a[needed][:, ~needed] @ trim[~needed]
            plant = Dynamics(plant.a[needed][:, needed], plant.b[needed], plant.load[needed])
            trim, readings = trim[needed], readings[:, needed]
        else:
            before = 0.0
        size = len(plant.a)
        a = np.block([[plant.a, before + trim @ law_a], [np.zeros((kept, size)), law_a]])
        terms = np.vstack([trim @ law_b + plant.b @ np.eye(count, 3 * count, 2 * count), law_b])
        consensus = self._running[:, None] * np.eye(count, size + kept, size + count)
        signals = np.vstack([_widened(readings, kept), consensus])
        return a, terms, _widened(plant.load.T, kept).T, signals, consensus.sum(axis=0)


def _widened(matrix: Array, columns: int) -> Array:
    """With this many more columns of zeros."""
    return np.hstack([matrix, np.zeros((len(matrix), columns))])


def _smoothed(plant: Dynamics, readings: Array, ticks: Array) -> tuple[Dynamics, Array]:
    """The plant with a low-pass filter of this mean delay on each reading, and the new readings."""
    kept = np.diag(ticks / (1 + ticks))
    readings = np.hstack([readings - kept @ readings, kept])
    below = (0, len(kept)), (0, 0)
    a = np.vstack([np.pad(plant.a, below[::-1]), readings])
    return Dynamics(a, np.pad(plant.b, below), np.pad(plant.load, below)), readings


def gain_matrix(design: Design) -> Array:
    """The design's whole static gain, N×2N."""
    names, zero = design.grid.names, (0.0, 0.0)
    blocks = [[design.gain.get(row, {}).get(column, zero) for column in names] for row in names]
    return np.array(blocks).reshape(len(names), -1)


def law_of(design: Design) -> LinearLaw:
    """The linear model of a design's nodes, around its own plant."""
    links = pairs_of(design.grid.names, design.links)
    return LinearLaw(SampledPlant(model_in(design), gain_matrix(design)), links, design.sharing)
