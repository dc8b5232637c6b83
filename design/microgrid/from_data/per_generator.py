"""A design from fast captures: Props. 7 and 8, for every model that a generator's capture allows.

The gains that a converter or node can take, and the loop as deployed, follow from the circuit
that the captures fit.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from msgspec.structs import replace

from ....configs.designs.data_evidence import DataEvidence, GeneratorEvidence, Noise
from ....configs.designs.design_file import Design
from ....configs.errors import InputError
from ....configs.microgrid.grid import Grid
from ...network import (
    BoundContradicted,
    EstimatedBound,
    NoDesign,
    PoorExcitation,
    QuadraticBound,
    Subsystem,
    design_global,
    design_local,
    from_data,
)
from ...norm import Array
from ..checks.certificate import CertificateFrame
from ..checks.data_evidence import closed_generator, own_coupling
from ..checks.verification import measure
from ..local_gain.choice import design_feedback
from ..local_gain.lmi_certificate import nu_bounds, nu_limits
from ..model.grid_model import model_of
from ..pipeline import complete, verified
from ..progress import Progress
from .fit_circuit import FittedGenerator, with_circuits
from .records import Capture, contradiction, noise_energy, rows_of

_NU_CAPS = (np.inf, 2.5, 1.5)
"""A large |ν| magnifies the models' spread, so noisy captures do better with less."""


def design_from_captures(
    grid: Grid,
    captures: Sequence[Capture],
    circuits: Sequence[FittedGenerator],
    noise: Noise | None,
    links: int | None,
    progress: Progress,
) -> Design:
    """A verified design whose γ holds for every consistent model, or `NoDesign`."""
    sets = [_consistent(*pair, noise) for pair in zip(captures, circuits, strict=True)]
    model = model_of(with_circuits(grid, circuits))
    gain, certificate, notes = design_feedback(model, progress, between=False)
    own = np.stack([np.diag(gain[:, 0::2]), np.diag(gain[:, 1::2])], 1)
    step = captures[0].step
    frame = CertificateFrame(
        model, CertificateFrame.of_energy(model, own[:, 0], discrete=True).scale, step, True
    )
    progress("proving the gains for every consistent model")
    gamma, witnesses = _proof(frame, sets, own)
    if frame.true_gain(gain) > gamma:
        raise NoDesign("the line currents move too much within a sample")
    evidence = DataEvidence(
        step=step,
        steps=min(len(capture.ticks) for capture in captures) - 1,
        noise=noise,
        safety=None if noise else EstimatedBound().safety,
        generators=dict(zip(grid.names, witnesses, strict=True)),
    )
    design = complete(model, gain, certificate, notes=notes, links=links, progress=progress)
    design = replace(design, certificate=frame.certificate(gamma), data=evidence)
    return verified(design, measure(design))


def _consistent(capture: Capture, circuit: FittedGenerator, noise: Noise | None) -> Subsystem:
    if capture.missing:
        where = capture.ticks[np.diff(capture.ticks).argmax()] * capture.step + capture.start
        raise InputError(
            f"{capture.path}: a gap after {where:.10g} s, with {capture.missing} rows missing in "
            "all. Capture again in one shot, or keep one unbroken part."
        )
    steps = len(capture.ticks) - 1
    bound = QuadraticBound(noise_energy(noise, steps, 1)) if noise else EstimatedBound()
    try:
        return from_data(
            capture.states, capture.command, bound, physical=circuit.line_current, offset=True
        )
    except BoundContradicted as error:
        raise (contradiction(error, noise, [capture.path]) if noise else error) from None
    except PoorExcitation as error:
        raise PoorExcitation(f"{capture.path}: poor excitation: {error}") from None


def _proof(
    frame: CertificateFrame, sets: list[Subsystem], own: Array
) -> tuple[float, list[GeneratorEvidence]]:
    """The least γ over a few bounds on |ν|, with its witnesses."""
    if (allowed := nu_bounds(frame.model, frame.time_unit).min()) <= 0.5:
        needed = frame.time_unit * allowed
        raise NoDesign(f"lines this stiff need a sample every {needed * 1e6:.2g} µs or sooner")
    for limits in nu_limits(frame):
        proofs = []
        for cap in {min(cap, limits.max()) for cap in _NU_CAPS}:
            with suppress(NoDesign):
                proofs.append(_solved(frame, sets, own, np.minimum(limits, cap)))
        if proofs:
            return min(proofs, key=lambda proof: proof[0])
    if not own.any():
        raise NoDesign("they need a local gain, and the nodes' period is too long for one")
    raise NoDesign(
        "the noise outweighs the grid's damping; capture at about 50 rows per period of the "
        "filters' ringing, with a larger signal"
    )


def _solved(
    frame: CertificateFrame, sets: list[Subsystem], own: Array, limits: Array
) -> tuple[float, list[GeneratorEvidence]]:
    """Prop. 7 proposes each local gain. The rest of the own gain counts in Prop. 8."""
    scales = frame.scale.reshape(-1, 2)
    models = [_parts(each) for each in sets]
    gains = np.zeros_like(own)
    for index, (model, scale, limit) in enumerate(zip(models, scales, limits, strict=True)):
        if own[index].any():
            system = closed_generator(*model, scale, gains[index])
            proposed = design_local(system, nu_max=limit, gain_bound=3 / scale[0]).gain[0] * scale
            gains[index] = np.clip(proposed, own[index], 0)
    systems = [
        closed_generator(*model, scale, gain)
        for model, scale, gain in zip(models, scales, gains, strict=True)
    ]
    stages = [
        design_local(system, nu_max=limit, gain_bound=0)
        for system, limit in zip(systems, limits, strict=True)
    ]
    found = design_global(
        systems, stages, coupling=own_coupling(frame, own - gains), link_price=np.inf
    )
    multipliers = np.zeros(len(own)) if found.multipliers is None else found.multipliers
    return found.supply.gamma, [
        GeneratorEvidence(
            *map(rows_of, models[index]),
            gain=(float(gains[index, 0]), float(gains[index, 1])),
            nu=stage.supply.nu,
            rho=stage.supply.rho,
            p=rows_of(stage.p),
            weight=float(found.weights[index]),
            local_multiplier=stage.multiplier,
            global_multiplier=float(multipliers[index]),
        )
        for index, stage in enumerate(stages)
    ]


def _parts(system: Subsystem) -> tuple[Array, Array, Array]:
    left, right = system.uncertainty or (np.zeros((2, 2)), np.zeros((4, 4)))
    return np.hstack([system.a, system.b, system.e]), left, right
