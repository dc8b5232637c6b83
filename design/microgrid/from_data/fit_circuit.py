"""Each generator's filter and load, fitted to a capture that is fast enough to show them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....configs.errors import InputError
from ....configs.microgrid.components import Filter, Load
from ....configs.microgrid.grid import Generator, Grid
from ...network import NoDesign, PoorExcitation
from ...network.data import Fit
from ...norm import Array
from .records import Capture

_MAX_ANGLE = 0.7
"""Of the filter's ringing in one step, in radians."""
_MAX_UNEXPLAINED = 0.5
_MIN_HERTZ = 2.0
_MEAN_OF_CUBIC = np.array([-1, 13, 13, -1]) / 24
"""Between the middle two of four rows."""


class FittedGenerator(NamedTuple):
    """One generator's filter and load, in SI units."""

    resistance: float
    inductance: float
    capacitance: float
    load: Load
    line_current: Array
    """Its mean over each step, which is what a model with held inputs must be given."""


def fit_circuit(capture: Capture) -> FittedGenerator | None:
    """Fits both of Kirchhoff's laws by the trapezoidal rule; None if the rows are too far apart."""
    if capture.line_current is None:
        return None
    single = np.flatnonzero(np.diff(capture.ticks) == 1)
    change = np.diff(capture.states, axis=0)[single]
    voltage, current = (capture.states[single] + change / 2).T
    # A grid's line current moves within a step; a real-time simulator may hold it.
    held, padded = (
        capture.line_current[:-1],
        np.pad(capture.line_current, 1, "reflect", reflect_type="odd"),
    )
    moving = np.convolve(padded, _MEAN_OF_CUBIC, "valid")
    try:
        coil = _regressed(change[:, 1], capture.command[single] - voltage, current)
        bus, lines = min(
            (
                (_regressed(change[:, 0], current - each[single], voltage), each)
                for each in (held, moving)
            ),
            key=lambda option: option[0].unexplained,
        )
    except PoorExcitation:
        return None
    if max(bus.unexplained, coil.unexplained) > _MAX_UNEXPLAINED or not (
        bus.drive > 0 < coil.drive < _MAX_ANGLE**2 / bus.drive
    ):
        return None
    if (hertz := math.sqrt(bus.drive * coil.drive) / capture.step / math.tau) < _MIN_HERTZ:
        raise InputError(
            f"{capture.path}: the filter seems to ring at {hertz:.2g} Hz, so the times are hardly "
            "seconds. Name their unit in the header, as in 'time (ms)'."
        )
    drawn = np.mean(current - lines[single] - change[:, 0] / bus.drive)
    load = _load(float(voltage.mean()), float(drawn), bus.loss)
    return FittedGenerator(
        coil.loss, capture.step / coil.drive, capture.step / bus.drive, load, lines
    )


def with_circuits(grid: Grid, circuits: Sequence[FittedGenerator]) -> Grid:
    """The grid with the fitted filters and loads in its generators."""
    pairs = zip(grid.generators, circuits, strict=True)
    return replace(grid, generators=tuple(_fitted(grid, *pair) for pair in pairs))


class _KirchhoffFit(NamedTuple):
    """change = drive·(push − loss·state) + a constant."""

    drive: float
    loss: float
    unexplained: float


def _regressed(change: Array, push: Array, state: Array) -> _KirchhoffFit:
    columns = np.column_stack([push, state, change])
    columns -= columns.mean(axis=0)
    fit = Fit.of(columns[:, :2], columns[:, 2:])
    drive, decay = fit.coefficients[0].tolist()
    total = float(columns[:, 2] @ columns[:, 2])
    return _KirchhoffFit(
        drive, -decay / (drive or 1.0), fit.residual.item() / total if total else 1.0
    )


def _load(voltage: float, drawn: float, slope: float) -> Load:
    """The load with this current and slope at this voltage. A falling one is constant power."""
    drawn = max(drawn, 0.0)
    part = min(abs(slope) * voltage, drawn)
    if slope > 0 and part:
        return Load(resistance=voltage / part, current=drawn - part)
    return Load(current=drawn - part, power=part * voltage)


def _fitted(grid: Grid, generator: Generator, circuit: FittedGenerator) -> Generator:
    resistance, inductance, capacitance, load, _ = circuit
    if resistance <= 0:
        raise NoDesign(f"the capture of {generator.name!r} is too noisy to show its filter's loss")
    keys = grid.converter_of(generator).keys_for(Filter(resistance, inductance, capacitance))
    return replace(generator, load=load, **keys)
