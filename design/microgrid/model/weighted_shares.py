"""How the generators share a current at rest, with the packs at the grid file's charges."""

import numpy as np

from ....configs.designs.design_file import Design
from ....configs.designs.weights import WeightRule
from ...norm import Array


def rest_weights(design: Design) -> Array:
    """Each generator's weight for giving current, then for taking it: 2×N.

    A supply takes none. A pack whose current has begun to taper off counts as at its limit.
    """
    grid, weights = design.grid, np.ones((2, len(design.grid.generators)))
    for place, generator in enumerate(grid.generators):
        if generator.battery:
            rule, charge = WeightRule(design, generator.name), generator.battery.charge
            weights[:, place] = np.floor(rule.room(charge)) * rule.balanced(1.0, charge)
        weights[1, place] *= grid.converter_of(generator).can_sink
    return weights


def shared(weights: Array, rated: Array, amperes: float) -> Array:
    """The currents that sum to `amperes`; all 0 if no generator can take part.

    They go by the weights, but none is above its rating until all are.
    """
    weights = weights[int(amperes < 0)]
    if abs(amperes) >= (most := rated @ (weights > 0)):
        return rated * (weights > 0) * amperes / (most or 1)
    shares = np.append(0, np.sort(1 / weights[weights > 0]))
    share = np.interp(abs(amperes), np.minimum(np.outer(shares, weights), 1) @ rated, shares)
    return np.sign(amperes) * rated * np.minimum(share * weights, 1)


def rest_currents(design: Design, added: float = 0.0) -> Array:
    """Each generator's current at the equilibrium, with this many more amperes of load."""
    rated = np.array([each.rated_current for each in design.grid.generators])
    amperes = sum(design.operating_point(name)[1] for name in design.grid.names)
    return shared(rest_weights(design), rated, amperes + added)
