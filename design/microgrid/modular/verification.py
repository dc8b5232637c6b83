"""Rechecks a modular design: the proof from local data, then the tests of what it leaves out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple, replace

from ....configs.designs.design_file import Design, GeneratorCertificate, Verification
from ...norm import Array
from ..checks.message_age import reference_age
from ..checks.settling import NEVER, Settling, predicted_settling, settling
from ..checks.verification import (
    Check,
    equilibrium_check,
    figures_check,
    single_loss_checks,
    structure_check,
    timing_checks,
    weight_checks,
    wiring_check,
)
from ..checks.worst_timing import WorstTiming, worst_timing
from ..model.closed_loop import law_of
from ..model.grid_model import GridModel, model_in
from ..model.matrices import pairs_of
from ..model.sampled_plant import LARGE
from .certificate import MOST_LOOP_GAIN, SharingCertificate
from .impedance import unsteady_buses
from .links import totals
from .simulation import simulated_response
from .small_gain import Momentum
from .subsets import subsets_check

_LARGEST_EXACT_CIRCUIT = 250
"""Buses and inductive lines. Beyond it, or `LARGE` generators, the whole loop is only simulated."""
_SIMULATED_DELAYS = 400
"""The length of that simulation, as a multiple of `Delays.total`."""
_MOST_SIMULATED_TICKS = 20_000


class ModularFigures(NamedTuple):
    """What a modular design should state, and the checks of it."""

    figures: Verification
    predicted: Verification
    """With the settling times of one timing alone, as designs of earlier releases state them."""
    timing: WorstTiming | None
    generators: dict[str, GeneratorCertificate]
    checks: list[Check]


def own_gains(design: Design) -> Array:
    """Each generator's (k_V, k_I) as a row."""
    return np.array([design.local_gain(name) for name in design.grid.names])


def is_small(model: GridModel) -> bool:
    """Whether the exact sampled loop of the whole grid is cheap enough to be tested too."""
    circuit = model.circuit
    states = len(circuit.capacitance) + np.count_nonzero(circuit.line_inductance)
    return len(circuit.bus_of) <= LARGE and bool(states <= _LARGEST_EXACT_CIRCUIT)


def modular_checks(design: Design) -> Iterator[Check]:
    """Every check of a modular design but its seal."""
    found = examine(design)
    yield from found.checks
    if not is_small(model_in(design)):
        if design.weight_range or design.stated.single_losses:
            yield Check("notes", False, "weights and losses can't be checked on a grid this large")
    elif all(check.passed for check in found.checks):
        yield from (subsets_check(design), *weight_checks(design), *single_loss_checks(design))
    stated = design.generator_certificates or found.generators
    wrong = [
        name
        for name, each in found.generators.items()
        if not np.allclose(astuple(stated[name]), astuple(each), rtol=0.01, atol=0)
    ]
    detail = f"those of {', '.join(wrong[:3])} don't follow from the grid and the gains"
    yield Check("certificates", not wrong, detail if wrong else "each generator's, as recomputed")
    yield figures_check(design, found.figures, found.predicted)


def examine(design: Design) -> ModularFigures:
    """Computes and judges every figure of a modular design, from the design alone."""
    model, gains, sharing = model_in(design), own_gains(design), design.sharing
    grid, rated = design.grid, model.circuit.rated_current
    links = pairs_of(grid.names, design.links)
    sharing_gain = totals(links, np.array(sharing.share_weights), len(rated)) / rated**2
    consensus_gain = totals(links, np.array(sharing.consensus_weights), len(rated))
    certificate = SharingCertificate(model, gains)
    passive, steps = _passivity(design, model, certificate), Momentum.of(sharing)
    impedance, aliasing = certificate.bounds.at_rest(), np.zeros(len(rated))
    loop_gain = consensus_loop_gain = math.inf
    if passive.passed and sharing_gain.any():
        loop_gain = certificate.loop_gain(certificate.worst(sharing_gain), steps)
        aliasing = certificate.aliasing[0]
    if consensus_gain.any():
        consensus_loop_gain = certificate.consensus_loop_gain(consensus_gain.max(), steps)
    fastest = certificate.fastest_restoration()
    radius, times, restoration = _whole_loop(design, model, certificate)
    predicted = figures = Verification(
        true_gain=None,
        open_loop_gain=None,
        local_margin=None,
        global_margin=None,
        spectral_radius=radius,
        command_delay=certificate.delays.command * grid.control.period,
        certified_age=certificate.delays.message * grid.control.period,
        **times.keys,
        sharing_loop_gain=loop_gain,
        consensus_loop_gain=consensus_loop_gain,
    )
    resistance = certificate.bounds.resistance
    columns = resistance, impedance, aliasing, sharing_gain, consensus_gain, fastest
    generators = {
        name: GeneratorCertificate(*(float(f"{value:.4g}") for value in row))
        for name, row in zip(grid.names, np.stack(columns, 1).tolist(), strict=True)
    }
    finished = replace(design, verification=figures, generator_certificates=generators)
    checks = [
        structure_check(design),
        equilibrium_check(design),
        # A design that is being made states no figures yet, and is for the wiring that it has.
        wiring_check(design if design.verification else finished),
        passive,
        _small_gain("sharing", loop_gain, grid.names[np.argmax(sharing_gain / impedance)]),
        _small_gain("consensus", consensus_loop_gain, grid.names[np.argmax(consensus_gain)]),
        Check(
            "k_v",
            bool(sharing.restoration_rate <= fastest.min()),
            f"restores {sharing.restoration_rate:.3g} of an error per tick, and "
            f"{grid.names[np.argmin(fastest)]} allows {fastest.min():.3g}",
        ),
        restoration,
    ]
    timing = None
    if is_small(model) and all(check.passed for check in checks):
        timing = worst_timing(design, law_of(design), times)
        figures = replace(figures, **timing.bound.keys)
        checks += timing_checks(design, timing)
    return ModularFigures(figures, predicted, timing, generators, checks)


def _small_gain(name: str, loop_gain: float, highest: str) -> Check:
    """The check of one loop's gain. `highest` is the generator that adds the most to it."""
    passed = loop_gain <= MOST_LOOP_GAIN
    detail = f"loop gain {loop_gain:.3g}, of at most {MOST_LOOP_GAIN}"
    blame = ", for every subset" if passed else f"; {highest} has the most gain"
    return Check(name, passed, detail + blame)


def _passivity(design: Design, model: GridModel, certificate: SharingCertificate) -> Check:
    """The proof's premise: each generator acts as a coil and a resistor, on a passive network."""
    names, in_node = design.grid.names, design.grid.control.local_loop == "node"
    faults = [f"{name} has a negative conductance" for name in unsteady_buses(model)]
    for name, ohms in zip(names, certificate.bounds.resistance.tolist(), strict=True):
        if ohms <= 0 or design.local_gain(name)[0] >= 1:
            faults.append(f"the gain of {name} undamps its filter")
        if set(design.gain.get(name, ())) - {name} or (in_node and any(design.local_gain(name))):
            faults.append(f"the node {name} feeds back a state, which the proof doesn't cover")
    return Check("local gain", not faults, "; ".join(faults[:3]) or "every generator is passive")


def _whole_loop(
    design: Design, model: GridModel, certificate: SharingCertificate
) -> tuple[float | None, Settling, Check]:
    """Tests sharing and voltage restoration together: the spectral radius, if it is computed."""
    if not design.sharing.voltage_gain or not all(design.sharing.consensus_weights):
        check = Check("restoration", False, "it needs k_v, and a weight b on every link")
        return None, NEVER, check
    if is_small(model):
        law = law_of(design)
        loops = [
            law.on(sample).loop(delay, age=1)
            for sample in law.plant.samples
            for delay in sample.delays
        ]
        loops.append(law.loop(1.0, age=reference_age(design.grid)))
        radius = max(float(np.abs(np.linalg.eigvals(each.a)).max()) for each in loops)
        stable = radius < 1 - 1e-9
        times = predicted_settling(law) if stable else NEVER
        detail = f"tested on the exact sampled loop: spectral radius {radius:.6g}"
        return radius, times, Check("restoration", stable, detail)
    ticks = min(round(_SIMULATED_DELAYS * certificate.delays.total), _MOST_SIMULATED_TICKS)
    response = simulated_response(design, model, own_gains(design), ticks)
    errors = np.stack([response.spread, response.voltage_error], 1)
    *_, before, last = (part.max(axis=0, initial=0) for part in np.array_split(errors, 4))
    fades = len(errors) > ticks and bool(np.all(last < np.maximum(before, 1e-3)))
    detail = f"tested by simulation: load steps {'fade' if fades else 'do not fade'}"
    return None, settling(response), Check("restoration", fades, detail)
