"""A small-gain test that covers every pattern of message delay and loss up to some age.

A message of any age from 0 to d ticks differs from the mean of a fresh one and one h ≤ d ticks
old by h of the sender's increments with weights ±½, and at most d − h whole ones. That operator
has a gain of at most d − h/2, on each link and signal alone, so it commutes with a scale for
each. If the scaled H∞ norm from those errors to the increments is below 1/(d − h/2), the loop is
stable. With h = 0 this is the plain test, which allows about half the gain.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ...configs.design_file import AgeWitness
from ...configs.errors import GridloopError
from ...configs.grid import Grid
from ..norm import Array, Peak, peak_gain
from .loop import Law
from .plant import Plant

_SQUARINGS = 4
_STORED_STATES = 400


class Suspect(NamedTuple):
    """A value of the scaled norm, and where it was found."""

    gain: float
    frequency: float
    delay: float
    """Of the commands, in periods."""


def age_ticks(grid: Grid) -> int:
    return math.ceil(grid.max_age / grid.control.period - 1e-9)


def reference_age(grid: Grid) -> int:
    """As near the oldest message as the exact norm can afford: each tick is 2N more states."""
    room = _STORED_STATES // (3 if grid.topology.redundant else 1)
    return min(age_ticks(grid), room // (2 * len(grid.generators)))


def age_gain(grid: Grid) -> float:
    """The scaled norm must stay below the inverse of this."""
    return age_ticks(grid) - reference_age(grid) / 2


def telling_frequencies(plant: Plant) -> list[float]:
    """Where the norm may peak: around the loop's crossover, and at the filters' resonances."""
    sharp = plant.resonances()
    crossover = min(1 / age_ticks(plant.grid), *sharp[:1], 0.5)
    near = crossover * np.array([0.01, 0.1, 0.25, 0.45, 0.7, 1.0, 1.35, 1.75])
    return [*near, *np.geomspace(2.2 * crossover, math.pi, 8), *sharp]


def certified_ticks(norm: float, witness: AgeWitness) -> float:
    """Every age below this is stable; 0 if the norm proves nothing."""
    half = witness.reference_age / 2
    return half + 1 / norm if norm * half < 1 and math.isfinite(norm) else 0.0


def exact_norm(law: Law, witness: AgeWitness, suspect: Suspect) -> Suspect:
    """The scaled norm at the suspect's command delay, or its gain if that is larger."""
    loop = law.loop(suspect.delay, witness.reference_age, fresh=0.5)
    inward, outward = _channel_gains(np.abs(law.heard), _log_scale(witness))
    entering = (loop.terms * inward)[:, inward > 0]
    leaving = np.diag(outward)[outward > 0]
    system = loop.a, entering, leaving @ loop.increments, leaving @ loop.signals @ entering
    peak = peak_gain(*system, discrete=True, start=Peak(suspect.gain, suspect.frequency))
    return Suspect(*peak, suspect.delay)


def worst_peak(law: Law, witness: AgeWitness, *, failures: bool) -> Suspect:
    """The largest exact norm at three command delays: none, a period, and the worst between.

    With `failures`, also without each link in turn, at the worst of those delays.
    """
    if 2 * law.count * witness.reference_age > _STORED_STATES:
        raise GridloopError("age_witness.reference_age is too large to check")
    worst = likely_peak(law, witness)
    cases = [(law, delay) for delay in sorted({worst.delay, 0.0, 1.0})]
    if failures:
        cases += [(law.without(link), worst.delay) for link in range(len(law.links))]
    bound = 0.0
    for case, delay in cases:
        found = exact_norm(case, witness, worst._replace(delay=delay))
        bound = max(bound, found.gain)
        if found.gain > 1.001 * worst.gain:
            worst = found
        if math.isinf(bound):
            break
    return worst._replace(gain=bound)


def likely_peak(law: Law, witness: AgeWitness) -> Suspect:
    """The highest peak that a sweep finds, over all command delays."""

    def gains(delay: float, frequencies: list[float]) -> Array:
        sweep = Sweep(law.plant, witness.reference_age)
        sweep.add(delay, frequencies)
        return sweep.gains(law, witness, 0)[0]

    frequencies = sorted(telling_frequencies(law.plant))
    found = {delay: gains(delay, frequencies) for delay in law.plant.delays}
    peaks = []
    for delay in sorted(found, key=lambda delay: -found[delay].max())[:2]:
        top = int(found[delay].argmax())
        around = frequencies[max(top - 1, 0)], frequencies[min(top + 1, len(frequencies) - 1)]
        summit: Any = minimize_scalar(
            lambda frequency, delay=delay: -gains(delay, [frequency])[0],
            bounds=around,
            options={"xatol": 3e-3 * frequencies[top]},
        )
        peaks += [
            Suspect(float(found[delay][top]), float(frequencies[top]), delay),
            Suspect(float(-summit.fun), float(summit.x), delay),
        ]
    return max(peaks)


class Sweep:
    """The same norm on a few frequencies: quick enough to tune with, and never a proof."""

    def __init__(self, plant: Plant, reference_age: int) -> None:
        self.plant, self.reference_age = plant, reference_age
        self.points: list[tuple[float, float]] = []
        """Command delay and frequency."""
        self._plant_response = np.zeros((0, 2 * len(plant.gain), len(plant.gain)), complex)

    @classmethod
    def for_tuning(cls, plant: Plant) -> "Sweep":
        """At the longest command delay, which is usually the worst."""
        sweep = cls(plant, reference_age(plant.grid))
        sweep.add(1.0, telling_frequencies(plant))
        return sweep

    def add(self, delay: float, frequencies: Iterable[float]) -> None:
        a, b, _ = self.plant.sampled(delay)
        points = [(delay, max(frequency, 1e-7)) for frequency in frequencies]
        response = [
            np.linalg.solve(np.exp(1j * frequency) * np.eye(len(a)) - a, b)[: 2 * b.shape[1]]
            for _, frequency in points
        ]
        self.points += points
        self._plant_response = np.concatenate([self._plant_response, response])

    def response(self, law: Law) -> Array:
        """From errors in the terms that use messages to the increments of the signals sent."""
        z = np.exp(1j * np.array([frequency for _, frequency in self.points]))[:, None, None]
        count, plant = law.count, self._plant_response
        summed = law.integrator(z)
        trimmed = plant * law.plant.trim_gain * z * summed
        chain = np.zeros((len(z), 3 * count, 3 * count), complex)
        chain[:, : 2 * count] = np.concatenate([trimmed, -trimmed, plant], axis=2)
        chain[:, 2 * count :, count : 2 * count] = summed * np.eye(count)
        used = np.flatnonzero((law.own + law.heard).any(axis=1))
        chain = chain[:, :, used]
        feedback = law.own[used] + law.heard[used] * (1 + z**-self.reference_age) / 2
        closed = np.linalg.inv(np.eye(len(used)) - feedback @ chain)
        sent, hearing = law.heard.any(axis=0), law.heard[used].any(axis=1)
        return (z - 1) * chain[:, sent] @ closed[:, :, hearing]

    def gains(self, law: Law, witness: AgeWitness | None, steps: int) -> tuple[Array, AgeWitness]:
        """The scaled gain at each point, after this many steps of improving the scales."""
        response, weight = self.response(law), np.abs(law.heard)
        scale = _log_scale(witness) if witness else _first_scale(law)
        gains = _largest_gains(_scaled(response, weight, scale))
        if steps:
            high = response[gains > 0.6 * gains.max()]
            options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4}
            trial = minimize(
                _soft_norm, scale, (high, weight), "L-BFGS-B", jac=True, options=options
            ).x
            trial_gains = _largest_gains(_scaled(response, weight, trial))
            if trial_gains.max() < gains.max():
                scale, gains = trial, trial_gains
        receiver, sender = np.split(np.exp(scale), 2)
        return gains, AgeWitness(self.reference_age, (*receiver.tolist(),), (*sender.tolist(),))


def _log_scale(witness: AgeWitness) -> Array:
    return np.log(witness.receiver_scale + witness.sender_scale)


def _first_scale(law: Law) -> Array:
    """Steps are in volts, so a current counts as the voltage that would drive it."""
    sender = np.ones(3 * law.count)
    sender[1 : 2 * law.count : 2] = 1 / np.abs(np.diag(law.plant.rest_gain()[1::2]))
    receiver = np.ones((3, law.count))
    receiver[0] = receiver[2] = np.mean(1 / sender[1 : 2 * law.count : 2])
    receiver[1] = 10 * receiver[0]
    sender[1 : 2 * law.count : 2] = np.mean(sender[1 : 2 * law.count : 2])
    sender[2 * law.count :] = 1.0
    return np.log(np.append(receiver, sender))


def _channel_gains(weight: Array, log_scale: Array) -> tuple[Array, Array]:
    """How strongly the scaled errors enter each term, and each signal's increments count.

    The error of signal c in term r has the squared scale weight[r, c]·receiver[r]·sender[c].
    """
    receiver, sender = np.split(np.exp(log_scale), 2)
    return np.sqrt(weight @ (1 / sender) / receiver), np.sqrt(receiver @ weight * sender)


def _scaled(response: Array, weight: Array, log_scale: Array) -> Array:
    inward, outward = _channel_gains(weight, log_scale)
    return response * np.outer(outward[outward > 0], inward[inward > 0])


def _largest_gains(response: Array) -> Array:
    return np.sqrt(np.linalg.eigvalsh(response.conj().mT @ response)[:, -1])


def _soft_norm(log_scale: Array, response: Array, weight: Array) -> tuple[float, Array]:
    """The logarithm of a high Schatten norm over all points, and its gradient."""
    scaled = _scaled(response, weight, log_scale)
    size = np.linalg.norm(scaled, axis=(1, 2)).max()
    scaled = scaled / size
    power = scaled.conj().mT @ scaled
    for _ in range(_SQUARINGS):
        power = power @ power
    energy = ((scaled @ power) * scaled.conj()).real.sum(axis=0)
    order = 2**_SQUARINGS + 1
    inward, outward = _channel_gains(weight, log_scale)
    entering, leaving = np.zeros(len(weight)), np.zeros(len(weight))
    entering[inward > 0] = energy.sum(axis=0) / inward[inward > 0] ** 2
    leaving[outward > 0] = energy.sum(axis=1) / outward[outward > 0] ** 2
    scales = np.outer(*np.split(np.exp(log_scale), 2))
    slope = weight * (scales * leaving - entering[:, None] / scales) / energy.sum()
    value = 2 * math.log(size) + math.log(energy.sum()) / order
    return value, np.concatenate([slope.sum(axis=1), slope.sum(axis=0)])
