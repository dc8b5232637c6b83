"""The sharing layer's gains: as quick to settle as the message age can be certified for."""

import math
from typing import NamedTuple

import numpy as np

from ...configs.design_file import AgeWitness, Sharing
from ...configs.errors import GridloopError
from ..norm import Peak
from .ages import Sweep, age_ticks, reference_age, telling_frequencies
from .loop import Law
from .plant import Plant
from .settling import Settling, settling, step_response
from .topology import Graph

# Seconds for max_age = 0.1 s, with a tenth to spare for timing that the model doesn't have.
_TARGET = Settling(coarse=2.7, fine=6.3, voltage=5.0)
_HEADROOM = 0.96


class Shape(NamedTuple):
    """The gains but for their common size, as base-2 logarithms around a usual choice."""

    consensus: float = 0.0
    voltage: float = 0.0
    momentum: float = 0.0
    memory: float = 0.0
    back_off: float = 0.0


class Tuned(NamedTuple):
    graph: Graph
    shape: Shape
    size: float
    """The share layer's gain per tick, at its ceiling."""
    sharing: Sharing
    witness: AgeWitness
    lateness: float
    """The settling times against their targets; below 1 is fast enough."""


class Tuner:
    def __init__(self, plant: Plant, *, momentum: bool = True) -> None:
        self.plant, self._momentum = plant, momentum
        reference, sharp = reference_age(plant.grid), plant.resonances()
        # A tick far shorter than the filters' ringing makes age no limit; robustness to a
        # mistuned filter then is, and the same norm measures it.
        self._exposure = max(age_ticks(plant.grid) - reference / 2, *(1 / sharp[:1]).tolist(), 1)
        self._sweep = Sweep(plant, reference)
        self._sweep.add(1.0, telling_frequencies(plant))

    def tuned(self, graph: Graph, shape: Shape, near: Tuned | None = None) -> Tuned:
        """The largest gains of this shape, starting from the size and scales of `near`."""
        size, witness = (near.size, near.witness) if near else (0.05 / self._exposure, None)
        goal, below, above = _HEADROOM * 2**shape.back_off, 0.0, math.inf
        for attempt in range(30):
            law = self._law(graph, shape, size)
            steps = (4 if attempt == 0 else 0) if near else (10 if attempt < 3 else 0)
            gains, witness = self._sweep.gains(law, witness, steps)
            used = float(gains.max()) * self._exposure / goal
            if 0.97 < used <= 1.01 or (used <= 1 and above < 1.02 * size):
                break
            below, above = (size, above) if used < 1 else (below, size)
            size *= min((0.99 / used) ** 0.8, 2.5)
            if not below < size < above:
                size = math.sqrt(below * above)
        else:
            raise GridloopError("no sharing gains suit this grid. Lower control.max_age.")
        return Tuned(graph, shape, size, law.sharing, witness, self._lateness(law))

    def refined(self, start: Tuned, trials: int) -> Tuned:
        """A compass search over the shape."""
        best, stride = start, 1.0
        knobs = [k for k in Shape._fields if self._momentum or k not in ("momentum", "memory")]
        signs = dict.fromkeys(knobs, -1.0) | {"momentum": 1.0, "consensus": 0.5}
        while trials > 0 and stride > 0.2:
            before = best.lateness
            for knob in knobs:
                for _ in range(2):
                    moved = False
                    while trials > 0:
                        value = getattr(best.shape, knob) + signs[knob] * stride
                        if abs(value) > 6 or (knob == "back_off" and value > 0):
                            break
                        trials -= 1
                        trial = self.tuned(best.graph, best.shape._replace(**{knob: value}), best)
                        if not trial.lateness < 0.995 * best.lateness:
                            break
                        best, moved = trial, True
                    if moved:
                        break
                    signs[knob] *= -1
            if best.lateness > 0.9 * before:
                stride /= 2
        return best

    def excess(self, norm: float) -> float:
        """An exact norm as a multiple of the one that max_age allows."""
        return norm * (age_ticks(self.plant.grid) - self._sweep.reference_age / 2)

    def corrected(self, tuned: Tuned, excess: float, delay: float, peak: Peak | None) -> Tuned:
        """With lower gains, after the exact test found a peak that the sweep had missed."""
        if peak and math.isfinite(peak.gain):
            self._sweep.add(delay, peak.frequency * np.array([0.93, 1.0, 1.07]))
            again = self.tuned(tuned.graph, tuned.shape, tuned)
            if again.size < 0.99 * tuned.size:
                return again
        back_off = tuned.shape.back_off - math.log2(min(1.03 * excess, 2.0))
        return self.tuned(tuned.graph, tuned.shape._replace(back_off=back_off), tuned)

    def _law(self, graph: Graph, shape: Shape, size: float) -> Law:
        fading = min(1.0, 0.12 * 2**shape.memory / self._exposure)
        sharing = Sharing(
            share_weights=(*(size * graph.share).tolist(),),
            consensus_weights=(*(size * 0.6 * 2**shape.consensus * graph.consensus).tolist(),),
            voltage_gain=0.05 * size * 2**shape.voltage,
            momentum=1.2 * 2**shape.momentum if self._momentum else 0.0,
            memory=1 - fading if self._momentum else 0.0,
        )
        return Law(self.plant, graph.links, sharing)

    def _lateness(self, law: Law) -> float:
        slack = max(1.0, self.plant.grid.max_age / 0.1)
        parts = np.array(settling(step_response(law))) / _TARGET / slack
        return float(np.linalg.norm(parts, 16))
