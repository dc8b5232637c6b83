"""`merged.csv`: a bench recording's generators side by side, on one clock."""

import csv
import io
import math

import numpy as np

from ..configs.experiments.run_folder import MERGED_RECORD, plant_columns
from ..configs.parsing.files import write_atomically
from .run_reader import Run

_BATCH_ROWS = 4096


def write_merged_csv(run: Run) -> None:
    """With the generators' columns of `plant.csv`. A cell is empty where a node sent nothing."""
    signals, count = run.signals, 3 * len(run.nodes)
    values = np.stack([signals.voltage, signals.current, signals.command], axis=2)
    table = np.column_stack([signals.time.round(6), values.reshape(len(signals.time), count)])
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(plant_columns(run.grid)[: 1 + count])
    for start in range(0, len(table), _BATCH_ROWS):
        rows = table[start : start + _BATCH_ROWS].tolist()
        writer.writerows(["" if math.isnan(cell) else cell for cell in row] for row in rows)
    write_atomically(run.folder / MERGED_RECORD, text.getvalue())
