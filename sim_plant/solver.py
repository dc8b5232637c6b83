"""Moves the circuit through time: exactly within a regime, and from one regime to the next."""

import math

import numpy as np

from .circuit import POWER_KNEE, Circuit, Floats
from .modes import Complexes, Modes, ramp_response
from .regime import Conditions, Regime, classify, equations

_SAMPLES = 64
"""Samples that are computed at once, and the parts that a step with a crossing is cut into."""
_REFINEMENTS = 2
_POWER_TOLERANCE = 1e-6
_POWER_ITERATIONS = 6
_CACHED_ENTRIES = 1 << 19


class Solver:
    """Changes take effect at the next `advance`, so their order cannot alter a single bit."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._size = circuit.size
        self._conditions = Conditions.at_start(circuit)
        self._known: dict[bytes, Modes] = {}
        self._new_offsets: set[int] = set()
        lagging = np.flatnonzero(circuit.lagging).tolist()
        # Counted from the end, where both the commands that lag and their states are kept.
        self._lag_places = {index: k - len(lagging) for k, index in enumerate(lagging)}
        self._caught_up: set[int] = set()
        self._enter(circuit.steady_state())

    def change(self) -> Conditions:
        """The conditions, to be changed in place."""
        self._stale = True
        return self._conditions

    def set_command(self, index: int, command: float, loop_offset: float) -> None:
        """The cheap change, for what nodes write at every tick. Only `command` can lag."""
        offset = self._conditions.offset
        if index in self._lag_places:
            place = len(offset) + self._lag_places[index]
            offset[index], offset[place] = loop_offset, command
            self._new_offsets.add(place)
        else:
            offset[index] = command + loop_offset
        self._new_offsets.add(index)

    def catch_up(self, index: int) -> None:
        """Put a lagging set-point at its command."""
        if index in self._lag_places:
            self._caught_up.add(self._lag_places[index])
            self._stale = True

    def jump(self, index: int, volts: float, amps: float) -> None:
        state = self.state()
        state[index] += volts
        state[self._size + index] += amps
        self._enter(state)

    def state(self) -> Floats:
        return self._modes.to_state @ self._z.view(float) + self._held

    def output(self, index: int) -> tuple[float, float, bool]:
        """One generator's voltage and current, and whether it is at a current limit."""
        rows = self._modes.to_state[index : 2 * self._size : self._size]
        voltage, current = rows.dot(self._z.view(float)).tolist()
        limit = self._limits[index]
        return (voltage, current, False) if limit is None else (voltage, limit, limit != 0)

    def advance(self, duration: float) -> None:
        if self._stale:
            self._enter(self.state())
        elif self._new_offsets:
            self._take_offsets()
        while self._slack <= 0:
            if not self._power_buses.size and self._renew_slack() > 0:
                break
            if duration <= 0:
                return
            step = self._modes.sample_step
            count = math.ceil(duration / step)
            if count > _SAMPLES:
                duration -= step * self._march(step, _SAMPLES, _REFINEMENTS)
            else:
                duration *= 1 - self._march(duration / count, count, _REFINEMENTS) / count
        self._z += np.expm1(self._modes.rates * duration) * (self._z - self._rest)

    def _enter(self, state: Floats) -> None:
        """Take up `state`, in the regime that it and the conditions make."""
        circuit, size = self._circuit, self._size
        while self._caught_up:
            place = self._caught_up.pop()
            state[place] = self._conditions.offset[place]
        regime, inputs, power = classify(circuit, self._conditions, state)
        modes = self._modes = self._modes_of(regime, len(state))
        self._z: Complexes = modes.from_state @ state[modes.moving]
        self._held = state * ~modes.moving
        self._drive = np.concatenate([state[~modes.moving], inputs])
        self._first_offset = len(self._drive) - len(inputs)
        self._rest: Complexes = self._drive @ modes.to_rest
        self._limits = [
            current if side else None
            for current, side in zip(state[size:].tolist(), regime.current_side, strict=False)
        ]
        buses = self._power_buses = np.flatnonzero(power)
        if buses.size:
            self._power = power[buses]
            self._power_slope = (regime.conductance - circuit.load_conductance)[buses]
            self._power_voltage = modes.to_state[buses].T
            self._power_rest = modes.to_rest[len(self._drive) - 1 - size + buses]
        self._slack, self._stale = -1.0, False
        self._new_offsets.clear()

    def _modes_of(self, regime: Regime, states: int) -> Modes:
        key = regime.key
        modes = self._known.pop(key, None)
        if modes is None:
            circuit = self._circuit
            ringing = 1 / np.sqrt(circuit.inductance * circuit.capacitance)
            collapse = (circuit.load_conductance - regime.conductance) / circuit.capacitance
            rate = max(ringing.max(), collapse.max() / POWER_KNEE**2)
            modes = Modes(equations(circuit, regime), rate)
            if len(self._known) > min(256, _CACHED_ENTRIES / states**2):
                del self._known[next(iter(self._known))]
        self._known[key] = modes
        return modes

    def _take_offsets(self) -> None:
        modes, drive, offset = self._modes, self._drive, self._conditions.offset
        for index in sorted(self._new_offsets):
            column = self._first_offset + index
            change = offset.item(index) - drive.item(column)
            drive[column] = offset[index]
            self._rest += change * modes.to_rest[column]
            self._slack -= abs(change) * modes.sensitivity[column]
        self._new_offsets.clear()
        if self._slack <= 0:
            # Start afresh, as rounding in the sums above grows with the size of a change.
            self._rest = drive @ modes.to_rest
            if self._guards(self._z).min() < 0:
                self._enter(self.state())

    def _renew_slack(self) -> float:
        self._slack = self._modes.slack(self._z, self._rest, self._drive)
        return self._slack

    def _guards(self, z: Complexes) -> Floats:
        modes = self._modes
        return z.view(float) @ modes.guard_from_modes.T + modes.guard_from_drive @ self._drive

    def _march(self, step: float, count: int, refinements: int) -> float:
        """Take up to `count` steps, stopping just past a limit. Returns how many were taken."""
        path = self._path(step, count)
        crossed = self._guards(path).min(axis=1) < 0
        first = int(crossed.argmax())
        if not crossed[first]:
            self._z = path[-1]
            return len(path)
        if not refinements:
            self._z = path[first]
            self._enter(self.state())
            return first + 1
        if first:
            self._z = path[first - 1]
        return first + self._march(step / _SAMPLES, _SAMPLES, refinements - 1) / _SAMPLES

    def _path(self, step: float, count: int) -> Complexes:
        """The modes after each of the next steps: `count` of them, or as many as are sure."""
        z, rates = self._z, self._modes.rates
        growth = np.expm1(np.arange(1, count + 1)[:, None] * (rates * step))
        if not self._power_buses.size:
            return z + growth * (z - self._rest)
        # Constant-power loads: iterate on the part of their current that the regime leaves out.
        start = self._power_remainder(z)
        path = steady = z + growth * (z - self._rest - start @ self._power_rest)
        tolerance = _POWER_TOLERANCE * self._power / self._circuit.rated_voltage
        assumed, unsure = 0.0, np.zeros(count, bool)
        for _ in range(_POWER_ITERATIONS):
            found = self._power_remainder(path) - start
            unsure = (np.abs(found - assumed) > tolerance).any(axis=1)
            if not unsure.any():
                return path
            path = steady + ramp_response(rates, step, found @ self._power_rest * -rates)
            assumed = found
        return path[: max(1, int(unsure.argmax()))]

    def _power_remainder(self, z: Complexes) -> Floats:
        voltage = z.view(float) @ self._power_voltage
        conductance = self._power / np.maximum(voltage, self._circuit.knees[1]) ** 2
        return (conductance - self._power_slope) * voltage
