"""One regime in modal coordinates, where a step of any length costs one exponential per mode."""

import functools

import numpy as np
from numpy.typing import NDArray

from .elimination import Elimination
from .regime import Equations
from .true_values import Floats

Complexes = NDArray[np.inexact]

_MAX_CONDITION = 1e6
_RADIANS_PER_SAMPLE = 0.25


class ModalForm:
    """z' = rates · (z − rest), with rest = drive · to_rest.

    The drive is the states that are held still, then the inputs. One mode stands for each
    conjugate pair. The matrices that read z act on `z.view(float)`.
    """

    def __init__(
        self, equations: Equations, least_rate: float, elimination: Elimination | None
    ) -> None:
        """`least_rate`, in rad/s, is the slowest ringing that `sample_step` is chosen for."""
        self.moving = equations.moving
        storage, system, moving, guards = elimination.equations if elimination else equations
        columns = np.zeros(system.shape[1], bool)
        columns[: len(storage)] = moving
        storage, system = storage[moving], system[moving]
        rates, shapes, self.from_state, storage = _decompose(storage, system[:, columns])

        # A mode that neither grows nor decays integrates its input, as a very slow one does.
        self.rates: Complexes = np.where(rates == 0, -1e-30, rates)
        forcing = self.from_state @ (system[:, ~columns] / storage[:, None])
        self.to_rest: Complexes = np.ascontiguousarray(-forcing.T / self.rates)
        # A stepped run asks for the same few durations again and again.
        self.growth = functools.lru_cache(8)(functools.partial(_growth, self.rates))
        self.growth_integral = functools.lru_cache(8)(functools.partial(_integral, self.rates))
        self.ramp = functools.lru_cache(8)(functools.partial(Ramp, self.rates))
        self.to_state: Floats = np.zeros((len(moving), 2 * len(rates)))
        self.to_state[moving] = _real_part_of(shapes)
        self.state_from_drive = elimination.from_drive if elimination else None
        """What the drive adds to the state at once. None if there is no algebraic bus."""
        if elimination:
            self.from_state = self.from_state @ elimination.to_reduced
            self.to_state = elimination.from_reduced @ self.to_state

        guard_shapes = guards[:, columns] @ shapes
        self.guard_from_modes = _real_part_of(guard_shapes)
        self.guard_from_drive = guards[:, ~columns]
        self._guard_reach = np.abs(guard_shapes)
        self._decays = bool((self.rates.real < 0).all())
        at_rest = self.guard_from_modes @ self.to_rest.view(float).T + self.guard_from_drive
        reach = np.abs(at_rest) + self._guard_reach @ np.abs(self.to_rest).T
        self.sensitivity: list[float] = reach.max(axis=0).tolist()
        """The most that `slack` can fall for a unit change of each drive."""

        speed, rings = np.abs(rates), rates.imag > -rates.real
        self.mode_steps = _RADIANS_PER_SAMPLE / np.where(
            rings, speed, speed.clip(1e-30, least_rate)
        )
        """For each mode, the longest step in seconds that follows it."""
        self.sample_step = _RADIANS_PER_SAMPLE / speed[rings].max(initial=least_rate)
        """The seconds between the samples at which guards and constant power are evaluated."""

    def slack(self, modes: Complexes, rest: Complexes, drive: Floats) -> float:
        """A bound below every guard for all time to come; negative if there is none."""
        if not self._decays:
            return -1.0
        at_rest = self.guard_from_modes @ rest.view(float) + self.guard_from_drive @ drive
        return float((at_rest - self._guard_reach @ np.abs(modes - rest)).min())


def _growth(rates: Complexes, duration: float) -> Complexes:
    """By how much z has moved after `duration`, for z − rest = 1."""
    return np.expm1(rates * duration)


def _integral(rates: Complexes, duration: float) -> Complexes:
    """The integral of `_growth` over that time. For a very slow mode it is a triangle."""
    growth, slow = _growth(rates, duration), np.abs(rates) * duration < 1e-4
    return np.where(slow, growth * duration / 2, growth / rates - duration)


class Ramp:
    """z' = rates · z + f in equal steps, for an f that is linear within each."""

    def __init__(self, rates: Complexes, step: float) -> None:
        exponent = rates * step
        growth = np.expm1(exponent)
        self.late = step * np.where(np.abs(exponent) < 1e-5, 0.5, (growth - exponent) / exponent**2)
        """What the f at a step's end adds to z there."""
        self._early, self._decay = growth / rates - self.late, growth + 1

    def response(self, forcing: Complexes) -> Complexes:
        """z after each step, from zero. f goes from 0 through the rows of `forcing`."""
        response = forcing * self.late
        response[1:] += forcing[:-1] * self._early
        # The recurrence z[k] += decay · z[k − 1], in log₂ passes over whole arrays.
        decay, shift = self._decay, 1
        while shift < len(response):
            response[shift:] += decay * response[:-shift]
            decay, shift = decay * decay, 2 * shift
        return response


def integral(rates: Complexes, step: float, path: Complexes, mean_rest: Complexes) -> Complexes:
    """∫ z dt over a path whose rows are `step` apart, given the mean over time of its rest."""
    exact = (path[-1] - path[0]) / rates + mean_rest * (step * (len(path) - 1))
    # For a mode that hardly moves within a step, the two terms above cancel.
    trapezoids = (path.sum(axis=0) - (path[0] + path[-1]) / 2) * step
    return np.where(np.abs(rates) * step > 1e-4, exact, trapezoids)


def _decompose(storage: Floats, system: Floats) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """Eigenvalues, right and left eigenvectors, and the storage values that they belong to.

    A critically damped circuit has too few eigenvectors. Moving its inductances and capacitances
    by up to a part in ten million separates them, and leaves every steady state as it was.
    """
    for nudge in 0.0, 1e-7:
        root = np.sqrt(storage * (1 + nudge * np.cos(np.arange(len(storage)))))
        rates, right = np.linalg.eig(system / root / root[:, None])
        rates, right = rates.astype(complex), right.astype(complex)
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            continue
        if nudge or np.abs(left).max() < _MAX_CONDITION:
            kept = np.imag(rates) >= 0
            right = right[:, kept] * np.where(np.imag(rates[kept]) > 0, 2, 1) / root[:, None]
            return rates[kept], right, left[kept] * root, root**2
    raise np.linalg.LinAlgError("the circuit has no modal form")


def _real_part_of(matrix: Complexes) -> Floats:
    """R such that R · z.view(float) = Re(matrix · z)."""
    return np.ascontiguousarray(matrix.conj()).view(float)
