"""The linear loop in time, with everything that can happen inside a tick.

`LinearLaw.loop` sees the grid once a tick, and all meters at the same instant. Ringing that
outlasts a tick then looks like any slower wave, or like none. Here the load steps, the command
lands and each meter renews its reading at an instant of its own. Many cases run side by side.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...norm import Array
from .closed_loop import LinearLaw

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
        parts = law.plant.parts_of_a_tick(slots)
        self._a, self._b, self._load = map(np.array, zip(*parts, strict=True))
        self._slots = len(parts) - 1

    def ticks(self, cases: Cases) -> Iterator[Tick]:
        """Each tick from that of the step on, without end."""
        law, last, count = self._law, self._slots, self._law.count
        measured, columns = law.plant.model.measured, len(cases.bus)
        landing, stepping = (np.rint(each * last).astype(int) for each in cases[3:1:-1])
        since_landing = np.maximum(np.arange(last + 1)[:, None] - landing, 0)
        loaded = (self._load[:, :, cases.bus] * cases.amperes).transpose(0, 2, 1)
        free = np.concatenate([self._a, self._b], axis=2)
        landed = self._b[last - landing]
        state, memory = np.zeros((len(self._a[0]), columns)), np.zeros((law.model.state_count, 1))
        acting = command = waiting = np.zeros((count, columns))
        read, heard = np.zeros((2 * count, columns)), np.zeros((len(law.own.T), columns))
        memory, case = memory.repeat(columns, axis=1), np.arange(columns)
        holds = cases.refresh > 0
        refresh = np.where(holds, cases.refresh, 1.0)
        free_rows, landed_rows = free[:, measured], self._b[:, measured]
        loaded_rows = loaded[:, :, measured]
        for tick in range(1 << 62):
            start, change = np.vstack([state, acting]), (command - acting).T
            stepped = stepping * (tick == 0)
            slot = ((tick * _GOLDEN + _LOOKS) % 1 * last).astype(int)
            inside = free_rows[slot] @ start
            inside += np.einsum("scrn,cn->src", landed_rows[since_landing[slot]], change)
            inside += loaded_rows[np.maximum(slot[:, None] - stepped, 0), case].mT
            state = free[last] @ start + np.einsum("crn,cn->rc", landed, change)
            state += loaded[last - stepped, case].T
            true = state[measured]
            read = np.where(holds.T.repeat(2, axis=0), read, true)
            age = (tick + 1 + cases.phase * refresh) % refresh
            at, meter = np.nonzero(holds & (age < 1))
            if len(at):
                slots = np.rint((1 - age[at, meter]) * last).astype(int)[:, None]
                rows, at = 2 * meter[:, None] + [0, 1], at[:, None]
                renewed = (free_rows[slots, rows] * start.T[at]).sum(axis=2)
                renewed += (landed_rows[since_landing[slots, at], rows] * change[at]).sum(axis=2)
                since_step = np.maximum(slots - stepped[at], 0)
                read[rows, at] = renewed + loaded_rows[since_step, at, rows]
            yield Tick(inside, true, read)
            signals = np.vstack([read, law.model.sent(memory)])
            terms, heard = law.own @ signals + law.heard @ heard, signals
            memory = law.model.advanced(memory, terms[:-count])
            wanted = law.plant.trim_gain[:, None] * law.model.trims(memory) + terms[-count:]
            acting, command = command, wanted.copy()
            command[law.plant.lagging], waiting = waiting[law.plant.lagging], wanted
