"""Recognises an over-voltage whose cause is PV power that no generator can sink."""

import numpy as np

from ..configs.experiments.run_folder import SURPLUS
from ..configs.microgrid.grid import Grid
from ..configs.parsing.schema import listed
from .batteries import Batteries
from .circuit.conditions import Conditions
from .circuit.solver import Solver
from .circuit.true_values import Flags, Floats, TrueCircuit

# A pack counts as full this far below its max_charge, as its node stops charging it gradually.
_NEARLY_FULL = 0.02


class SurplusWatch:
    """Gives one explanation for each time that a surplus takes a bus above the voltage band."""

    def __init__(
        self, grid: Grid, circuit: TrueCircuit, solver: Solver, batteries: Batteries
    ) -> None:
        self._grid, self._circuit, self._solver, self._batteries = grid, circuit, solver, batteries
        self._highest = circuit.rated_voltage * (1 + grid.rating.voltage_band)
        packs = [dg.battery for dg in grid.generators if dg.battery]
        self._full = np.array([pack.max_charge - _NEARLY_FULL for pack in packs])
        self._explained, self._was_high = np.zeros(circuit.bus_count, bool), False

    def explanations(self, now: Conditions, values: list[float]) -> list[str]:
        """A sentence for each island where such an over-voltage has begun since the last call."""
        buses, found = self._circuit.bus_count, []
        if self._was_high or max(values[:buses]) > self._highest:
            state, island = np.array(values), self._solver.topology.island
            high = state[:buses] > self._highest
            self._was_high = bool(high.any())
            self._explained &= np.isin(island, island[high])
            for label in np.unique(island[high & ~self._explained]):
                if text := self._explain(island == label, now, state[self._circuit.currents]):
                    found.append(text)
                    self._explained |= island == label
        return found

    def _explain(self, buses: Flags, now: Conditions, current: Floats) -> str | None:
        circuit, volts = self._circuit, self._circuit.rated_voltage
        load = circuit.load_conductance * volts**2 + now.load_current * volts + now.load_power
        fed, taken = now.pv_power[buses].sum(), load[buses].sum()
        reasons = [
            self._why_not(k, now, current[k]) for k in np.flatnonzero(buses[circuit.bus]).tolist()
        ]
        if fed <= max(taken, 0) or None in reasons:
            return None
        sources = [circuit.bus_names[k] for k in np.flatnonzero(buses & (now.pv_power > 0))]
        return (
            f"the voltage is above {self._highest:.4g} V, as PV at {listed(sources)} feeds "
            f"{fed:.0f} W, the loads take {taken:.0f} W, and {SURPLUS} "
            f"({listed(filter(None, reasons)) or 'none is connected'}). Lower the PV power, or add "
            "a load or a battery"
        )

    def _why_not(self, index: int, now: Conditions, current: float) -> str | None:
        """Why the generator can sink no more current; None if it can."""
        name, packs = self._grid.generators[index].name, self._batteries
        if not now.connected[index]:
            return f"{name} is off"
        if index in packs.generators[self._full <= packs.charge]:
            return f"{name} is full"
        if current > (limit := now.current_min[index]):
            return None
        return f"{name} sinks at most {-limit:g} A" if limit else f"{name} cannot sink"
