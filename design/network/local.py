"""The local stage: state feedback that makes one subsystem dissipative.

Cor. 2 and Props. 3 and 5; for a subsystem known from data, Props. 6 and 7.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...configs.errors import InputError
from . import lmis
from .arrays import Matrix, matrix, norm, symmetric
from .solver import SmallProgram, solved, value
from .supply import BEST_L2_GAIN, Blocks, SupplyRate
from .systems import Subsystem, System, without_feedthrough


@dataclass(frozen=True, eq=False)
class LocalDesign:
    """With u = gain·x, the subsystem is dissipative from all else that moves x, to y."""

    gain: Matrix
    p: Matrix
    """The paper's P. The storage function is xᵀ·p⁻¹·x."""
    supply: SupplyRate
    multiplier: float = 0.0
    """Of the S-lemma, for an uncertain subsystem."""


def local_margin(system: System, design: LocalDesign) -> float:
    """Recheck a local design without a solver. It is certified if the result is positive."""
    system = without_feedthrough(system)
    p = symmetric(design.p, "p", system.states)
    gain = matrix(design.gain, "the local gain", system.inputs, system.states)
    x = design.supply.blocks(system.states, system.outputs)
    if (definite := lmis.margin(p, -x.x22)) <= 0:
        return definite
    x = x._replace(x22=np.linalg.inv(-x.x22))
    return lmis.margin(p, lmis.feedback(system, p, gain @ p, x, design.multiplier))


def design_feedback(
    system: System, supply: SupplyRate, *, gain_price: float = 1e-3, gain_bound: float | None = None
) -> LocalDesign:
    """Cor. 2, and Prop. 3 (6) where `supply` leaves values open to be optimised.

    `gain_price` charges for the control effort, and `gain_bound` limits its 2-norm.
    """
    system = without_feedthrough(system)
    x = supply.blocks(system.states, system.outputs, (1.0, -1.0))
    if lmis.margin(x.x11, -x.x22) <= 0:
        raise InputError("local design needs x11 > 0 and x22 < 0, such as ν < 0 and ρ > 0.")
    rho = norm(x.x22) if supply.x22 is not None else system.rate
    stage = _Stage(system, system.rate, system.rate / rho, gain_price, gain_bound)
    x11_size = norm(x.x11) if supply.x11 is not None else rho / system.rate**2
    x11, inverse = stage.program.variable(size=x11_size), stage.program.variable(size=1 / rho)
    x = supply.blocks(system.states, system.outputs, (x11, inverse))
    cost = stage.cost + (x11 / x11_size if supply.x11 is None else 0)
    if supply.x22 is None:
        cost += rho * inverse
    else:
        x = x._replace(x22=np.linalg.inv(-x.x22))
    stage.require(x, 1.0, 1 / rho, x11_size)

    def checked() -> tuple[LocalDesign, float]:
        x22 = -1 / value(inverse) if supply.x22 is None else supply.x22
        design = stage.design(solved(supply, x11, x22), 1.0)
        return design, local_margin(system, design)

    return stage.program.minimise(
        cost, checked, "no local gain gives this supply rate: {reason}. Ask for a weaker one."
    )


def design_local(
    system: System,
    *,
    nu_max: float | None = None,
    gain_price: float = 1e-3,
    gain_bound: float | None = None,
    theta: float | None = None,
    cross: float = 0.5,
    performance: SupplyRate = BEST_L2_GAIN,
) -> LocalDesign:
    """Prop. 5 (7): an IF-OFP(ν, ρ) design with the largest ρ that suits the global stage.

    `nu_max` bounds |ν| by what the coupling allows. Without it the paper's relaxed necessary
    condition steers the design, for a network supply rate of the kind of `performance`. A `theta`
    undoes the relaxation, which fixes |ν|·ρ = cross/θ. `cross` is the supply rate's x12.
    """
    system = without_feedthrough(system)
    if not all(each is None or 0 < each < math.inf for each in (nu_max, theta)):
        raise InputError("nu_max and theta are positive and finite. Leave out one that is unused.")
    # A tight bound on |ν| means fast coupling, however slow the subsystem is by itself.
    rate = max(system.rate, 0.05 / (nu_max or math.inf))
    stage = _Stage(system, rate, rate, gain_price, gain_bound)
    program = stage.program
    # A loose one lets both indices grow.
    slack = max(1.0, math.sqrt(abs(cross) / theta) if theta else (nu_max or 0) * rate)
    rho, x11 = program.variable(size=rate * slack), program.variable(size=slack**2)
    x = SupplyRate(None, cross, 1.0).blocks(system.states, system.outputs, (x11, None))
    stage.require(x, rho, 1.0, slack**2)
    cost = stage.cost - rho / (rate * slack)
    if nu_max is not None:
        program.not_negative.append((nu_max * rho - x11) / slack**2)
    if theta is not None:
        program.zero.append(x11 - cross / theta)
    if theta is not None or nu_max is None:
        cost += _look_ahead(program, system, x, theta, performance)

    def checked() -> tuple[LocalDesign, float]:
        found = value(rho).item()
        supply = SupplyRate(min(value(x11).item() / found, nu_max or math.inf), cross, -found)
        design = stage.design(supply, found)
        return design, local_margin(system, design)

    return program.minimise(
        cost,
        checked,
        "no local gain makes the subsystem dissipative: {reason}. Allow a larger |ν| (above 1/2 "
        "in discrete time) or a larger gain, or scale the states alike.",
    )


class _Stage:
    """The unknowns P and K·P that every local problem has, with the gain's price and bound."""

    def __init__(
        self, system: Subsystem, rate: float, size: float, price: float, bound: float | None
    ) -> None:
        if not (0 <= price < math.inf and (bound is None or 0 <= bound < math.inf)):
            raise InputError("gain_price and gain_bound are finite and not negative.")
        self.system, self.rate, self.size, self.bound = system, rate, size, bound
        self.program = program = SmallProgram()
        self.p = program.positive_definite(system.states, size)
        self.multiplier = program.variable(size=size) if system.uncertainty else 0.0
        self.k, self.cost = np.zeros((system.inputs, system.states)), 0.0
        if bound == 0:
            return
        gain_size = min(rate / (norm(system.b) or 1.0), bound or math.inf)
        self.k = program.variable(self.k.shape, size * gain_size)
        effort = program.variable(size=size)
        program.require(lmis.effort(self.p, self.k / gain_size, effort), size)
        self.cost = price * effort / size * (gain_size * norm(system.b) / rate) ** 2
        if bound:
            floor = effort * (gain_size / bound) ** 2
            program.require(self.p - floor * np.eye(system.states), size)

    def require(self, x: Blocks, unit: Any, output_size: float, input_size: float) -> None:
        system = self.system
        lmi = lmis.feedback(system, self.p, self.k, x, self.multiplier, unit)
        lmi, n = lmis.in_increments(system, lmi, system.outputs), system.states
        sizes = [output_size] * system.outputs + [self.size] * (n if system.dt else 0)
        sizes += [self.size * self.rate] * n + [input_size] * n
        self.program.require(lmi, sizes + [self.size] * (lmi.shape[0] - len(sizes)))

    def design(self, supply: SupplyRate, unit: float) -> LocalDesign:
        p = value(self.p)
        gain = np.linalg.solve(p, value(self.k).T).T
        if self.bound and norm(gain) > self.bound:
            gain *= self.bound / norm(gain)
        return LocalDesign(gain, p / unit, supply, value(self.multiplier).item() / unit)


def _look_ahead(
    program: SmallProgram,
    system: Subsystem,
    x: Blocks,
    theta: float | None,
    performance: SupplyRate,
) -> Any:
    """Add the necessary condition, and return the cost of the performance that it allows."""
    shape, size = (system.inputs, system.outputs), 1 / (norm(system.b) or 1.0)
    k_tilde = program.variable(shape, size)
    if theta is None and x.x12.any():
        k_hat = program.variable(shape, size)
    else:
        k_hat = (theta or 0.0) * k_tilde
    y11, y22 = program.variable(), program.variable()
    y12 = program.variable() if np.any(performance.x12) else 0.0
    n, outputs = system.states, system.outputs
    y = Blocks(y11 * np.eye(n), y12 * np.eye(n, outputs), y22 * np.eye(outputs))
    program.require(lmis.lookahead(system, x, y, k_tilde, k_hat, program.variable()))
    # With every state actuated, a free k_hat would leave ȳ²² without a least value.
    program.not_negative.append(y22 + 1)
    return y11 + y22
