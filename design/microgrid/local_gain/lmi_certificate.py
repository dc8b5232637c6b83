"""The LMIs' certificate for given own gains: Prop. 5's supply rates, then Prop. 4."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....configs.designs.data_evidence import Rows
from ....configs.designs.design_file import Hierarchy, Witness
from ....configs.microgrid.grid import Grid
from ...network import GlobalDesign, LocalDesign, NoDesign, Subsystem, design_global, design_local
from ...norm import Array
from ..checks.certificate import CertificateFrame
from ..model.grid_model import GridModel
from ..model.matrices import block_gain, pairs_of

_MAX_FULL_CODESIGN = 8
_LINK_PRICE = 0.01
_MAX_GAMMA_RATIO = 0.98
"""Gains between generators cost links, so they must lower γ to this part of it or less."""


class Gains(NamedTuple):
    """(k_V, k_I) for each generator: the local stage's, and the whole."""

    local: Array
    whole: Array

    def times(self, factor: float) -> "Gains":
        """Both gains, scaled alike."""
        # Adding zero keeps "-0.0" out of the design file.
        return Gains(self.local * factor + 0.0, self.whole * factor + 0.0)


def nu_bounds(model: GridModel, time_unit: float) -> Array:
    """The line-aware bound on |ν|: beyond it the lines no longer help the global stage."""
    return model.circuit.capacitance_per_generator / (2 * np.diag(model.coupling)) / time_unit


def nu_limits(frame: CertificateFrame) -> Iterator[Array]:
    """The bounds on |ν| to try: the line-aware ones, then tighter. A very large |ν| raises γ."""
    circuit = frame.model.circuit
    inductance, capacitance = circuit.inductance, circuit.capacitance_per_generator
    floor = 0.5 * frame.discrete
    useful = 2 * floor + 0.5 * np.sqrt(inductance * capacitance) / frame.time_unit
    bounds = np.minimum(nu_bounds(frame.model, frame.time_unit), useful)
    for part in (1.0, 0.7, 0.35):
        yield floor + part * (bounds - floor)


def local_stage(system: Subsystem, nu_max: float, gain_bound: float) -> LocalDesign:
    """Prop. 5 for one generator. Alike generators, and one grid's methods, share a solution."""
    matrices = (tuple(map(tuple, each.tolist())) for each in (system.a, system.b, system.e))
    return _solved_stage(*matrices, dt=system.dt, nu_max=nu_max, gain_bound=gain_bound)


@lru_cache(maxsize=1024)
def _solved_stage(*matrices: Rows, dt: float, nu_max: float, gain_bound: float) -> LocalDesign:
    a, b, e = matrices
    return design_local(Subsystem(a, b, e=e, dt=dt), nu_max=nu_max, gain_bound=gain_bound)


def certify(frame: CertificateFrame, gains: Gains, between: bool) -> tuple[Array, Hierarchy]:
    """The whole gain and its witnesses. `between` allows gains between generators."""
    scales = frame.scale.reshape(-1, 2)
    systems = [
        Subsystem(each.a + each.b * gain, each.b, e=np.hstack([each.e, each.b]), dt=each.dt)
        for each, gain in zip(frame.subsystems(), gains.local / scales, strict=True)
    ]
    # The rest of each generator's own gain is as fixed as its lines, and enters beside them.
    own = block_gain((gains.whole - gains.local) / scales)
    coupling = np.stack([frame.coupling(), own], 1).reshape(2 * len(systems), -1)
    for limits in nu_limits(frame):
        with suppress(NoDesign):
            stages = [
                local_stage(system, limit, 0.0)
                for system, limit in zip(systems, limits, strict=True)
            ]
            found = design_global(systems, stages, coupling=coupling, link_price=np.inf)
            if between:
                found = _with_links(frame.model, systems, stages, coupling, found)
            gain = block_gain(gains.whole) + found.gain * frame.scale
            return gain, hierarchy_of(frame.model.grid, stages, gains.local, found)
    raise NoDesign("the hierarchy has no solution for these gains")


def hierarchy_of(
    grid: Grid, stages: list[LocalDesign], local: Array, found: GlobalDesign
) -> Hierarchy:
    """Both stages as a design file holds them. `local` has the local stage's gains in SI units."""
    witnesses = map(_witness, stages, local, found.weights)
    return Hierarchy(float(found.supply.gamma), dict(zip(grid.names, witnesses, strict=True)))


def link_prices(grid: Grid, own: float) -> Array:
    """Prop. 4's N×N prices: `own` for a generator's own gain, and infinite for forbidden links."""
    prices = np.where(np.eye(len(grid.names)), own, _LINK_PRICE)
    for one, other in pairs_of(grid.names, grid.topology.forbidden):
        prices[one, other] = prices[other, one] = np.inf
    return prices


def _with_links(
    model: GridModel,
    systems: list[Subsystem],
    stages: list[LocalDesign],
    coupling: Array,
    without: GlobalDesign,
) -> GlobalDesign:
    """Prop. 4 with priced gains between generators, if they lower γ enough to be worth links."""
    grid = model.grid
    if len(systems) > _MAX_FULL_CODESIGN or grid.topology.max_links or grid.topology.redundant:
        return without
    prices = link_prices(grid, own=np.inf)
    with suppress(NoDesign):
        linked = design_global(systems, stages, coupling=coupling, link_price=prices)
        if linked.supply.gamma < _MAX_GAMMA_RATIO * without.supply.gamma:
            return linked
    return without


def _witness(stage: LocalDesign, gain: Array, weight: float) -> Witness:
    (p11, p12), (_, p22) = stage.p.tolist()
    return Witness(
        nu=float(stage.supply.nu),
        rho=float(stage.supply.rho),
        p=((p11, p12), (p12, p22)),
        gain=(float(gain[0]), float(gain[1])),
        multiplier=float(weight),
    )
