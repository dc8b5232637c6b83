"""Compares a step's DC response with the grid file, and names the likely cause of a misfit."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import NamedTuple

from ...configs.microgrid.devices import lacks_gain_registers
from ...configs.microgrid.grid import Grid
from ...configs.parsing.schema import listed
from .dc_network import (
    DcNetwork,
    amps_per_volt,
    buses_by_name,
    generators_by_bus,
    output_resistance,
)

_LEAST_TOLERANCE = 0.1  # a misfit within this part, or control.tolerance if more, passes
_WRONG_SCALES = (0.1, 10, 0.01, 100)
_OPEN = 0.05  # a line with less than this part of its filed conductance counts as open
_MOST_CAUSES = 3


class MeasuredShift(NamedTuple):
    """How far one generator's readings moved at DC, and by how much each may be wrong; V and A."""

    voltage: float
    current: float
    voltage_error: float
    current_error: float
    regulating: bool = True
    """False if it was at its current limit, or a supply that gave no current."""


class MeasuredStep(NamedTuple):
    """The DC response to a step of one generator's set-point."""

    name: str
    volts: float
    shifts: Mapping[str, MeasuredShift]
    """Of the live generators that were read."""
    unread: tuple[str, ...]
    """These are taken to be live and as the file describes them. All others are off."""


class DcComparison:
    """The measured currents beside the file's, first bus by bus and then for the whole circuit."""

    def __init__(self, grid: Grid, step: MeasuredStep) -> None:
        self._grid, self._step, self._bus_of = grid, step, buses_by_name(grid)
        self._tolerance = max(grid.control.tolerance, _LEAST_TOLERANCE)
        self._slack = self._tolerance / (1 - self._tolerance)
        self.members = generators_by_bus(grid, step.shifts)
        self.measured = {
            bus: _together([step.shifts[name] for name in names])
            for bus, names in self.members.items()
        }
        self._network = DcNetwork(grid, self.measured, step.unread)
        self._voltages, self.expected = self._network.solve(
            {bus: shift.voltage for bus, shift in self.measured.items()}, {}
        )
        """`expected` holds the amperes that the file gives each bus at the measured voltages."""
        self._allowed = {bus: self._allowance(bus) for bus in self.measured}
        self._misfit = {bus: s.current - self.expected[bus] for bus, s in self.measured.items()}

    def network_misfit(self) -> str | None:
        """A sentence if the lines and loads are not as the file has them."""
        if apart := self._voltages_apart():
            return apart
        if not self._is_known() or self._fits(self._misfit):
            return None
        # A neighbour's current points to one line; the stepped generator's own to all of its lines.
        own = self._bus_of[self._step.name]
        excess = {bus: abs(amps) - self._allowed[bus] for bus, amps in self._misfit.items()}
        worst = max(excess, key=lambda bus: (excess[bus] > 0, bus != own, excess[bus]))
        return (
            f"stepping {self._step.name} moved the current of {self.label(worst)} by "
            f"{self.measured[worst].current:+.3g} A, but the grid file's lines and loads give "
            f"{self.expected[worst]:+.3g} A, which differs by more than {self._tolerance:.0%}. "
            f"{self._remedy(worst)}"
        )

    def stiffness_misfit(self) -> str | None:
        """A sentence if the step drove another current than the file's whole circuit gives.

        Where lines and loads fit, that lies with the output resistances.
        """
        grid, (name, volts, shifts, unread) = self._grid, self._step
        live, own = (*shifts, *unread), shifts[name]
        if not all(grid.converter_of(grid.generator(each)).circuit for each in live):
            return None
        if not all(shift.regulating for shift in shifts.values()):
            return None
        expected = volts * amps_per_volt(grid, name, live)[name]
        if abs(own.current - expected) <= own.current_error + self._slack * abs(expected):
            return None
        found = list(self._wrong_resistances())[:_MOST_CAUSES]
        remedy = (
            f"Likely the output resistance {', and '.join(found)}. Correct the file"
            if found
            else "Check the output resistances and the lines"
        )
        if grid.profiles and not lacks_gain_registers(grid, name):
            remedy += ", unless gains from an earlier run are still set in the converters"
        return (
            f"a step of {volts:+.3g} V moved the current of {name} by {own.current:+.3g} A, but "
            f"the grid file's circuit gives {expected:+.3g} A, which differs by more than "
            f"{self._tolerance:.0%}. {remedy}."
        )

    def label(self, bus: str) -> str:
        """The generator that was read at this bus, or words for several."""
        names = self.members[bus]
        return names[0] if len(names) == 1 else f"the generators on {bus} together"

    def _is_known(self) -> bool:
        unread = map(self._grid.generator, self._step.unread)
        return all(self._grid.converter_of(each).circuit for each in unread)

    def _allowance(self, bus: str) -> float:
        """The amperes of misfit at a bus that the readings' errors and the tolerance explain."""
        shift, row = self.measured[bus], self._network.conductances[bus].items()
        error = shift.current_error + sum(abs(g) * self.measured[b].voltage_error for b, g in row)
        flows = sum(abs(g * (self.measured[b].voltage - shift.voltage)) for b, g in row)
        own = sum(abs(self._step.shifts[name].current) for name in self.members[bus])
        # Loads are seldom known well, so a misfit that is small beside the step passes everywhere.
        least = abs(self._step.shifts[self._step.name].current) / 4
        return error + self._slack * max(flows, abs(self.expected[bus]), own / 2, least) or 1e-9

    def _fits(self, misfit: Mapping[str, float]) -> bool:
        return all(abs(amps) <= self._allowed[bus] for bus, amps in misfit.items())

    def _voltages_apart(self) -> str | None:
        """Generators on one bus must all see its voltage move alike."""
        shifts = self._step.shifts
        for bus, names in self.members.items():
            ordered = sorted(names, key=lambda name: shifts[name].voltage)
            low, high = shifts[ordered[0]], shifts[ordered[-1]]
            allowed = low.voltage_error + high.voltage_error + self._slack * abs(self._step.volts)
            if high.voltage - low.voltage > allowed:
                return (
                    f"stepping {self._step.name} moved the voltage of {ordered[-1]} by "
                    f"{high.voltage:+.3g} V and that of {ordered[0]} by {low.voltage:+.3g} V, but "
                    f"the grid file has both on the bus {bus}. If their leads have resistance, "
                    f"take the key 'bus' from each, and join it to {bus} with a [[line]]."
                )
        return None

    def _remedy(self, bus: str) -> str:
        if causes := [*self._wrong_scales(), *self._wrong_lines()][:_MOST_CAUSES]:
            return f"Likely {'; or '.join(causes)}. Correct the file or the wiring."
        others = ", and that the generators left out by --dg are on" if self._step.unread else ""
        return (
            f"Check the lines and the load at {bus}, the scale of the current of "
            f"{listed(self.members[bus])}{others}."
        )

    def _wrong_scales(self) -> Iterator[str]:
        """Each scale of a current that alone would explain the misfit."""
        for name, shift in self._step.shifts.items():
            bus = self._bus_of[name]
            for factor in _WRONG_SCALES if abs(shift.current) > shift.current_error else ():
                rescaled = self._misfit[bus] + (factor - 1) * shift.current
                if self._fits(self._misfit | {bus: rescaled}):
                    yield f"the current of {name} has {factor:g} times the profile's scale"

    def _wrong_lines(self) -> Iterator[str]:
        """Each line that alone would explain the misfit, best first. It may be one not filed."""
        filed = defaultdict[frozenset[str], float](float)
        for line in self._grid.lines:
            filed[frozenset(self._bus_of[end] for end in line.between)] += 1 / line.resistance
        own, order = self._bus_of[self._step.name], self._grid.bus_names
        unfiled = [frozenset((own, bus)) for bus in self.measured if bus != own]
        fits = []
        for ends in dict.fromkeys([*filed, *unfiled]):
            one, other = sorted(ends, key=order.index)
            if fit := self._fit_line(one, other, filed[ends]):
                fits.append((not filed[ends], *fit, one, other, filed[ends]))
        for is_unfiled, _, siemens, one, other, stated in sorted(fits):
            if is_unfiled and not min(fits)[0]:
                return
            found = f"has about {1 / siemens:.2g} Ω" if siemens > _OPEN * stated else "is open"
            known = f"{1 / stated:.3g} Ω" if stated else "none"
            yield f"the line between {one} and {other} {found} (the file has {known})"

    def _fit_line(self, one: str, other: str, filed: float) -> tuple[float, float] | None:
        """The squared misfit that is left, and the siemens, if changing this line is enough.

        A change of one line acts as a current from one of its ends to the other, so that current
        is fitted by least squares, and then turned into a conductance.
        """
        unit = self._network.solve({}, {one: -1.0, other: 1.0})
        weights = {bus: amps / self._allowed[bus] ** 2 for bus, amps in unit.currents.items()}
        if not (norm := sum(weights[bus] * amps for bus, amps in unit.currents.items())):
            return None
        extra = sum(weights[bus] * amps for bus, amps in self._misfit.items()) / norm
        left = {bus: amps - extra * unit.currents[bus] for bus, amps in self._misfit.items()}
        across = self._voltages[one] - self._voltages[other]
        across += extra * (unit.voltages[one] - unit.voltages[other])
        error = max(shift.voltage_error for shift in self.measured.values())
        if not self._fits(left) or abs(across) <= error:
            return None
        if (siemens := filed + extra / across) < -filed * self._slack:
            return None
        return sum((amps / self._allowed[bus]) ** 2 for bus, amps in left.items()), siemens

    def _wrong_resistances(self) -> Iterator[str]:
        """Words for each output resistance that is certainly outside the tolerance."""
        for name, shift in self._step.shifts.items():
            drop = self._step.volts * (name == self._step.name) - shift.voltage
            if drop * shift.current <= 0 or abs(shift.current) <= 2 * shift.current_error:
                continue
            filed = output_resistance(self._grid, self._grid.generator(name))
            error = shift.voltage_error + filed * shift.current_error
            if abs(drop - filed * shift.current) > error + self._slack * filed * abs(shift.current):
                found = f"about {drop / shift.current:.2g}"
                if abs(drop) < 2 * shift.voltage_error:
                    found = f"under {(abs(drop) + shift.voltage_error) / abs(shift.current):.2g}"
                yield f"of {name} is {found} Ω (the file has {filed:.3g} Ω)"


def _together(shifts: list[MeasuredShift]) -> MeasuredShift:
    """A bus's shift from those of its generators."""
    return MeasuredShift(
        fmean(shift.voltage for shift in shifts),
        math.fsum(shift.current for shift in shifts),
        fmean(shift.voltage_error for shift in shifts),
        math.fsum(shift.current_error for shift in shifts),
    )
