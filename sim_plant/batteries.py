"""The true charge of the batteries, and the current limits that an empty or a full one sets."""

from collections.abc import Callable

import numpy as np

from ..configs.experiments.plant_effects import PlantEffects
from ..configs.microgrid.grid import Grid
from .circuit.conditions import Conditions
from .circuit.solver import Solver
from .circuit.true_values import TrueCircuit

# The moment at which a pack becomes empty or full is found to a millionth of a period.
_BISECTIONS = 20
# A pack leaves its limit once it is this fraction of its capacity away, which rounding cannot do.
_LEFT_LIMIT = 1e-12


class Batteries:
    """Every battery of the grid. Their charges stay as they are until `counting` is set."""

    def __init__(self, grid: Grid, effects: PlantEffects, circuit: TrueCircuit) -> None:
        self._circuit, self._period = circuit, grid.control.period
        self.generators = np.flatnonzero(circuit.battery_capacity)
        """The places of the generators that have a battery."""
        self._capacity = circuit.battery_capacity[self.generators]
        names = [grid.names[index] for index in self.generators]
        self.charge = [effects.initial_charge(grid, name) for name in names]
        """For each of those, the fraction of its capacity that it holds."""
        self.counting = False

    def gauge(self, generator: int) -> Callable[[], float] | None:
        """A function that gives the charge of a generator's battery, if it has one."""
        if generator not in self.generators:
            return None
        place = self.generators.tolist().index(generator)
        return lambda: self.charge[place]

    def limit_currents(self, conditions: Conditions) -> None:
        """Let an empty pack give no current, and a full one take none."""
        circuit, packs = self._circuit, self.generators
        empty, full = self._limited = self._at_limits()
        conditions.current_max[packs] = np.where(empty, 0.0, circuit.current_max[packs])
        conditions.current_min[packs] = np.where(full, 0.0, circuit.current_min[packs])

    def advance(self, solver: Solver, duration: float) -> None:
        """Advance the solver and the charges together, checking them at least once a period."""
        if not self.counting:
            solver.advance(duration)
            return
        while duration > 0:
            # Up to one and a half periods go as one, so that rounding leaves no sliver of a step.
            step = duration if duration < 1.5 * self._period else self._period
            duration -= self._advance_to_limit(solver, step)
            if self._at_limits() != self._limited:
                self.limit_currents(solver.change())

    def _advance_to_limit(self, solver: Solver, step: float) -> float:
        """Advance by `step`, or until a pack is empty or full. Returns the seconds that passed."""
        restore, before = solver.checkpoint(), solver.delivered

        def charge_after(seconds: float) -> list[float]:
            solver.advance(seconds)
            drawn = (solver.delivered - before)[self.generators] / self._capacity
            return [held - part for held, part in zip(self.charge, drawn.tolist(), strict=True)]

        def overruns(charge: list[float]) -> bool:
            packs = zip(charge, *self._limited, strict=True)
            return any((x < 0 and not empty) or (x > 1 and not full) for x, empty, full in packs)

        if overruns(charge := charge_after(step)):
            within = 0.0
            for _ in range(_BISECTIONS):
                middle = (within + step) / 2
                restore()
                if overruns(charge_after(middle)):
                    step = middle
                else:
                    within = middle
            restore()
            charge = charge_after(step)
        self.charge = [min(max(each, 0.0), 1.0) for each in charge]
        return step

    def _at_limits(self) -> tuple[list[bool], list[bool]]:
        """Which packs are empty, and which are full."""
        charge = self.charge
        return [x <= _LEFT_LIMIT for x in charge], [x >= 1 - _LEFT_LIMIT for x in charge]
