"""A sharing law and the state feedback, in a loop with the sampled plant.

Each tick the nodes turn signals y = (V1, I1, …, what the law sends) into terms v = (the law's, N of
state feedback): v = own·y + heard·(y as received).
"""

import copy
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....configs.designs.design_file import Design, Sharing
from ....configs.designs.star_mesh import without
from ...norm import Array
from .grid_model import model_in
from .laws.choice import law_model
from .matrices import Dynamics, Pairs, own_part, pairs_of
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

    def __init__(
        self, plant: SampledPlant, links: Pairs, sharing: Sharing, lost: tuple[int, ...] = ()
    ) -> None:
        self.plant, self.links, self.sharing = plant, links, sharing
        self.count = count = len(plant.gain)
        self.model = model = law_model(plant.model, links, sharing, lost)
        self.shares = model.state_count > 0
        running = np.isin(np.arange(count), lost, invert=True)
        gain = plant.node_gain * np.outer(running, np.repeat(running, 2))
        each, own = np.eye(2 * count + model.sent_count), own_part(gain)
        self.own = np.vstack([model.terms(each, 0 * each), _widened(own, model.sent_count)])
        self.heard = np.vstack(
            [model.terms(0 * each, each), _widened(gain - own, model.sent_count)]
        )

    def on(self, plant: SampledPlant) -> "LinearLaw":
        """The same laws around another sample of the plant."""
        law = copy.copy(self)
        law.plant = plant
        return law

    def loop(self, delay: float, age: int = 0, fresh: float = 0.0, *, held: bool = False) -> Loop:
        """With each message a mix: `fresh` of this tick's, the rest from `age` ticks ago.

        With `held`, readings are as late on average as those of meters at their declared refresh.
        The law's neutral mode, which no command sees, is taken out.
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
            law.heard[one - self.count, 2 * other : 2 * other + 2] = 0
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
        return LinearLaw(self.plant, np.array([*share], np.intp).reshape(-1, 2), sharing, lost)

    def response(self, z: Array, plant: Array, transit: Array) -> Array:
        """The closed loop from errors in the terms to the signals, at each z of a P×1×1 array.

        `plant` is the plant's response, P×2N×N, and `transit` the messages'. If the nodes run no
        state feedback, its terms are left out.
        """
        count, trim_gain = self.count, self.plant.trim_gain
        if not self.plant.node_gain.any():
            return self.model.response(z, transit, plant * trim_gain)[0]
        feedback = (self.own[-count:] + transit * self.heard[-count:])[:, :, : 2 * count]
        plant = plant @ np.linalg.inv(np.eye(count) - feedback @ plant)
        from_terms, from_trims = self.model.response(z, transit, plant * trim_gain)
        return np.concatenate([from_terms, from_trims / trim_gain], axis=2)

    def _open(self, delay: float, held: bool) -> tuple[Array, Array, Array, Array, Array]:
        """From terms to signals. The plant's states come first, and then the law's."""
        plant, count = self.plant.sampled(delay), self.count
        readings = np.eye(len(plant.a))[self.plant.model.measured]
        if held and self.plant.model.refresh.any():
            mean_age = np.repeat(self.plant.model.refresh / self.plant.period / 2, 2)
            # Two stages spread the ages about as evenly as a held reading does.
            for _ in range(2):
                plant, readings = _smoothed(plant, readings, mean_age / 2)
        model, kept, steps = self.model, self.model.state_count, len(self.own) - count
        state, terms = np.split(np.eye(kept + steps, kept + steps + count), [kept])
        law_a, law_b = np.hsplit(model.advanced(state, terms), [kept])
        trim = plant.b * self.plant.trim_gain @ model.trims(np.eye(kept))
        if self.shares and not (self.plant.node_gain.any() or self.plant.model.identified):
            # A command is then its trim alone, so a state that stores it only repeats the law's.
            needed = plant.a.any(axis=1) | plant.load.any(axis=1) | readings.any(axis=0)
            before = plant.a[needed][:, ~needed] @ trim[~needed]
            plant = Dynamics(plant.a[needed][:, needed], plant.b[needed], plant.load[needed])
            trim, readings = trim[needed], readings[:, needed]
        else:
            before = 0.0
        size = len(plant.a)
        a = np.block([[plant.a, before + trim @ law_a], [np.zeros((kept, size)), law_a]])
        terms = np.vstack([trim @ law_b + plant.b @ np.eye(count, steps + count, steps), law_b])
        sent = np.pad(model.sent(np.eye(kept)), ((0, 0), (size, 0)))
        signals = np.vstack([_widened(readings, kept), sent])
        return a, terms, _widened(plant.load.T, kept).T, signals, np.pad(model.neutral, (size, 0))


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
