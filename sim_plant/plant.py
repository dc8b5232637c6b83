"""The simulated grid. It has no clock and no I/O, and knows nothing of any design."""

import math
import random
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..configs.errors import InputError
from ..configs.grid import Grid
from ..configs.plant_effects import (
    CloseLine,
    Disturb,
    LoadProfile,
    LoadStep,
    OpenLine,
    PlantEffects,
    PlantEvent,
    Plug,
    Unplug,
    check_event,
    check_plant,
)
from .circuit import build_circuit
from .converter import Converter
from .solver import Solver
from .timeline import Timeline

__all__ = ["Plant"]

_NO_EFFECTS = PlantEffects()
# A device's clock runs fast by up to this fraction, so that devices drift past each other and past
# the nodes' ticks, and none holds a reading for longer than its refresh time.
_CLOCK_ERROR = 0.005


class Plant:
    """Starts at time 0, at rest with every converter on and commanded to the rated voltage.

    `on_row(time, values)` gets the true voltage, current and command of each generator in turn,
    at time 0 and at each multiple of the record interval. One seed and one sequence of calls give
    one result, whatever the order in which different converters are set at an instant.
    """

    def __init__(
        self,
        grid: Grid,
        effects: PlantEffects = _NO_EFFECTS,
        *,
        seed: int = 0,
        on_row: Callable[[float, list[float]], None] | None = None,
    ) -> None:
        check_plant(grid, effects, (), grid.name)
        self.grid = grid
        self.response_latency = effects.response_latency
        self._effects = effects
        self._zero = 0.0
        self._random = np.random.default_rng(random.Random(seed).getrandbits(64))
        circuit = build_circuit(grid, effects, self._random)
        self._solver = solver = Solver(circuit)
        self._timeline = timeline = Timeline(solver.advance)
        own = [effects.of(name) for name in grid.names]
        self.converters = tuple(
            Converter(k, circuit, solver, timeline, own[k].sensor, random.Random(f"{seed} {k}"))
            for k in range(circuit.size)
        )
        for k, name in enumerate(grid.names):
            refresh = effects.timing(grid, name).refresh
            # No node could tell a quicker refresh from none, and each sample costs a step.
            if refresh > min(1e-3, grid.control.period / 100):
                clock = random.Random(f"{seed} {k} clock")
                interval = refresh * (1 - _CLOCK_ERROR * clock.random())
                self.converters[k].hold_readings(interval, interval * clock.random())
        self._bounds = np.array([(e.disturbance.current, e.disturbance.voltage) for e in own]).T
        if on_row:
            self._record(on_row, 0)
        if self._bounds.any():
            self._draw_disturbances(0)

    @property
    def time(self) -> float:
        return self._timeline.now

    def advance(self, to_time: float) -> None:
        """Run up to `to_time`. A time that has already passed does nothing."""
        if not math.isfinite(to_time):
            raise ValueError(f"the plant cannot advance to time {to_time}")
        self._timeline.run_to(to_time)

    def begin(self, events: Iterable[PlantEvent]) -> None:
        """Make the present the scenario's zero: schedule its events and start the load profiles."""
        self._zero = self.time
        for own in self._effects.generators:
            if isinstance(own.load_profile, str):
                raise InputError(f"{own.load_profile}: not read yet. Call read_load_profiles.")
            if profile := own.load_profile:
                start = partial(self._follow, own.name, profile, 0)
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

    def _apply(self, event: PlantEvent) -> None:
        if isinstance(event, OpenLine | CloseLine):
            lines = [set(line.between) == set(event.between) for line in self.grid.lines]
            self._solver.change().closed[lines] = isinstance(event, CloseLine)
            return
        index = self.grid.names.index(event.dg)
        match event:
            case LoadStep():
                self._add_load(index, event.add_current, event.add_power)
            case Plug() | Unplug():
                self.converters[index].set_plugged(isinstance(event, Plug))
            case Disturb():
                self._solver.jump(index, event.add_voltage, event.add_current)

    def _add_load(self, index: int, current: float, power: float) -> None:
        conditions = self._solver.change()
        # Rounded, so that steps which cancel leave no load at all.
        conditions.load_current[index] = round(conditions.load_current[index] + current, 12)
        conditions.load_power[index] = round(conditions.load_power[index] + power, 9)

    def _follow(self, name: str, profile: LoadProfile, row: int) -> None:
        def change(values: tuple[float, ...]) -> float:
            return values[row] - (values[row - 1] if row else 0.0) if values else 0.0

        self._add_load(self.grid.names.index(name), change(profile.current), change(profile.power))
        if row + 1 < len(profile.time):
            following = partial(self._follow, name, profile, row + 1)
            self._timeline.at(self._zero + profile.time[row + 1], following)

    def _draw_disturbances(self, number: int) -> None:
        conditions = self._solver.change()
        draws = self._bounds * self._random.uniform(-1, 1, self._bounds.shape)
        conditions.current_disturbance, conditions.voltage_disturbance = draws
        interval = self._effects.disturbance_interval or self.grid.control.period
        self._timeline.at((number + 1) * interval, partial(self._draw_disturbances, number + 1))

    def _record(self, on_row: Callable[[float, list[float]], None], number: int) -> None:
        interval = self._effects.record_interval or self.grid.control.period
        self._timeline.at((number + 1) * interval, partial(self._record, on_row, number + 1))
        size, state = len(self.converters), self._solver.state().tolist()
        values = [0.0] * (3 * size)
        values[0::3], values[1::3] = state[:size], state[size : 2 * size]
        values[2::3] = [converter.command for converter in self.converters]
        on_row(number * interval, values)
