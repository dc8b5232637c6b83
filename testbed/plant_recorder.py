"""Writes `plant.csv` and `pv.csv` as the run goes, and keeps the same rows for the caller."""

import csv
from array import array
from pathlib import Path

import numpy as np

from ..configs.errors import GridloopError
from ..configs.experiments.run_folder import PV_COLUMNS, PV_RECORD, Note, as_cell, plant_columns
from ..configs.microgrid.grid import Grid
from ..reporting.record import Record
from ..runtime.host.recorder import encode_rows
from .backend import PlantReport

_BATCH = 25


class PlantRecorder:
    """Rows wait until the scenario's zero is known, since their times count from it."""

    def __init__(self, grid: Grid, path: Path) -> None:
        self._grid, self._path = grid, path
        self._values = array("d")
        self._waiting: list[list[float]] = []
        self._waiting_pv: list[tuple[float, str, float]] = []
        self._notes: list[tuple[float, str]] = []
        self._zero: float | None = None
        self._file = path.open("x", encoding="utf-8", newline="")
        csv.writer(self._file, lineterminator="\n").writerow(plant_columns(grid))

    def keep(self, report: PlantReport) -> None:
        """Add a report's rows. They are written in batches."""
        self._waiting += report.rows
        self._waiting_pv += report.pv
        self._notes += report.notes
        if len(self._waiting) >= _BATCH:
            self._flush()

    def begin(self, zero: float) -> None:
        """Set the plant's time at which the scenario's time is 0."""
        self._zero = zero

    def record(self) -> Record:
        """All rows so far, as arrays."""
        self._flush()
        table = np.array(self._values).reshape(-1, len(plant_columns(self._grid)))
        return Record.from_table(self._grid, table)

    @property
    def notes(self) -> list[Note]:
        """The causes of over-voltages that the plant has given so far."""
        return [Note(self._since_zero(time), text) for time, text in self._notes]

    def close(self) -> None:
        """Write the remaining rows, and close the file."""
        if self._zero is None:
            self._zero = self._waiting[-1][0] if self._waiting else 0.0
        with self._file:
            self._flush()

    def _since_zero(self, time: float) -> float:
        return round(time - (self._zero or 0.0), 9) + 0.0

    def _flush(self) -> None:
        if self._zero is None:
            return
        rows, self._waiting = self._waiting, []
        for row in rows:
            row[0] = self._since_zero(row[0])
            self._values.fromlist(row)
        try:
            if rows:
                self._file.write(encode_rows(rows).decode())
                self._file.flush()
            if self._waiting_pv:
                self._write_pv()
        except OSError as error:
            raise GridloopError(
                f"{self._path}: cannot be written ({error.strerror}). Free some space."
            ) from None

    def _write_pv(self) -> None:
        changes, self._waiting_pv = self._waiting_pv, []
        with self._path.with_name(PV_RECORD).open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if not file.tell():
                writer.writerow(PV_COLUMNS)
            writer.writerows(
                (self._since_zero(at), watts, as_cell(bus)) for at, bus, watts in changes
            )
