"""The simulated grid. It has no clock and no I/O, and knows nothing of any design."""

import math
import random
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, count
from operator import itemgetter

import numpy as np

from ..configs.errors import InputError
from ..configs.experiments.plant_effects import (
    CloseLine,
    Disturb,
    LoadProfile,
    LoadStep,
    OpenLine,
    PlantEffects,
    PlantEvent,
    Plug,
    PvProfile,
    PvStep,
    Unplug,
    check_event,
    check_plant,
    lines_between,
)
from ..configs.microgrid.grid import Grid
from .batteries import Batteries
from .circuit.conditions import Conditions
from .circuit.solver import Solver
from .circuit.true_values import build_circuit
from .converter import SimulatedConverter
from .electronic_load import SimulatedLoad
from .surplus import SurplusWatch
from .timeline import Timeline

__all__ = ["Plant"]

_NO_EFFECTS = PlantEffects()
# A device's clock runs fast by up to this fraction, so that devices drift past each other and past
# the nodes' ticks, and none holds a reading for longer than its refresh time.
_CLOCK_ERROR = 0.005


class Plant:
    """Starts at time 0, at rest with every converter on and commanded to the rated voltage.

    `on_row(time, values)` is called at time 0 and at each multiple of the record interval. It gets
    the true voltage, current and command of each generator in turn, then the voltage of each
    [[bus]], then the charge of each battery. `on_pv(time, bus, watts)` is called with each bus's
    PV power, at the start and when it is set. `on_note(time, text)` gets the cause of an
    over-voltage, at the first row that shows it. One seed and one sequence of calls give one
    result, whatever the order in which different converters are set at an instant.
    """

    def __init__(
        self,
        grid: Grid,
        effects: PlantEffects = _NO_EFFECTS,
        *,
        seed: int = 0,
        on_row: Callable[[float, list[float]], None] | None = None,
        on_pv: Callable[[float, str, float], None] = lambda *_: None,
        on_note: Callable[[float, str], None] = lambda *_: None,
    ) -> None:
        check_plant(grid, effects, (), grid.name)
        self.grid = grid
        self.response_latency = effects.response_latency
        self._effects = effects
        self._zero = 0.0
        self._random = np.random.default_rng(random.Random(seed).getrandbits(64))
        self._bus_index = grid.bus_index()
        self._circuit = circuit = build_circuit(grid, effects, self._random)
        self._batteries = batteries = Batteries(grid, effects, circuit)
        self._conditions = conditions = Conditions.at_start(circuit)
        batteries.limit_currents(conditions)
        self._solver = solver = Solver(circuit, conditions)
        elapse = partial(batteries.advance, solver) if batteries.charge else solver.advance
        self._timeline = timeline = Timeline(elapse)
        own = [effects.of(name) for name in grid.names]
        self.converters = tuple(
            SimulatedConverter(
                k, circuit, solver, timeline, own[k].sensor, noise, batteries.gauge(k)
            )
            for k, noise in enumerate(random.Random(f"{seed} {k}") for k in range(len(own)))
        )
        for k, name in enumerate(grid.names):
            refresh = effects.timing(grid, name).refresh
            # No node could tell a quicker refresh from none, and each sample costs a step.
            if refresh > min(1e-3, grid.control.period / 100):
                clock = random.Random(f"{seed} {k} clock")
                interval = refresh * (1 - _CLOCK_ERROR * clock.random())
                self.converters[k].hold_readings(interval, interval * clock.random())
        self._bounds = np.array([(e.disturbance.current, e.disturbance.voltage) for e in own]).T
        self._on_pv, self._on_note = on_pv, on_note
        self._surplus = SurplusWatch(grid, circuit, solver, batteries)
        self._has_pv = bool(circuit.pv_power.any())
        for bus in np.flatnonzero(circuit.pv_power):
            on_pv(0.0, circuit.bus_names[bus], circuit.pv_power.item(bus))
        if on_row:
            self._record_rows(on_row)
        if self._bounds.any():
            self._draw_disturbances(0)

    @property
    def time(self) -> float:
        """Seconds since the plant was made."""
        return self._timeline.now

    def advance(self, to_time: float) -> None:
        """Run up to `to_time`. A time that has already passed does nothing."""
        if not math.isfinite(to_time):
            raise ValueError(f"the plant cannot advance to time {to_time}")
        self._timeline.run_to(to_time)

    def begin(self, events: Iterable[PlantEvent]) -> None:
        """Make the present the scenario's zero.

        This schedules the events, starts the profiles, and lets the batteries' charges move.
        """
        self._zero = self.time
        self._batteries.counting = True
        for own in (*self._effects.generators, *self._effects.buses):
            for profile in own.load_profile, own.pv_profile:
                if isinstance(profile, str):
                    raise InputError(f"{profile}: not read yet. Call read_load_profiles.")
                if profile:
                    start = partial(self._follow, self._bus_index[own.name], profile, 0)
                    self._timeline.at(self.time + profile.time[0], start)
        self.schedule(events)

    def schedule(self, events: Iterable[PlantEvent]) -> None:
        """Add events, timed on the scenario's clock. One that is already due happens now."""
        events = list(events)
        for event in events:
            check_event(self.grid, event)
        for event in events:
            self._timeline.at(self._zero + event.at, partial(self._apply, event))
        self.advance(self.time)

    def add_load(self, name: str) -> SimulatedLoad:
        """A new electronic load, switched off, on the bus of that name or of that generator."""
        bus = self._bus_index[name]
        return SimulatedLoad(
            lambda amps: self._add_load(bus, amps, 0.0), lambda: self._solver.values()[bus]
        )

    def _apply(self, event: PlantEvent) -> None:
        match event:
            case OpenLine() | CloseLine():
                lines = lines_between(self.grid, event.between)
                self._solver.change().closed[lines] = isinstance(event, CloseLine)
            case LoadStep():
                self._add_load(self._bus_index[event.place], event.add_current, event.add_power)
            case PvStep():
                self._set_pv(self._bus_index[event.bus], event.power)
            case Plug() | Unplug():
                converter = self.converters[self.grid.names.index(event.dg)]
                converter.set_plugged(isinstance(event, Plug))
            case Disturb():
                index = self.grid.names.index(event.dg)
                self._solver.jump(index, event.add_voltage, event.add_current)

    def _add_load(self, index: int, current: float, power: float) -> None:
        conditions = self._solver.change()
        # Rounded, so that steps which cancel leave no load at all.
        conditions.load_current[index] = round(conditions.load_current[index] + current, 12)
        conditions.load_power[index] = round(conditions.load_power[index] + power, 9)

    def _set_pv(self, bus: int, power: float) -> None:
        self._solver.change().pv_power[bus] = power
        self._has_pv = True
        self._on_pv(self.time, self._circuit.bus_names[bus], power)

    def _follow(self, bus: int, profile: LoadProfile | PvProfile, row: int) -> None:
        """Apply one row of a profile, and schedule the next."""

        def change(values: tuple[float, ...]) -> float:
            return values[row] - (values[row - 1] if row else 0.0) if values else 0.0

        if isinstance(profile, PvProfile):
            self._set_pv(bus, profile.power[row])
        else:
            self._add_load(bus, change(profile.current), change(profile.power))
        if row + 1 < len(profile.time):
            following = partial(self._follow, bus, profile, row + 1)
            self._timeline.at(self._zero + profile.time[row + 1], following)

    def _draw_disturbances(self, number: int) -> None:
        conditions = self._solver.change()
        draws = self._bounds * self._random.uniform(-1, 1, self._bounds.shape)
        conditions.current_disturbance = self._circuit.sum_by_bus(draws[0])
        conditions.voltage_disturbance = draws[1]
        interval = self._effects.disturbance_interval or self.grid.control.period
        self._timeline.at((number + 1) * interval, partial(self._draw_disturbances, number + 1))

    def _record_rows(self, on_row: Callable[[float, list[float]], None]) -> None:
        """Give `on_row` the first row, and each further one when its time comes."""
        interval, numbers = self._effects.record_interval or self.grid.control.period, count()
        buses, converters = self._circuit.bus_count, self.converters
        # Places in the state, after which stand the commands, so that these count from the end.
        triples = zip(self._circuit.bus.tolist(), count(buses), count(-len(converters)))
        pick = itemgetter(*chain(*triples), *range(buses - len(self.grid.buses), buses))

        def record() -> None:
            number, state = next(numbers), self._solver.values()
            self._timeline.at((number + 1) * interval, record)
            if self._has_pv:
                for text in self._surplus.explanations(self._conditions, state):
                    self._on_note(self.time, text)
            values = pick(state + [converter.command for converter in converters])
            on_row(number * interval, [*values, *self._batteries.charge])

        record()
