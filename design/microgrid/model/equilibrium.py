"""The operating point: equal shares, within every limit, as near the rated voltage as can be.

Equal shares leave one degree of freedom, the mean voltage, so no solver is needed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from ....configs.designs.design_file import Equilibrium
from ....configs.errors import GridloopError
from ....configs.microgrid.grid import Grid
from ...norm import Array
from .circuit import CircuitModel, Demand, Indices

_SLACK = 1e-9
_MAX_STEPS = 50
_MOST_DENSE_BUSES = 100  # up to here, dense matrices are the quicker ones


class _Bound(NamedTuple):
    """One side of one limit. It holds while `excess` is not positive."""

    quantity: str
    value: float
    side: int
    """1 for an upper limit, −1 for a lower one."""
    limit: float
    unit: str
    scale: float
    remedy: str

    @property
    def excess(self) -> float:
        """How far the limit is passed, as a part of `scale`."""
        return self.side * (self.value - self.limit) / self.scale

    def __str__(self) -> str:
        return (
            f"{self.quantity} would be {self.value:.5g}{self.unit}, which is "
            f"{abs(self.value - self.limit):.3g}{self.unit} "
            f"{'above' if self.side > 0 else 'below'} its limit of {self.limit:.5g}{self.unit} "
            f"({self.remedy})"
        )


def solve_equilibrium(
    grid: Grid, circuit: CircuitModel, demand: Demand | None = None
) -> Equilibrium:
    """The point that minimises Σ(V/V_rated − 1)² + w·share, or an error that names the limits.

    The sum is over the generators; the voltage band holds at every bus. `demand` stands in for the
    circuit's loads and filters, where records have shown them.
    """
    is_large = len(circuit.capacitance) > _MOST_DENSE_BUSES
    demand = demand or (circuit.sparse_demand if is_large else circuit.demand)
    mean = grid.rating.voltage
    for _ in range(_MAX_STEPS):
        move = _best_move(grid, circuit, demand, mean)
        mean += move
        if abs(move) < _SLACK * grid.rating.voltage:
            break
    voltage, share = _flow(grid, circuit, demand, mean)
    broken = [
        bound for bound in _bounds(grid, circuit, demand, voltage, share) if bound.excess > _SLACK
    ]
    if broken:
        broken.sort(key=lambda bound: -bound.excess)
        more = f"; and {len(broken) - 3} more" if len(broken) > 3 else ""
        raise GridloopError(
            f"no equilibrium with equal shares. At best, {'; '.join(map(str, broken[:3]))}{more}."
        )
    own = voltage[circuit.bus_of]
    command = own + demand.resistance * _shares(circuit, share) * circuit.rated_current
    by_bus = dict(zip(grid.bus_names, voltage.tolist(), strict=True))
    return Equilibrium(
        share=share,
        voltage=dict(zip(grid.names, own.tolist(), strict=True)),
        command=dict(zip(grid.names, command.tolist(), strict=True)),
        bus_voltage={bus.name: by_bus[bus.name] for bus in grid.buses} or None,
    )


def flow_without(
    grid: Grid, circuit: CircuitModel, lost: Sequence[int], mean: float, sharing: Array
) -> tuple[Array, float]:
    """Every bus's voltage, and the share, when the other generators have this mean voltage.

    Each of those gives that share of its entry in `sharing`.
    """
    keys = "rated_current", "resistance", "inductance", "can_sink", "bus_of"
    left = replace(circuit, **{key: np.delete(getattr(circuit, key), lost) for key in keys})
    return _newton(grid, left, left.demand, mean, sharing)


def _best_move(grid: Grid, circuit: CircuitModel, demand: Demand, mean: float) -> float:
    """The best change of mean voltage; exact unless a load draws constant power."""
    rated, probe = grid.rating.voltage, 1e-3 * grid.rating.voltage
    here, there = (_flow(grid, circuit, demand, each) for each in (mean, mean + probe))
    excess = np.array([bound.excess for bound in _bounds(grid, circuit, demand, *here)])
    slope = (
        np.array([bound.excess for bound in _bounds(grid, circuit, demand, *there)]) - excess
    ) / probe
    rising, falling = slope * rated > _SLACK, slope * rated < -_SLACK
    lowest = np.max(-excess[falling] / slope[falling])
    highest = np.min(-excess[rising] / slope[rising])
    if lowest > highest:
        moving = rising | falling
        nearest: Any = minimize_scalar(
            lambda move: np.max(excess[moving] + slope[moving] * move),
            bounds=(highest, lowest),
            options={"xatol": _SLACK * rated / 10},
        )
        # Beyond the voltage band, relief of one limit would only hide the cause.
        band = max(grid.rating.voltage_band, 0.05) * rated
        return float(np.clip(mean + nearest.x, rated - band, rated + band) - mean)
    error = here[0][circuit.bus_of] / rated - 1
    growth = (there[0] - here[0])[circuit.bus_of] / rated / probe
    price = grid.rating.share_weight * (there[1] - here[1]) / probe
    return float(np.clip(-(error @ growth + price / 2) / (growth @ growth), lowest, highest))


def _flow(grid: Grid, circuit: CircuitModel, demand: Demand, mean: float) -> tuple[Array, float]:
    """Every bus's voltage, and the share, when shares are equal and the generators have this mean.

    Generators that can't sink current stay out of a surplus, if any other can.
    """
    voltage, share = _newton(grid, circuit, demand, mean, circuit.rated_current)
    if share < 0 and circuit.can_sink.any() and not circuit.can_sink.all():
        return _newton(grid, circuit, demand, mean, circuit.rated_current * circuit.can_sink)
    return voltage, share


def _newton(
    grid: Grid, circuit: CircuitModel, demand: Demand, mean: float, sharing: Array
) -> tuple[Array, float]:
    """That power flow, where each generator gives the share of its entry in `sharing`."""
    counts = circuit.generator_count
    rated = np.bincount(circuit.bus_of, sharing, len(counts))
    voltage, share, weakest = np.full(len(counts), mean), 0.0, None
    for _ in range(_MAX_STEPS):
        mismatch = demand.drawn(voltage) - share * rated
        offset = voltage[circuit.bus_of].sum() - len(sharing) * mean
        step = _solve(demand.slope(voltage), -rated, counts, np.append(mismatch, offset))
        voltage, share = voltage - step[:-1], share - float(step[-1])
        if weakest is None:
            weakest = grid.bus_names[np.where(demand.power > 0, np.abs(step[:-1]), 0).argmax()]
        if demand.power.any() and voltage.min() <= 0:
            break
        if np.abs(step[:-1]).max() <= _SLACK * np.abs(voltage).max():
            return voltage, share
    raise GridloopError(
        f"no equilibrium with equal shares: the voltage collapses at {weakest!r}, as the lines "
        "cannot carry the loads. Lower load.power or the lines' resistance."
    )


def _solve(matrix: Any, column: Array, row: Indices, right: Array) -> Array:
    """The solution for a dense or sparse matrix, bordered by one more column and row."""
    if not sparse.issparse(matrix):
        return np.linalg.lstsq(np.block([[matrix, column[:, None]], [row, 0.0]]), right)[0]
    bordered = sparse.block_array([[matrix, column[:, None]], [row[None], None]], format="csc")
    # Pivots on the diagonal keep the full border from filling the factors.
    return splu(bordered, permc_spec="COLAMD", diag_pivot_thresh=1e-6).solve(right)


def _shares(circuit: CircuitModel, share: float) -> Array:
    return np.where(circuit.can_sink, share, max(share, 0.0))


def _share_bounds(grid: Grid, circuit: CircuitModel, share: float) -> list[_Bound]:
    rated, names = grid.rating.voltage, grid.bus_names
    drawn = circuit.load_conductance * rated + circuit.load_current + circuit.load_power / rated
    overload = f"lower the loads, most of all at {names[drawn.argmax()]}, or raise rated_current"
    lowest, remedy = 0, "add a load"
    if circuit.pv_power.any():
        remedy = f"lower pv.power at {names[circuit.pv_power.argmax()]}, or add a load"
        if circuit.can_sink.any():
            lowest = -100
        else:
            remedy = f"no generator can sink the surplus of PV, so the voltage would rise: {remedy}"
    return [
        _Bound("the share of rated current", 100 * share, 1, 100, "%", 100, overload),
        _Bound("the share of rated current", 100 * share, -1, lowest, "%", 100, remedy),
    ]


def _bounds(
    grid: Grid, circuit: CircuitModel, demand: Demand, voltage: Array, share: float
) -> list[_Bound]:
    rated, band = grid.rating.voltage, grid.rating.voltage_band
    widen = "widen grid.voltage_band, or lower the lines' resistance"
    bounds = _share_bounds(grid, circuit, share)
    bounds += [
        _Bound(f"the voltage of {name}", bus, side, rated * (1 + side * band), " V", rated, widen)
        for name, bus in zip(grid.bus_names, voltage.tolist(), strict=True)
        for side in (1, -1)
    ]
    exports = circuit.exports(voltage)[circuit.bus_of]
    currents = (_shares(circuit, share) * circuit.rated_current).tolist()
    for index, generator in enumerate(grid.generators):
        limits, bus = grid.limits_of(generator), float(voltage[circuit.bus_of[index]])
        current = currents[index]
        command = bus + demand.resistance[index] * current
        own_limit = grid.converter_of(generator).current_limit or np.inf
        rows = [
            ("voltage", bus, 1, limits.over_voltage, " V", "raise limits.over_voltage"),
            ("voltage", bus, -1, limits.under_voltage, " V", "lower limits.under_voltage"),
            ("command", command, 1, limits.command_max, " V", "raise limits.command_max"),
            ("command", command, -1, limits.command_min, " V", "lower limits.command_min"),
            ("export", exports[index], 1, limits.export, " A", "raise limits.export"),
            ("import", -exports[index], 1, limits.export, " A", "raise limits.export"),
            ("current", abs(current), 1, limits.over_current, " A", "raise limits.over_current"),
            ("current", current, 1, own_limit, " A", "raise supply.current_limit"),
        ]
        scales = {" V": rated, " A": generator.rated_current}
        bounds += [
            _Bound(f"the {what} of {generator.name}", value, side, limit, unit, scales[unit], cure)
            for what, value, side, limit, unit, cure in rows
            if np.isfinite(limit)
        ]
    return bounds
