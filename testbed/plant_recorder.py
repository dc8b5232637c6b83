"""Writes `plant.csv` as the run goes, and keeps the same rows for the caller."""

import csv
from array import array
from pathlib import Path

import numpy as np

from ..configs.errors import GridloopError
from ..configs.grid import Grid
from ..configs.run_folder import plant_columns
from ..reporting.record import Record
from ..runtime.recorder import encode_rows
from .backend import PlantReport

_BATCH = 25


class PlantRecorder:
    """Rows wait until the scenario's zero is known, since their times count from it."""

    def __init__(self, grid: Grid, path: Path) -> None:
        self._grid, self._path = grid, path
        self._values = array("d")
        self._waiting: list[list[float]] = []
        self._zero: float | None = None
        self._file = path.open("x", encoding="utf-8", newline="")
        csv.writer(self._file, lineterminator="\n").writerow(plant_columns(grid))

    def keep(self, report: PlantReport) -> None:
        """Add a report's rows. They are written in batches."""
        self._waiting += report.rows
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

    def close(self) -> None:
        """Write the remaining rows, and close the file."""
        if self._zero is None:
            self._zero = self._waiting[-1][0] if self._waiting else 0.0
        with self._file:
            self._flush()

    def _flush(self) -> None:
        if self._zero is None or not self._waiting:
            return
        rows, self._waiting = self._waiting, []
        for row in rows:
            row[0] = round(row[0] - self._zero, 9) + 0.0
            self._values.fromlist(row)
        try:
            self._file.write(encode_rows(rows).decode())
            self._file.flush()
        except OSError as error:
            raise GridloopError(
                f"{self._path}: cannot be written ({error.strerror}). Free some space."
            ) from None
