"""Computes a regime's modes at a series of equal steps, with or without constant power.

The remainder of constant power (see `loads`) is taken as linear in time between two steps, and is
found by iterating on the whole series at once.
"""

from typing import NamedTuple

import numpy as np

from .loads import ConstantPower
from .modal_form import Complexes, ModalForm, Ramp
from .true_values import Floats, TrueCircuit

# Both are fractions of the current that a bus's constant power makes at the rated voltage.
_TOLERANCE = 1e-6
"""The iteration ends once the remainder is this close."""
_MAX_BEND = 1e-3
"""The largest second difference of the remainder for which a step is short enough."""
_LEAST_STEPS = 8
"""An advance takes at least this many steps, so that their second differences can be checked."""
_FIXED_STEP_ITERATIONS = 6
_ADAPTIVE_ITERATIONS = 10
_SHORTEST_STEP = 2.0**-15
"""As a fraction of the sample step. What happens within less moves too little charge to matter."""
_SLOW_CONTRACTION = 0.25
"""If plain iteration would leave more than this of an error, Newton's method is worth its cost."""
_AT_REST = 1e-9
"""A circuit whose states are all within this of their rest, in rated values, is not stepped."""
_NEGLIGIBLE = 1e-5
"""A decaying mode with less amplitude than this, in rated values, does not shorten the step."""


class SampledPath(NamedTuple):
    """One row for each step that was taken."""

    modes: Complexes
    remainder: Floats | None = None
    """In amperes, for each bus with constant power, where the solver has to keep it."""


def linear_path(
    rates: Complexes, z: Complexes, rest: Complexes, step: float, count: int
) -> Complexes:
    """The modes after each of `count` steps towards a constant rest."""
    return z + np.expm1(np.arange(1, count + 1)[:, None] * (rates * step)) * (z - rest)


class _PowerIteration:
    def __init__(
        self, circuit: TrueCircuit, form: ModalForm, power: ConstantPower, drive: Floats
    ) -> None:
        self._form, self._power = form, power
        self.columns = len(drive) - 1 - circuit.bus_count + power.buses
        """The entries of the drive that the remainder adds to."""
        self.to_rest = form.to_rest[self.columns]
        self._to_forcing = self.to_rest * -form.rates
        self.to_guards = form.guard_from_drive[:, self.columns].T
        self._to_voltage = form.to_state[power.buses].T
        self._tolerance = _TOLERANCE * (power.load + power.pv) / circuit.rated_voltage


class FixedStepPower(_PowerIteration):
    """For constant-power loads on generators' buses, where the regime's sample step is enough."""

    def path(self, z: Complexes, rest: Complexes, step: float, count: int) -> SampledPath:
        """Up to `count` steps: as many as have converged, and at least one."""
        rates, start = self._form.rates, self._remainder(z)
        growth = np.expm1(np.arange(1, count + 1)[:, None] * (rates * step))
        path = steady = z + growth * (z - rest - start @ self.to_rest)
        assumed, unsure = 0.0, np.zeros(count, bool)
        for _ in range(_FIXED_STEP_ITERATIONS):
            found = self._remainder(path) - start
            unsure = (np.abs(found - assumed) > self._tolerance).any(axis=1)
            if not unsure.any():
                return SampledPath(path)
            path = steady + self._form.ramp(step).response(found.dot(self._to_forcing))
            assumed = found
        return SampledPath(path[: max(1, int(unsure.argmax()))])

    def _remainder(self, z: Complexes) -> Floats:
        return self._power.remainder(z.view(float) @ self._to_voltage)


class AdaptivePower(_PowerIteration):
    """For constant power on any bus, whose voltage may answer the remainder quickly or at once.

    It checks its own error, and refuses a step that is too long.
    """

    def __init__(
        self,
        circuit: TrueCircuit,
        form: ModalForm,
        power: ConstantPower,
        drive: Floats,
        state: Floats,
    ) -> None:
        super().__init__(circuit, form, power, drive)
        self.remainder = power.remainder(state[power.buses])
        """Its present value, which the solver moves along with the modes."""
        self.shortest_step = _SHORTEST_STEP * form.sample_step
        self._offset, self._feedthrough = 0.0, np.zeros((len(power.buses),) * 2)
        if form.state_from_drive is not None:
            self.to_state = form.state_from_drive[:, self.columns]
            direct = form.state_from_drive[power.buses]
            self._offset, self._feedthrough = direct @ drive, direct[:, self.columns].T
        rated = np.append(np.full(circuit.bus_count, circuit.rated_voltage), circuit.rated_current)
        reach = np.abs(form.to_state[: len(rated)].view(complex))
        self._mode_size = (reach / rated[:, None]).max(axis=0)

    def longest_step(self, z: Complexes, rest: Complexes, duration: float) -> float | None:
        """A step that follows every mode that is excited. None if the circuit is at rest."""
        distance = np.abs(z - rest - self.remainder.dot(self.to_rest))
        if distance.dot(self._mode_size) < _AT_REST:
            return None
        excited = (distance * self._mode_size > _NEGLIGIBLE) | (self._form.rates.real > 0)
        return self._form.mode_steps[excited].min(initial=duration / _LEAST_STEPS)

    def path(self, z: Complexes, rest: Complexes, step: float, count: int) -> SampledPath:
        """Up to `count` steps: as many as have converged and are accurate, which may be none."""
        rates, start = self._form.rates, self.remainder
        offset, ramp = self._offset + start.dot(self._feedthrough), self._form.ramp(step)
        path = steady = linear_path(rates, z, rest + start.dot(self.to_rest), step, count)
        change, wrong = np.zeros((count, len(start))), np.ones(count, bool)
        stable, newton = self._newton_matrix(z.view(float).dot(self._to_voltage) + offset, ramp)
        for iteration in range(_ADAPTIVE_ITERATIONS if stable else 0):
            voltage = path.view(float).dot(self._to_voltage) + change.dot(self._feedthrough)
            error = self._power.remainder(voltage + offset) - start - change
            if iteration:
                wrong[:] = ~(abs(error) <= self._tolerance).all(axis=1)
                if not wrong.any():
                    break
            change += error if newton is None else error.dot(newton)
            path = steady + ramp.response(change.dot(self._to_forcing))
        if step > self.shortest_step:
            bend = np.diff(np.concatenate([0 * change[:1], change]), min(2, count), axis=0)
            limit = _MAX_BEND / _TOLERANCE * self._tolerance
            wrong[: len(bend)] |= (np.abs(bend) > limit).any(axis=1)
        taken = int(wrong.argmax()) if wrong.any() else count
        return SampledPath(path[:taken], start + change[:taken])

    def _newton_matrix(self, voltage: Floats, ramp: Ramp) -> tuple[bool, Floats | None]:
        """Whether a step has a stable solution, and the matrix that turns errors into updates.

        The matrix is None where plain iteration converges quickly.
        """
        within_step = ramp.late * self._to_forcing
        response = self._feedthrough + within_step.view(float).dot(self._to_voltage)
        loop_gain = response * (slope := self._power.slope(voltage))
        contraction = abs(slope).dot(abs(response)).max()
        if contraction < _SLOW_CONTRACTION:
            return True, None
        if contraction >= 1 and np.linalg.eigvals(loop_gain).real.max() >= 1:
            return False, None
        return True, np.linalg.inv(np.eye(len(voltage)) - loop_gain)
