"""Tunes the sharing gains for the quickest settling that passes the message-age test."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ....configs.designs.design_file import AgeWitness, Sharing
from ....configs.errors import GridloopError
from ...norm import Array
from ..checks.error_bounds import hold_gains
from ..checks.message_age import (
    NormPeak,
    age_gain,
    highest_of,
    likely_peaks,
    peak_frequencies,
    tuning_sweep,
)
from ..checks.settling import Settling, predicted_settling
from ..model.closed_loop import LinearLaw
from ..model.sampled_plant import LARGE, SampledPlant
from .link_search import Graph

# Seconds, for a max_age up to 0.1 s. They leave room for timing that the model doesn't have.
_TARGET = Settling(coarse=2.5, fine=6.0, voltage=5.0)
_TARGET_AGE = 0.1
# With slow devices the coarse target is this many times period + refresh + response time.
_TARGET_REACTIONS = 6.0
_HEADROOM = 0.96
# A held reading counts in a node's own terms and in its neighbours', a message only in the latter.
_HOLD_WEIGHT = 2.0
# No load step parts the voltages of generators on one bus, so alone it would leave θ's consensus
# far too weak for real voltmeters, which differ by about this fraction.
_METER_ERROR = 0.005


class GainShape(NamedTuple):
    """The gains' proportions, as base-2 logarithms around a usual choice."""

    consensus: float
    voltage: float
    momentum: float
    fading: float
    back_off: float = 0.0
    """How far the size stays below the largest that can be certified."""


class TunedLayer(NamedTuple):
    """A sharing layer with its gains, and the scales for its message-age test."""

    graph: Graph
    shape: GainShape
    size: float
    """The share layer's gain per tick, at its ceiling."""
    law: LinearLaw
    witness: AgeWitness
    settling_ratio: float
    """The settling times against their targets; below 1 is fast enough."""
    peaks: tuple[NormPeak, ...] = ()
    """The `likely_peaks` of this law and witness, once they have been found."""


class GainTuner:
    """Searches the gains' proportions, and gives each the largest size that the test allows."""

    def __init__(self, plant: SampledPlant) -> None:
        self.plant = plant
        self._age_gain = age_gain(plant.grid)
        # With a tick far shorter than the filters' ringing, age is no limit. Robustness to a
        # mistuned filter then is, and the same norm measures it.
        self._error_gain = max(self._age_gain, *(1 / plant.resonances()[:1]).tolist(), 1)
        # Ticks from a change to the loop's answer to it. It sets the time scale of the gains.
        self._reaction = self._error_gain + float(
            np.mean(_HOLD_WEIGHT * hold_gains(plant) + plant.lags / plant.period)
        )
        self._target_stretch = _target_stretch(plant)
        # On a large grid single precision halves the search's time. The checks never use it.
        self._rough = len(plant.gain) > LARGE
        self._sweep = tuning_sweep(plant, rough=self._rough)

    def best(self, graph: Graph, slowness: float) -> TunedLayer:
        """The quickest gains found for a graph whose modes are this far apart."""
        spread = math.log2(max(slowness, 4) / 14)
        best = self._largest(
            graph, GainShape(0.3, -0.7 * spread, 0.0, -0.7 * max(spread, -0.3)), None
        )
        if len(self.plant.gain) <= LARGE:
            best = self._confirmed(best)
        # A slow filter can ring with gains that the messages' age would allow.
        for _ in range(6):
            gentler = best.shape._replace(back_off=best.shape.back_off + 0.7)
            if (
                trial := self._largest(graph, gentler, best)
            ).settling_ratio > 0.97 * best.settling_ratio:
                break
            best = trial

        def settling_ratio(knobs: Array) -> float:
            nonlocal best
            shape = GainShape(*np.clip(knobs, -6, 6).tolist(), back_off=best.shape.back_off)
            trial = best if shape == best.shape else self._largest(graph, shape, best)
            best = min(best, trial, key=lambda each: each.settling_ratio)
            return min(trial.settling_ratio, 1e6)

        simplex = best.shape[:4] + np.vstack([np.zeros(4), np.diag([-0.8, -0.6, -0.5, -0.5])])
        trials = int(np.clip(600 / len(self.plant.gain), 7, 50))
        options = {"maxfev": trials, "initial_simplex": simplex, "xatol": 0.1, "fatol": 0.01}
        minimize(settling_ratio, simplex[0], method="Nelder-Mead", options=options)
        return self._confirmed(best)

    def _confirmed(self, tuned: TunedLayer) -> TunedLayer:
        """Lowers the gains if another sample, delay or frequency than the sweep's needs that."""
        for _ in range(3):
            peaks = tuned.peaks or likely_peaks(tuned.law, tuned.witness)
            if (worst := highest_of(peaks)).gain * self._age_gain < 0.995:
                return tuned._replace(peaks=peaks)
            tuned = self._avoiding(tuned, worst)
        return tuned

    def lowered(self, tuned: TunedLayer, worst: NormPeak) -> TunedLayer:
        """With lower gains, after the exact test has failed at this peak."""
        if worst.sample:
            self._sweep.add(worst.delay, peak_frequencies(worst.sample), worst.sample)
        again = self._avoiding(tuned, worst) if worst.sample else tuned
        if again.size < 0.99 * tuned.size:
            return again
        return self.gentler(tuned, min(1.03 * worst.gain * self._age_gain, 2.0))

    def gentler(self, tuned: TunedLayer, factor: float) -> TunedLayer:
        """With gains that leave this many times more room in the test."""
        gentler = tuned.shape._replace(back_off=tuned.shape.back_off + math.log2(factor))
        return self._largest(tuned.graph, gentler, tuned)

    def _avoiding(self, tuned: TunedLayer, worst: NormPeak) -> TunedLayer:
        self._sweep.add(worst.delay, worst.frequency * np.array([0.93, 1.0, 1.07]), worst.sample)
        return self._largest(tuned.graph, tuned.shape, tuned)

    def _largest(self, graph: Graph, shape: GainShape, near: TunedLayer | None) -> TunedLayer:
        """The largest gains of this shape, starting from the size and scales of `near`."""
        size, witness, learning = 0.05 / self._reaction, None, [10, 10, 10]
        if near:
            size = near.size * 2 ** (near.shape.back_off - shape.back_off)
            witness, learning = near.witness, [4]
        below, above = 0.0, math.inf
        for steps in learning + [0] * 30:
            law = self._law(graph, shape, size)
            peak, witness = self._sweep.highest(law, witness, steps)
            used = peak.gain * self._error_gain * 2**shape.back_off / _HEADROOM
            if 0.97 < used <= 1.01 or (used <= 1 and above < 1.02 * size):
                return TunedLayer(graph, shape, size, law, witness, self._settling_ratio(law))
            if not steps:
                below, above = (size, above) if used < 1 else (below, size)
            # The norm climbs steeply near instability, so once it is bracketed, bisect.
            bracketed = below > 0 and above < math.inf
            size = math.sqrt(below * above) if bracketed else size * min((0.99 / used) ** 0.8, 2)
        raise GridloopError("no sharing gains suit this grid. Lower control.max_age.")

    def _law(self, graph: Graph, shape: GainShape, size: float) -> LinearLaw:
        # The knobs are scaled so that turning one leaves the others near their best.
        crossover = 2**-shape.back_off / self._reaction
        fading = min(1.0, 0.11 * 2**shape.fading * crossover)
        momentum = 0.25 * 2**shape.momentum * crossover / fading
        sharing = Sharing(
            share_weights=(*(size * graph.share).tolist(),),
            consensus_weights=(*(0.6 * size * 2**shape.consensus * graph.consensus).tolist(),),
            voltage_gain=0.11 * size * 2**shape.voltage / (1 + momentum),
            momentum=momentum,
            memory=1 - fading,
        )
        return LinearLaw(self.plant, graph.links, sharing)

    def _settling_ratio(self, law: LinearLaw) -> float:
        meter_error = _METER_ERROR if self.plant.grid.buses else 0.0
        times, sharing = predicted_settling(law, meter_error, rough=self._rough), law.sharing
        # However little the test steps move the mean voltage, an error of 2% must fade in time.
        fading = math.log(20) * self.plant.period / sharing.voltage_gain / (1 + sharing.momentum)
        parts = np.array(times._replace(voltage=max(times.voltage, fading))) / _TARGET
        return float(np.linalg.norm(parts, 16)) / self._target_stretch


def _target_stretch(plant: SampledPlant) -> float:
    """The factor by which slow messages or devices stretch the target times."""
    model, by_age = plant.model, plant.grid.max_age / _TARGET_AGE
    if not plant.is_slow:
        return max(1.0, by_age)
    reaction = plant.period + float((model.refresh + model.response_time).max())
    return max(1.0, by_age / 3, _TARGET_REACTIONS * reaction / _TARGET.coarse)
