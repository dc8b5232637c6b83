"""What a fitted model says about the grid at rest: a check of its DC gain, and the equilibrium."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from scipy.linalg import solve

from ....configs.designs.design_file import Equilibrium
from ....configs.errors import InputError
from ....configs.microgrid.grid import Grid
from ...network import PoorExcitation
from ...norm import Array
from ..model.circuit import CircuitModel, Demand
from ..model.equilibrium import solve_equilibrium
from ..model.matrices import kron_reduced
from .fit_grid import RECORD_MORE, GridFit
from .records import Capture

_MAX_REST_ERROR = 0.2
_MAX_LINE_MISMATCH = 0.35


def require_sound_gain(
    grid: Grid, circuit: CircuitModel, whole: GridFit, captures: Sequence[Capture]
) -> None:
    """Refuses a DC gain that is too uncertain for sharing, or that doesn't fit the grid's lines."""
    count = len(captures)
    rest_gain = whole.rest_gain[: 2 * count]
    error = (
        2
        * math.sqrt(count)
        * np.linalg.norm(whole.rest_error(np.asarray(np.linalg.pinv(rest_gain), float)), 2)
    )
    if error > _MAX_REST_ERROR:
        raise PoorExcitation(
            f"{captures[0].path.parent}: poor excitation: the records leave the grid's DC gain "
            f"uncertain by {error:.0%}, and at most {_MAX_REST_ERROR:.0%} will do. {RECORD_MORE}"
        )
    for index, capture in enumerate(captures):
        if rest_gain[2 * index : 2 * index + 2, index].min() <= 0:
            raise InputError(
                f"{capture.path}: raising the command doesn't raise both voltage and current. "
                "Check that the columns are one generator's, and that current flows out of it."
            )
    mismatch = _line_mismatch(grid, circuit, whole)
    if mismatch.max() > _MAX_LINE_MISMATCH:
        raise InputError(
            f"{captures[int(mismatch.argmax())].path}: this current is {mismatch.max():.0%} off "
            "what the recorded voltages drive through the grid file's lines. Check the lines, that "
            "each file is its generator's, and that all were recorded together on one time base."
        )


def fitted_equilibrium(grid: Grid, circuit: CircuitModel, whole: GridFit) -> Equilibrium:
    """The equilibrium for the loads and filters that the fit shows."""
    size, rest_gain = 2 * len(grid.names), whole.rest_gain
    to_voltage, to_current = rest_gain[0:size:2], rest_gain[1:size:2]
    voltage, current, command = whole.rest[0:size:2], whole.rest[1:size:2], whole.rest[size:]
    drop = np.eye(len(voltage)) - to_voltage
    resistance = np.sum(drop * to_current, axis=1) / np.sum(to_current**2, axis=1)
    mean, total = _by_bus(circuit)
    admittance = np.linalg.lstsq((mean @ to_voltage).T, (total @ to_current).T)[0].T
    demand = _matching(circuit, admittance, mean @ voltage, total @ current)
    found = solve_equilibrium(grid, circuit, demand._replace(resistance=resistance))
    # From the recorded commands, so that a converter's or sensor's offset is taken into account.
    # One generator on each bus sets its voltage, and any other there its own current.
    first = np.isin(np.arange(len(voltage)), total.argmax(axis=1))
    shares = np.where(circuit.can_sink, found.share, max(found.share, 0.0))
    wanted = np.where(
        first,
        np.array([found.voltage[name] for name in grid.names]) - voltage,
        shares * circuit.rated_current - current,
    )
    command = command + solve(np.where(first[:, None], to_voltage, to_current), wanted)
    return replace(found, command=dict(zip(grid.names, command.tolist(), strict=True)))


def _by_bus(circuit: CircuitModel) -> tuple[Array, Array]:
    """The matrices that average and that sum the generators' values, for each bus that has any."""
    total = (np.unique(circuit.bus_of)[:, None] == circuit.bus_of).astype(float)
    return total / total.sum(axis=1, keepdims=True), total


def _matching(circuit: CircuitModel, admittance: Array, voltage: Array, current: Array) -> Demand:
    """The file's demand, changed at the generators' buses so that they see what was fitted.

    That is this admittance to small changes, and these currents at these voltages.
    """
    fed = circuit.generator_count > 0
    demand = circuit.demand._replace(power=circuit.demand.power * ~fed)
    buses = np.full(len(fed), voltage.mean())
    buses[fed] = voltage
    for _ in range(10):
        slope = demand.slope(buses)[np.ix_(~fed, ~fed)]
        buses[~fed] -= np.linalg.solve(slope, demand.drawn(buses)[~fed])
    whole = demand.admittance.copy()
    whole[np.ix_(fed, fed)] += admittance - kron_reduced(demand.slope(buses), fed)
    demand = demand._replace(admittance=whole, current=demand.current.copy())
    demand.current[fed] += current - demand.drawn(buses)[fed]
    return demand


def _line_mismatch(grid: Grid, circuit: CircuitModel, whole: GridFit) -> Array:
    """For each generator, the part of its bus's DC current gain that nothing explains.

    What counts as explained is the current into the lines, a load at the bus, and noise.
    """
    count, (mean, total) = len(circuit.rated_current), _by_bus(circuit)
    lines = circuit.coupling(np.full(len(grid.bus_names), grid.rating.voltage))
    to_load = np.kron(total, [0, 1]) - np.kron(mean @ lines @ mean.T @ mean, [1, 0])
    rest_gain = whole.rest_gain[: 2 * count]
    voltage, left = mean @ rest_gain[0::2], to_load @ rest_gain
    left -= voltage * (np.sum(left * voltage, axis=1) / np.sum(voltage**2, axis=1))[:, None]
    noise = 3 * math.sqrt(count) * np.linalg.norm(whole.rest_error(to_load), axis=1)
    size = total @ np.linalg.norm(rest_gain[1::2], axis=1)
    return ((np.linalg.norm(left, axis=1) - noise) / size) @ total
