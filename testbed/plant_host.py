"""Answers a testbed's requests to the plant."""

from collections.abc import Iterable

from ..configs.experiments.plant_effects import PlantEffects
from ..configs.microgrid.grid import Grid
from ..sim_plant.interface import open_plant
from .backend import PlantReport, PlantRequest


class PlantHost:
    """Holds the plant, and what it has recorded since the last request."""

    def __init__(
        self, grid: Grid, effects: PlantEffects, seed: int, off: Iterable[str] = ()
    ) -> None:
        """The converters in `off` start switched off."""
        self._rows: list[list[float]] = []
        self._pv: list[tuple[float, str, float]] = []
        self._notes: list[tuple[float, str]] = []
        self.plant = open_plant(
            grid,
            effects,
            seed,
            on_row=lambda time, values: self._rows.append([time, *values]),
            on_pv=lambda *change: self._pv.append(change),
            on_note=lambda *note: self._notes.append(note),
        )
        for name in off:
            self.plant.converters[grid.place(name)].set_enabled(False)

    def answer(self, request: PlantRequest, clock_offset: float = 0.0) -> PlantReport:
        """Carry out a request. `clock_offset` is the nodes' clock at the plant's time 0."""
        if request.until is not None:
            self.plant.advance(request.until)
        if request.begin:
            self.plant.begin(request.events)
        elif request.events:
            self.plant.schedule(request.events)
        time, recorded = self.plant.time, (self._rows, self._pv, self._notes)
        self._rows, self._pv, self._notes = [], [], []
        return PlantReport(time, time + clock_offset, *recorded)
