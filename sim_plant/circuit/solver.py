"""Moves the circuit through time: exactly within a regime, and from one regime to the next."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .conditions import Conditions
from .elimination import eliminate
from .modal_form import Complexes, ModalForm, integral
from .regime import Regime, classify, equations
from .sampled_paths import AdaptivePower, FixedStepPower, SampledPath, linear_path
from .steady_state import steady_state
from .topology import POWER_KNEE, BusTopology
from .true_values import Floats, TrueCircuit

_SAMPLES = 64
"""Samples that are computed at once, and the parts that a step with a crossing is cut into."""
_REFINEMENTS = 2
"""How many times such a step is cut."""
_SHORTENING = 8
"""The parts that a step is cut into when it is too long for constant power."""
_CACHED_ENTRIES = 1 << 19
"""A bound on the number of regimes that are kept, times the square of the number of states."""


class Solver:
    """The circuit's state, which starts at rest under the given conditions.

    Changes take effect at the next `advance`, so their order does not alter the result.
    """

    def __init__(self, circuit: TrueCircuit, conditions: Conditions) -> None:
        self._circuit, self._conditions, buses = circuit, conditions, circuit.bus_count
        self.delivered: Floats = np.zeros(circuit.generator_count)
        """The ampere-seconds that each generator has put out. Counted only with batteries."""
        self._counts_charge = bool(circuit.battery_capacity.any())
        self._adapts_step = self._counts_charge or len(set(circuit.bus)) < buses
        self._output_rows = [
            slice(bus, row + 1, row - bus) for row, bus in enumerate(circuit.bus.tolist(), buses)
        ]
        self._old_offsets: dict[int, float] = {}
        """What each offset that was set since the last advance had been, by its place."""
        self._known: dict[tuple[bool, bytes], ModalForm] = {}
        lagging = np.flatnonzero(circuit.lagging).tolist()
        # Counted from the end, where both the commands that lag and their states are kept.
        self._lag_places = {index: k - len(lagging) for k, index in enumerate(lagging)}
        self._caught_up: set[int] = set()
        self._offsets: Any = conditions.offset.data
        """The offsets that are in force. `_enter` makes this a `memoryview` of the drive."""
        self._values: list[float] = []
        self._values_at: Complexes | None = None
        """The modes that `_values` belongs to. Modes are replaced, and never changed in place."""
        self.topology = BusTopology(circuit, conditions.closed)
        self._closed = conditions.closed.tobytes()
        self._enter(steady_state(circuit, self.topology, conditions))

    def change(self) -> Conditions:
        """The conditions, to be changed in place."""
        self._stale = True
        return self._conditions

    def set_command(self, index: int, command: float, loop_offset: float) -> None:
        """Set a converter's command and its local loop's offset. Only the command can lag.

        Nodes write these at every tick, so this is much cheaper than `change`.
        """
        offsets, offset = self._offsets, command + loop_offset
        if index in self._lag_places:
            self.set_command(len(offsets) + self._lag_places[index], command, 0.0)
            offset = loop_offset
        old, offsets[index] = offsets[index], offset
        self._old_offsets.setdefault(index, old)
        self._slack -= abs(offset - old) * self._sensitivity[index]

    def catch_up(self, index: int) -> None:
        """Put a lagging set-point at its command."""
        if index in self._lag_places:
            self._caught_up.add(self._lag_places[index])
            self._stale = True

    def jump(self, index: int, volts: float, amps: float) -> None:
        """Add to the voltage of a generator's bus and to the generator's current, at once."""
        state = self.state()
        state[self._output_rows[index]] += volts, amps
        self._enter(state)

    def state(self) -> Floats:
        """A copy of the state, ordered as `TrueCircuit` says."""
        form = self._form
        state = form.to_state.dot(self._z.view(float))
        if self._holds_some:
            state += self._held
        if form.state_from_drive is not None and isinstance(power := self._power, AdaptivePower):
            state += power.to_state.dot(power.remainder)
        return state

    def values(self) -> list[float]:
        """The state as plain numbers, worked out once for all who read it at an instant."""
        if self._values_at is not self._z:
            self._values, self._values_at = self.state().tolist(), self._z
        return self._values

    def output(self, index: int) -> tuple[float, float, bool]:
        """One generator's voltage and current, and whether it is at a current limit."""
        rows, limit = self._output_rows[index], self._limits[index]
        if self._values_at is self._z:
            voltage, current = self._values[rows]
        else:
            voltage, current = self._form.to_state[rows].dot(self._z.view(float)).tolist()
        return (voltage, current, False) if limit is None else (voltage, limit, limit != 0)

    def checkpoint(self) -> Callable[[], None]:
        """A function that undoes every `advance` from now on, if nothing else is changed."""
        self._take_changes()
        saved, power = vars(self).copy(), self._power
        remainder = power.remainder if isinstance(power, AdaptivePower) else np.empty(0)

        def restore() -> None:
            vars(self).update(saved)
            if isinstance(power, AdaptivePower):
                power.remainder = remainder

        return restore

    def advance(self, duration: float) -> None:
        """Let `duration` seconds pass."""
        self._take_changes()
        while self._slack <= 0:
            if self._power is None and self._renew_slack() > 0:
                break
            if duration <= 0:
                return
            power, step = self._power, self._form.sample_step
            if isinstance(power, AdaptivePower):
                step = power.longest_step(self._z, self._rest, duration)
            if step is None:
                self._add_delivered(self._z * duration, duration)
                return
            count = math.ceil(duration / step)
            if count > _SAMPLES:
                duration -= step * self._march(step, _SAMPLES, _REFINEMENTS)
            else:
                duration *= 1 - self._march(duration / count, count, _REFINEMENTS) / count
        form, z, way = self._form, self._z, self._z - self._rest
        if self._counts_charge:
            self._add_delivered(z * duration + form.growth_integral(duration) * way, duration)
        self._z = z + form.growth(duration) * way

    def _take_changes(self) -> None:
        if self._stale:
            self._enter(self.state())
        elif self._old_offsets:
            self._take_offsets()

    def _enter(self, state: Floats) -> None:
        """Continue from `state`, in the regime that it and the conditions make."""
        circuit, conditions = self._circuit, self._conditions
        conditions.offset[:] = self._offsets
        while self._caught_up:
            place = self._caught_up.pop()
            state[place] = conditions.offset[place]
        if (closed := conditions.closed.tobytes()) != self._closed:
            self.topology, self._closed = BusTopology(circuit, conditions.closed), closed
        regime, inputs, power = classify(circuit, self.topology, conditions, state)
        adaptive = self._adapts_step or bool(power and power.pv_knee)
        form = self._form = self._modal_form(regime, len(state), adaptive)
        self._z: Complexes = form.from_state @ state[form.moving]
        drive = self._drive = np.concatenate([state[~form.moving], inputs])
        direct = form.state_from_drive
        self._held = state * ~form.moving if direct is None else direct @ drive
        self._holds_some = self._held.any()
        first = self._first_offset = len(drive) - len(inputs)
        offsets = slice(first, first + len(conditions.offset))
        self._offsets, self._sensitivity = drive[offsets].data, form.sensitivity[offsets]
        self._rest: Complexes = drive @ form.to_rest
        currents, sides = state[circuit.currents].tolist(), regime.current_side.tolist()
        self._limits = [amps if side else None for amps, side in zip(currents, sides, strict=True)]
        self._power: AdaptivePower | FixedStepPower | None = None
        if power and adaptive:
            self._power = AdaptivePower(circuit, form, power, drive, state)
        elif power:
            self._power = FixedStepPower(circuit, form, power, drive)
        self._slack, self._stale = -1.0, False
        self._old_offsets.clear()

    def _modal_form(self, regime: Regime, states: int, adaptive: bool) -> ModalForm:
        """The regime's modal form, from a cache of those that were used last."""
        key = adaptive, regime.key
        form = self._known.pop(key, None)
        if form is None:
            circuit, topology = self._circuit, self.topology
            rate = (1 / np.sqrt(circuit.inductance * circuit.capacitance[circuit.bus])).max()
            if not adaptive:
                collapse = (circuit.load_conductance - regime.conductance) / circuit.capacitance
                rate = max(rate, collapse.max() / POWER_KNEE**2)
            full, elimination = equations(circuit, topology, regime), None
            if topology.has_algebraic:
                cutsets = topology.cutsets(regime.conductance)
                elimination = eliminate(full, topology.algebraic, cutsets)
            form = ModalForm(full, rate, elimination)
            if len(self._known) > min(256, _CACHED_ENTRIES / states**2):
                del self._known[next(iter(self._known))]
        self._known[key] = form
        return form

    def _take_offsets(self) -> None:
        (place, old), to_rest = self._old_offsets.popitem(), self._form.to_rest
        if self._old_offsets or self._slack <= 0:
            self._old_offsets.clear()
            self._rest = self._drive.dot(to_rest)
        else:
            # In real time the commands come one by one, and on a large grid this costs far less.
            self._rest += (self._offsets[place] - old) * to_rest[self._first_offset + place]
        if self._slack <= 0:
            remainder = self._power.remainder if isinstance(self._power, AdaptivePower) else None
            if self._guards(self._z, remainder).min() < 0:
                self._enter(self.state())

    def _renew_slack(self) -> float:
        self._slack = self._form.slack(self._z, self._rest, self._drive)
        return self._slack

    def _guards(self, z: Complexes, remainder: Floats | None) -> Floats:
        form = self._form
        guards = z.view(float).dot(form.guard_from_modes.T) + form.guard_from_drive.dot(self._drive)
        if self._power and remainder is not None:
            guards += remainder.dot(self._power.to_guards)
        return guards

    def _march(self, step: float, count: int, refinements: int) -> float:
        """Take up to `count` steps, stopping just past a limit. Returns how many were taken."""
        if self._power:
            path = self._power.path(self._z, self._rest, step, count)
        else:
            path = SampledPath(linear_path(self._form.rates, self._z, self._rest, step, count))
        if not len(path.modes):
            return self._march_in_shorter_steps(step, count, refinements)
        crossed = self._guards(*path).min(axis=1) < 0
        first = int(crossed.argmax())
        if not crossed[first]:
            self._follow(path, len(crossed), step)
            return len(crossed)
        if not refinements:
            self._follow(path, first + 1, step)
            self._enter(self.state())
            return first + 1
        if first:
            self._follow(path, first, step)
        return first + self._march(step / _SAMPLES, _SAMPLES, refinements - 1) / _SAMPLES

    def _march_in_shorter_steps(self, step: float, count: int, refinements: int) -> float:
        """As `_march`, after constant power has refused the first of the steps."""
        power = self._power
        assert isinstance(power, AdaptivePower)
        if step > power.shortest_step:
            count = min(_SAMPLES, count * _SHORTENING)
            return self._march(step / _SHORTENING, count, refinements) / _SHORTENING
        # The solution ends here, as in a voltage collapse. Step past the end with the remainder
        # held, so that the algebraic buses jump to the solution that is left.
        rest = self._rest + power.remainder @ power.to_rest
        modes = linear_path(self._form.rates, self._z, rest, power.shortest_step, 1)
        self._follow(SampledPath(modes, power.remainder[None]), 1, power.shortest_step)
        self._enter(self.state())
        return power.shortest_step / step

    def _follow(self, path: SampledPath, count: int, step: float) -> None:
        """Move along the first `count` steps of the path."""
        power, mean_rest = self._power, self._rest
        if isinstance(power, AdaptivePower) and path.remainder is not None:
            start, power.remainder = power.remainder, path.remainder[count - 1]
            if self._counts_charge:
                total = path.remainder[:count].sum(axis=0) + (start - power.remainder) / 2
                mean_rest = mean_rest + total / count @ power.to_rest
        if self._counts_charge:
            modes = np.vstack([self._z, path.modes[:count]])
            self._add_delivered(integral(self._form.rates, step, modes, mean_rest), step * count)
        self._z = path.modes[count - 1]

    def _add_delivered(self, modes_integral: Complexes, duration: float) -> None:
        state = self._form.to_state.dot(modes_integral.view(float)) + self._held * duration
        self.delivered = self.delivered + state[self._circuit.currents]
