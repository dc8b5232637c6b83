"""The global stage: gains between subsystems, and the links that carry them (Props. 4 and 8)."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...configs.errors import InputError
from . import lmis
from .arrays import Matrix, block_diagonal, matrix, norm, owners
from .errors import NoDesign
from .local import LocalDesign
from .solver import value
from .supply import BEST_L2_GAIN, SupplyRate
from .systems import System, without_feedthrough
from .weighting import Weighting

Link = tuple[int, int]

# Blocks below these fractions of what a subsystem can take are pruned; the first that works wins.
_NEGLIGIBLE = (1e-3, 1e-6)


@dataclass(frozen=True, eq=False)
class GlobalDesign:
    """With gain·y added to the inputs, the network is dissipative from w to y."""

    gain: Matrix
    weights: Matrix
    """The paper's p. The network's storage is the sum of the local ones with these weights."""
    supply: SupplyRate
    links: tuple[Link, ...] = ()
    """(i, j) where subsystem i receives the output of subsystem j."""
    multipliers: Matrix | None = None
    """Of the S-lemma, one for each subsystem, where some are uncertain."""


def design_global(
    systems: Sequence[System],
    local_designs: Sequence[LocalDesign],
    *,
    coupling: ArrayLike | None = None,
    performance: SupplyRate = BEST_L2_GAIN,
    link_price: ArrayLike = 1e-3,
    forbidden: Iterable[Link] = (),
    required: Iterable[Link] = (),
) -> GlobalDesign:
    """Prop. 4 (8): meet or optimise `performance` with few and cheap links.

    The physical inputs are v = coupling·y. `link_price` is one number or a matrix, whose entry
    (i, j) prices the gain from j's output to i's input; infinity forbids that gain. A required
    link is free and always kept.
    """
    network = _Network(systems, local_designs, coupling)
    prices, kept = _prices(len(systems), link_price, forbidden, required)
    design, strength = network.solve(performance, prices)
    for negligible in _NEGLIGIBLE:
        pruned = np.where((strength > negligible) | kept, prices, np.inf)
        if np.array_equal(pruned, prices):
            break
        with suppress(NoDesign):
            design, prices = network.solve(performance, pruned)[0], pruned
            break
    links = tuple((int(i), int(j)) for i, j in np.argwhere(np.isfinite(prices)) if i != j)
    return replace(design, links=links)


def global_margin(
    systems: Sequence[System],
    local_designs: Sequence[LocalDesign],
    design: GlobalDesign,
    coupling: ArrayLike | None = None,
) -> float:
    """Recheck the global LMI without a solver.

    The network is certified if this and every `local_margin` are positive.
    """
    return _Network(systems, local_designs, coupling).margin(design)


def closed_loop(
    systems: Sequence[System],
    local_designs: Sequence[LocalDesign],
    design: GlobalDesign,
    coupling: ArrayLike | None = None,
) -> Matrix:
    """The state matrix of the whole network under both stages, at the nominal models."""
    network = _Network(systems, local_designs, coupling)
    a, b, c, e = (
        block_diagonal(getattr(each, name) for each in network.systems) for name in "abce"
    )
    local = block_diagonal(each.gain for each in local_designs)
    return a + b @ (local + design.gain @ c) + e @ network.coupling @ c


class _Network:
    def __init__(
        self,
        systems: Sequence[System],
        local_designs: Sequence[LocalDesign],
        coupling: ArrayLike | None,
    ) -> None:
        self.systems = [without_feedthrough(each) for each in systems]
        if not all(math.isclose(each.dt, self.systems[0].dt) for each in self.systems):
            raise InputError("the subsystems have different dt. Sample them all alike.")
        sizes = [(each.states, each.outputs) for each in self.systems]
        self.stack = lmis.Stack.of([each.supply for each in local_designs], sizes)
        self.control_owner = owners([each.inputs for each in self.systems])
        self.states, self.outputs = self.stack.x.x12.shape
        shape = sum(each.e.shape[1] for each in self.systems), self.outputs
        self.coupling = (
            np.zeros(shape) if coupling is None else matrix(coupling, "coupling", *shape)
        )

    def margin(self, design: GlobalDesign) -> float:
        count = len(self.systems)
        weights = matrix(design.weights, "weights", count, 1).ravel()
        given = np.zeros(count) if design.multipliers is None else design.multipliers
        multipliers = matrix(given, "multipliers", count, 1).ravel()
        gain = matrix(design.gain, "the global gain", len(self.control_owner), self.outputs)
        k, y = (
            weights[self.control_owner, None] * gain,
            design.supply.blocks(*self.stack.x.x12.shape),
        )
        lmi = lmis.codesign(self.systems, self.stack, self.coupling, weights, k, y, multipliers)
        return lmis.margin(np.diag(weights), lmi)

    def solve(self, performance: SupplyRate, prices: Matrix) -> tuple[GlobalDesign, Matrix]:
        """The best design at these prices, and how strongly it uses each link."""
        stage = Weighting(self.stack, performance, self.states, self.outputs)
        program, rows = stage.program, self.control_owner
        blocks = np.ix_(rows, self.stack.output_owner)
        gain_sizes = stage.loop_sizes / [norm(each.b) or 1.0 for each in self.systems]
        k_sizes = (stage.weight_sizes * gain_sizes)[rows, None]
        k, link_cost = program.entries(np.isfinite(prices)[blocks], k_sizes, prices[blocks])
        multipliers = program.variable((len(self.systems),), stage.multiplier_sizes)
        lmi = lmis.codesign(
            self.systems, self.stack, self.coupling, stage.weights, k, stage.y, multipliers
        )
        extra = owners([lmis.multiplier_rows(each) for each in self.systems])
        program.require(lmi, np.concatenate([stage.diagonal, stage.multiplier_sizes[extra]]))

        def checked() -> tuple[GlobalDesign, float]:
            weights = value(stage.weights)
            found = value(multipliers) if extra.size else None
            design = GlobalDesign(
                value(k) / weights[rows, None], weights, stage.supply(), (), found
            )
            return design, self.margin(design)

        design = program.minimise(
            stage.cost + link_cost,
            checked,
            "no global design for these local designs: {reason}. Lower the bound on |ν|, allow "
            "more links, or ask for less performance.",
        )
        strength = np.zeros(prices.shape)
        np.maximum.at(strength, blocks, np.abs(design.gain) / gain_sizes[rows, None])
        return design, strength


def _prices(
    count: int, link_price: ArrayLike, forbidden: Iterable[Link], required: Iterable[Link]
) -> tuple[Matrix, NDArray[np.bool_]]:
    """Each block's price, infinite where forbidden, and which blocks are required."""
    given = np.asarray(link_price, float)
    if given.shape not in ((), (count, count)) or not (given >= 0).all():
        raise InputError(f"link_price is a number or a {count}×{count} matrix, and not negative.")
    banned, kept = _marked(count, forbidden), _marked(count, required)
    if (banned & kept).any():
        i, j = np.argwhere(banned & kept)[0]
        raise InputError(f"the link ({i}, {j}) is both required and forbidden. Choose one.")
    return np.where(banned, np.inf, np.where(kept, 0.0, given)), kept


def _marked(count: int, links: Iterable[Link]) -> NDArray[np.bool_]:
    marks = np.zeros((count, count), bool)
    for link in links:
        if np.shape(link) != (2,) or not all(end in range(count) for end in link):
            raise InputError(f"{link!r} is not a link. Give two indices from 0 to {count - 1}.")
        marks[int(link[0]), int(link[1])] = True
    return marks
