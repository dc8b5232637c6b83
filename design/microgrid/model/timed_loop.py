"""The linear loop in time, with everything that can happen inside a tick.

`LinearLaw.loop` sees the grid once a tick, and all meters at the same instant. Ringing that
outlasts a tick then looks like any slower wave, or like none. Here the load steps, the command
lands and each meter renews its reading at an instant of its own. Many cases run side by side.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...norm import Array
from .closed_loop import LinearLaw
from .matrices import Dynamics

_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly on every part of a tick
_LOOKS = np.array([0.0, 0.29, 0.71])


class Cases(NamedTuple):
    """Load steps with their timing. The first axis of each array runs over the cases."""

    bus: Array
    amperes: Array
    instant: Array
    """Of the step, as a part of its tick."""
    delay: Array
    """Of the commands, likewise."""
    refresh: Array
    """For each generator, the ticks between its readings; 0 if they are always fresh."""
    phase: Array
    """For each generator, the part of that time by which its meter's clock is ahead."""

    def taken(self, which: Array) -> "Cases":
        """Only these cases, which may repeat."""
        return Cases(*(each[which] for each in self))


class Tick(NamedTuple):
    """V1, I1, V2, … as deviations from the equilibrium, with a column for each case."""

    inside: Array
    """The true values at a few instants of the tick, which differ from tick to tick."""
    true: Array
    read: Array
    """These two are at its end."""


class TimedLoop:
    """A law around its plant, with messages a tick old and a tick of at most `slots` instants."""

    def __init__(self, law: LinearLaw, slots: int) -> None:
        self._law = law
        self._parts = Dynamics(*map(np.array, zip(*law.plant.parts_of_a_tick(slots), strict=True)))

    def ticks(self, cases: Cases) -> Iterator[Tick]:
        """Each tick from that of the step on, without end."""
        law, count, columns = self._law, self._law.count, len(cases.bus)
        circuit = _Circuit(self._parts, law.plant.model.measured, cases)
        memory = np.zeros((law.model.state_count, columns))
        command = waiting = np.zeros((count, columns))
        read, heard = np.zeros((2 * count, columns)), np.zeros((len(law.own.T), columns))
        holds = cases.refresh > 0
        refresh = np.where(holds, cases.refresh, 1.0)
        for tick in itertools.count():
            inside = circuit.all_readings((tick * _GOLDEN + _LOOKS) % 1, command)
            age = (tick + 1 + cases.phase * refresh) % refresh
            case, meter = np.nonzero(holds & (age < 1))
            if len(case):
                rows, read = 2 * meter[:, None] + [0, 1], read.copy()
                renewed = circuit.readings(1 - age[case, meter], rows, case[:, None], command)
                read[rows, case[:, None]] = renewed
            true = circuit.advance(command)
            read = np.where(holds.T.repeat(2, axis=0), read, true)
            yield Tick(inside, true, read)
            signals = np.vstack([read, law.model.sent(memory)])
            terms, heard = law.own @ signals + law.heard @ heard, signals
            memory = law.model.advanced(memory, terms[:-count])
            wanted = law.plant.trim_gain[:, None] * law.model.trims(memory) + terms[-count:]
            command = wanted.copy()
            command[law.plant.lagging], waiting = waiting[law.plant.lagging], wanted


class _Circuit:
    """The circuit of every case, at the start of a tick in which a new command will land.

    Its state at a later instant is the sum of three responses: to that state with the old command,
    to the command's change since it landed, and to the load.
    """

    def __init__(self, parts: Dynamics, measured: Array, cases: Cases) -> None:
        """The first axis of each array in `parts` runs over the instants of a tick."""
        self._last = last = len(parts.a) - 1
        self._measured, self._cases = measured, np.arange(len(cases.bus))
        self._step = np.rint(cases.instant * last).astype(int)
        landing = np.rint(cases.delay * last).astype(int)
        self._since_landing = np.maximum(np.arange(last + 1)[:, None] - landing, 0)
        free = np.concatenate([parts.a, parts.b], axis=2)
        loaded = (parts.load[:, :, cases.bus] * cases.amperes).mT
        self._to_the_end = free[last], parts.b[last - landing], loaded
        self._to_readings = free[:, measured], parts.b[:, measured], loaded[:, :, measured]
        self._start = np.zeros((free.shape[2], len(cases.bus)))  # the state, then the old command

    def all_readings(self, instants: Array, command: Array) -> Array:
        """V1, I1, V2, … of every case, at each of these parts of the tick."""
        (free, landed, loaded), slots = self._to_readings, (instants * self._last).astype(int)
        change = np.einsum(
            "scrn,cn->src", landed[self._since_landing[slots]], self._change(command)
        )
        since_step = np.maximum(slots[:, None] - self._step, 0)
        return free[slots] @ self._start + change + loaded[since_step, self._cases].mT

    def readings(self, instants: Array, rows: Array, cases: Array, command: Array) -> Array:
        """Only these rows of these cases, each at its own part of the tick."""
        free, landed, loaded = self._to_readings
        slots = np.rint(instants * self._last).astype(int)[:, None]
        old = free[slots, rows] * self._start.T[cases]
        new = landed[self._since_landing[slots, cases], rows] * self._change(command)[cases]
        since_step = np.maximum(slots - self._step[cases], 0)
        return old.sum(axis=2) + new.sum(axis=2) + loaded[since_step, cases, rows]

    def advance(self, command: Array) -> Array:
        """Go to the next tick's start, and give V1, I1, V2, … there."""
        free, landed, loaded = self._to_the_end
        state = free @ self._start + np.einsum("crn,cn->rc", landed, self._change(command))
        state += loaded[self._last - self._step, self._cases].T
        self._start, self._step = np.vstack([state, command]), 0 * self._step
        return state[self._measured]

    def _change(self, command: Array) -> Array:
        return (command - self._start[-len(command) :]).T
