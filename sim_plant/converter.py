"""One simulated converter, as its registers show it: sensors, command, local loop, watchdog."""

import math
import random
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from ..configs.experiments.plant_effects import Sensor
from ..configs.hardware.signals import LocalLoop, Reading, Setting
from .circuit.solver import Solver
from .circuit.true_values import TrueCircuit
from .timeline import INSTANT, Timeline

MAX_GAIN = 1000.0
"""The largest voltage gain, and the largest current gain in units of the filter's impedance."""


class SimulatedConverter:
    """A setter raises `ValueError`, and changes nothing, for a value that firmware would refuse."""

    def __init__(
        self,
        index: int,
        circuit: TrueCircuit,
        solver: Solver,
        timeline: Timeline,
        sensor: Sensor,
        noise: random.Random,
        gauge: Callable[[], float] | None,
    ) -> None:
        """`gauge` gives the state of charge of the converter's battery, if it has one."""
        self._gauge = gauge
        self._index, self._solver, self._timeline = index, solver, timeline
        self._sensor = None if replace(sensor, refresh=None) == Sensor() else sensor
        self._held: Reading | None = None
        self._noise, self._noise_time, self._draws = noise, -1.0, (0.0, 0.0)
        surge = math.sqrt(circuit.inductance[index] / circuit.capacitance[circuit.bus[index]])
        self._impedance = max(surge, circuit.resistance[index])
        self.command = circuit.rated_voltage
        self._loop, self._loop_offset = LocalLoop(0.0, 0.0, 0.0, 0.0), 0.0
        self._enabled = self._plugged = self._on = True
        self._watchdog, self._fed, self._next_check = 0.0, 0.0, math.inf

    def hold_readings(self, interval: float, first: float) -> None:
        """Sample now, at the time `first`, and each `interval` seconds from then on."""
        self._held = None
        self._held = self.measure()
        self._timeline.at(first, partial(self.hold_readings, interval, first + interval))

    def measure(self) -> Reading:
        """Volts, amperes and charge as last sampled, and whether the output is on right now."""
        on = self._on
        if held := self._held:
            return Reading(held.voltage, held.current, held.limited and on, on, held.charge)
        voltage, current, limited = self._solver.output(self._index)
        if not on:
            current, limited = 0.0, False
        if sensor := self._sensor:
            # Noise is drawn once per instant, so it doesn't depend on how often a node reads.
            if self._noise_time != self._timeline.now:
                self._noise_time = self._timeline.now
                self._draws = self._noise.gauss(), self._noise.gauss()
            voltage += sensor.voltage_offset + sensor.voltage_noise * self._draws[0]
            current += sensor.current_offset + sensor.current_noise * self._draws[1]
            voltage = _quantise(voltage, sensor.voltage_step)
            current = _quantise(current, sensor.current_step)
        return Reading(voltage, current, limited, on, self._gauge() if self._gauge else None)

    def setting(self) -> Setting:
        """Whether the output is on, and the command and the local loop as last written."""
        return Setting(self._on, self.command, self._loop)

    def set_command(self, volts: float) -> None:
        """Set the voltage that the set-point follows."""
        if volts != self.command:
            _require_finite(volts)
            self.command = volts
            self._solver.set_command(self._index, volts, self._loop_offset)

    def set_local_loop(self, loop: LocalLoop) -> None:
        """Set the gains and the operating point of the feedback that the converter runs itself."""
        offset = loop.feedback(0.0, 0.0)
        _require_finite(offset)
        if loop[:2] != self._loop[:2]:
            if max(abs(loop.voltage_gain), abs(loop.current_gain) / self._impedance) > MAX_GAIN:
                raise ValueError(f"the gains {loop[:2]} are beyond what a converter can run")
            conditions = self._solver.change()
            conditions.voltage_gain[self._index] = loop.voltage_gain
            conditions.current_gain[self._index] = loop.current_gain
        self._loop, self._loop_offset = loop, offset
        self._solver.set_command(self._index, self.command, offset)

    def set_enabled(self, enabled: bool) -> None:
        """Switch the output on or off. Switching it on also feeds the watchdog."""
        if enabled != self._enabled:
            self._enabled = enabled
            self._connect()
        if enabled:
            self.set_watchdog(self._watchdog)

    def set_plugged(self, plugged: bool) -> None:
        """Close or open the breaker between converter and bus, which no register reaches."""
        self._plugged = plugged
        self._connect()

    def set_watchdog(self, seconds: float) -> None:
        """Have the output switch off after this long without being fed. 0 means never."""
        _require_finite(seconds)
        if seconds < 0:
            raise ValueError(f"a watchdog cannot wait {seconds} s")
        self._watchdog = seconds
        self.feed_watchdog()
        self._schedule_check()

    def feed_watchdog(self) -> None:
        """Start the watchdog's time afresh. The check that is scheduled already will see that."""
        self._fed = self._timeline.now

    def _schedule_check(self) -> None:
        deadline = self._fed + self._watchdog
        if self._watchdog and deadline < self._next_check:
            self._next_check = deadline
            self._timeline.at(deadline, lambda: self._check_watchdog(deadline))

    def _check_watchdog(self, deadline: float) -> None:
        if deadline != self._next_check:
            return
        self._next_check = math.inf
        if self._watchdog and self._fed + self._watchdog <= deadline + INSTANT:
            self.set_enabled(False)
        else:
            self._schedule_check()

    def _connect(self) -> None:
        connected = self._solver.change().connected
        if not connected[self._index]:
            # The lag is that of a live output. One that was off starts from its command.
            self._solver.catch_up(self._index)
        connected[self._index] = self._on = self._enabled and self._plugged


def _quantise(value: float, step: float) -> float:
    return value - math.remainder(value, step) if step else value


def _require_finite(value: float) -> None:
    if not abs(value) < 1e100:
        raise ValueError(f"{value} is not a value that a converter takes")
