"""Whether the generators that a loss leaves can carry the load at rest, within all limits."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....configs.designs.design_file import Design
from ....configs.designs.notes import Cause, Shortfall
from ....configs.designs.set_points import voltage_limit
from ....configs.errors import GridloopError
from ....configs.microgrid.grid import Generator
from ...norm import Array
from ..model.equilibrium import flow_without
from ..model.grid_model import GridModel
from ..model.weighted_shares import rest_weights, shared

_SECANT_STEPS = 8
_SLACK = 1e-3  # a generator that its weight holds at its rating is not overloaded


class _Rest(NamedTuple):
    share: float
    """The highest, in rated currents."""
    voltage: Array
    current: Array
    """These two run over the generators that are left."""
    bus_voltage: Array
    """Of every bus but those in `left_behind`."""
    left_behind: Array
    """The voltages of the lost generators that were their own buses."""


class Carried(NamedTuple):
    """How the generators that are left carry the load."""

    shortfall: Shortfall | None
    """Why they can't evenly."""
    own_bus: float = 0.0
    """The percent by which a lost generator's own bus is off, if beyond the voltage limit."""


def carried(design: Design, model: GridModel, *lost: int) -> Carried:
    """With the weights that they have at rest."""
    grid, rated = model.grid, np.delete(model.circuit.rated_current, lost)
    left = [each for place, each in enumerate(grid.generators) if place not in lost]
    mean, weights = np.delete(model.voltage, lost).mean(), np.delete(rest_weights(design), lost, 1)
    try:
        rests = [_rest(model, lost, mean, rated)]
        # The loads' sum depends a little on who feeds them.
        for _ in range(2 * bool((weights != 1).any() and rests[0].share)):
            amperes = float(rests[0].current.sum())
            if not (parts := np.abs(shared(weights, rated, amperes)) / rated).any():
                return Carried(Shortfall(Cause.SURPLUS if amperes < 0 else Cause.EMPTY))
            rests = [_rest(model, lost, mean, rated * parts / parts.max())]
        if len(left) == 1 and not model.identified:
            rests.append(_held(design, model, lost, left[0], rests[0]))
    except GridloopError:
        return Carried(Shortfall(Cause.COLLAPSE))
    short = next((each for rest in rests for each in _broken_limits(design, left, rest)), None)
    behind = np.concatenate([rest.left_behind for rest in rests])
    lowest = max(grid.limits_of(grid.generators[each]).under_voltage for each in lost)
    if not short and (behind < lowest).any():
        short = Shortfall(Cause.VOLTAGE_TRIP)
    return Carried(short, _percent_off(design, behind))


def _percent_off(design: Design, voltages: Array) -> float:
    """Of the one furthest from the rated voltage; 0 if all are within the limit of an outage."""
    rating = design.grid.rating
    volts = float(np.abs(voltages - rating.voltage).max(initial=0.0))
    return 100 * volts / rating.voltage * (volts > voltage_limit(rating, outage=True))


def _rest(model: GridModel, lost: Sequence[int], mean: float, sharing: Array) -> _Rest:
    """With this mean voltage, and equal shares of the currents in `sharing`."""
    circuit = model.circuit
    if model.identified:  # records show neither the loads nor the other buses
        share = model.equilibrium.share * circuit.rated_current.sum() / sharing.sum()
        voltage = np.delete(model.voltage, lost)
        return _Rest(share, voltage, share * sharing, voltage, voltage[:0])
    buses, share = flow_without(model.grid, circuit, lost, mean, sharing)
    behind = [circuit.bus_of[each] for each in lost if model.grid.generators[each].bus is None]
    own = buses[np.delete(circuit.bus_of, lost)]
    return _Rest(share, own, share * sharing, np.delete(buses, behind), buses[behind])


def _held(
    design: Design, model: GridModel, lost: Sequence[int], alone: Generator, restored: _Rest
) -> _Rest:
    """A node that hears nobody holds its trim, so its voltage droops with its current."""
    (voltage, current), (voltage_gain, current_gain) = (
        design.operating_point(alone.name),
        design.local_gain(alone.name),
    )
    droop = (design.grid.converter_of(alone).resistance - current_gain) / (1 - voltage_gain)

    def error(rest: _Rest) -> float:
        return float(rest.voltage[0] - voltage + droop * (rest.current[0] - current))

    rest, slope = restored, 1.0
    for _ in range(_SECANT_STEPS):
        if abs(step := error(rest) / slope) < 1e-9 * voltage:
            break
        moved = _rest(model, lost, rest.voltage[0] - step, np.array([alone.rated_current]))
        rest, slope = moved, (error(rest) - error(moved)) / step
    return rest


def _broken_limits(design: Design, left: list[Generator], rest: _Rest) -> Iterator[Shortfall]:
    grid = design.grid
    if abs(rest.share) > 1 + _SLACK:
        yield Shortfall(Cause.OVERLOAD, 100 * abs(rest.share))
    if percent := _percent_off(design, rest.bus_voltage):
        yield Shortfall(Cause.VOLTAGE, percent)
    for generator, voltage, current in zip(left, rest.voltage, rest.current, strict=True):
        limits, converter = grid.limits_of(generator), grid.converter_of(generator)
        if (used := abs(current) / min(limits.over_current, converter.current_limit or np.inf)) > 1:
            yield Shortfall(Cause.CURRENT_LIMIT, 100 * float(used))
        if not limits.under_voltage <= voltage <= limits.over_voltage:
            yield Shortfall(Cause.VOLTAGE_TRIP)
        command = voltage + converter.resistance * current
        if grid.control.local_loop == "converter":
            moved = np.subtract((voltage, current), design.operating_point(generator.name))
            command -= np.dot(design.local_gain(generator.name), moved)
        if converter.circuit and not limits.command_min <= command <= limits.command_max:
            yield Shortfall(Cause.COMMAND)
