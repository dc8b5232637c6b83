"""Estimates the message-age test's norm at a few frequencies. It serves tuning, and is no proof."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from ....configs.designs.design_file import AgeWitness
from ...norm import Array, Peak
from ..model.closed_loop import LinearLaw
from ..model.sampled_plant import SampledPlant
from .error_bounds import error_weights
from .largest_gain import GainStack, gram

_SQUARINGS = 3


class FrequencySweep:
    """The scaled gain at a list of points, each a plant sample, a command delay and a frequency."""

    def __init__(self, plant: SampledPlant, reference_age: int, *, rough: bool = False) -> None:
        """A `rough` sweep takes the norms, but not the responses, in single precision."""
        self.plant, self.reference_age = plant, reference_age
        self._precision = np.complex64 if rough else np.complex128
        self._frequencies: list[float] = []
        self._plant_response = np.zeros((0, 2 * len(plant.gain), len(plant.gain)), complex)

    def add(
        self, delay: float, frequencies: Iterable[float], sample: SampledPlant | None = None
    ) -> None:
        """More points: at this command delay, on the plant itself or on this sample of it."""
        added = [max(frequency, 1e-7) for frequency in frequencies]
        response = [(sample or self.plant).response(delay, each) for each in added]
        self._frequencies += added
        self._plant_response = np.concatenate([self._plant_response, response])

    def _response(self, law: LinearLaw, weight: Array) -> Array:
        """From errors in the terms that use old values to the increments of those signals."""
        z = np.exp(1j * np.array(self._frequencies))[:, None, None]
        signals = law.response(z, self._plant_response, (1 + z**-self.reference_age) / 2)
        sent, hearing = np.flatnonzero(weight.any(axis=0)), np.flatnonzero(weight.any(axis=1))
        increments = signals.take(sent, axis=1)
        if len(hearing) < signals.shape[2]:
            increments = increments.take(hearing, axis=2)
        increments *= z - 1
        return increments.astype(self._precision, copy=False)

    def highest(
        self, law: LinearLaw, witness: AgeWitness | None, steps: int
    ) -> tuple[Peak, AgeWitness]:
        """The point with the highest scaled gain, after this many steps of improving the scales."""
        weight = error_weights(law, self.reference_age)
        response = self._response(law, weight)
        scale = _log_scale(witness) if witness else _first_scale(law)
        gains = GainStack(_scaled(response, weight, scale))
        if steps:
            scale, gains = _improved(response, weight, scale, gains, steps)
        receiver, sender = np.split(np.exp(scale), [len(weight)])
        witness = AgeWitness(self.reference_age, (*receiver.tolist(),), (*sender.tolist(),))
        return Peak(gains.largest, float(self._frequencies[gains.place])), witness


def channel_gains(law: LinearLaw, witness: AgeWitness) -> tuple[Array, Array]:
    """The scales of the errors that enter each term, and of each signal's increments."""
    return _channel_gains(error_weights(law, witness.reference_age), _log_scale(witness))


def _log_scale(witness: AgeWitness) -> Array:
    return np.log(witness.receiver_scale + witness.sender_scale)


def _first_scale(law: LinearLaw) -> Array:
    """A start for the search: currents count as the volts that would drive them."""
    count, conductance = law.count, np.abs(np.diag(law.plant.rest_gain()[1::2]))
    receiver = np.append(law.model.term_scales, np.ones(count)) * conductance.mean()
    readings = np.tile([1, float(np.mean(1 / conductance))], count)
    return np.log(np.concatenate([receiver, readings, np.ones(law.model.sent_count)]))


def _channel_gains(weight: Array, log_scale: Array) -> tuple[Array, Array]:
    """The error of signal c in term r has the squared scale weight[r, c]·receiver[r]·sender[c]."""
    receiver, sender = np.split(np.exp(log_scale), [len(weight)])
    return np.sqrt(weight @ (1 / sender) / receiver), np.sqrt(receiver @ weight * sender)


def _scaled(response: Array, weight: Array, log_scale: Array) -> Array:
    inward, outward = _channel_gains(weight, log_scale)
    return response * np.outer(outward[outward > 0], inward[inward > 0]).astype(response.dtype)


def _improved(
    response: Array, weight: Array, scale: Array, gains: GainStack, steps: int
) -> tuple[Array, GainStack]:
    """Scales that suit the highest points better, but not so far that other points pass them."""
    high = gains.reaching(0.6 * gains.largest)
    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4}
    best = minimize(_soft_norm, scale, (response[high], weight), "L-BFGS-B", True, options=options)
    for part in (1, 0.3, 0.1, 0.03):
        trial = scale + part * (best.x - scale)
        trial_gains = GainStack(_scaled(response, weight, trial))
        if trial_gains.largest < gains.largest:
            return trial, trial_gains
        if trial_gains.reaching(gains.largest)[high].any():
            break
    return scale, gains


def _soft_norm(log_scale: Array, response: Array, weight: Array) -> tuple[float, Array]:
    """The logarithm of a high Schatten norm over all points, and its gradient."""
    scaled = _scaled(response, weight, log_scale)
    power, log_power = gram(scaled), 0.0
    for _ in range(_SQUARINGS):
        # Each power is scaled back, or it would leave the range of single precision.
        power *= 1 / (trace := float(np.trace(power, axis1=1, axis2=2).real.max()))
        power, log_power = power @ power, 2 * (log_power + math.log(trace))
    energy = np.square(np.abs(scaled @ power)).sum(axis=0).astype(float)
    order = 2 * 2**_SQUARINGS + 1
    inward, outward = _channel_gains(weight, log_scale)
    entering, leaving = np.zeros(len(inward)), np.zeros(len(outward))
    entering[inward > 0] = energy.sum(axis=0) / inward[inward > 0] ** 2
    leaving[outward > 0] = energy.sum(axis=1) / outward[outward > 0] ** 2
    scales = np.outer(*np.split(np.exp(log_scale), [len(weight)]))
    slope = weight * (scales * leaving - entering[:, None] / scales) / energy.sum()
    value = (2 * log_power + math.log(energy.sum())) / order
    return value, np.concatenate([slope.sum(axis=1), slope.sum(axis=0)])
