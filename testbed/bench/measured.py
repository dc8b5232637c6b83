"""A bench's `Record`, from what its nodes measured."""

import dataclasses
from pathlib import Path

import numpy as np

from ...reporting.record import Record
from ...reporting.run_reader import load_run


def measured_record(folder: Path, until: float) -> Record:
    """The run so far, up to the time `until`.

    Rows in which a live generator's reading is missing are left out, where the gap is one that a
    node rides through. A longer gap stays, as NaN, and fails any expectation that needs it.
    """
    record = load_run(folder).signals
    record, grid = record.select(record.time <= until), record.grid
    unread = np.isnan(record.voltage + record.current) & np.logical_not(record.off)
    known, time = ~unread.any(axis=1), record.time
    before = np.maximum.accumulate(np.where(known, time, 0.0))
    after = np.minimum.accumulate(np.where(known, time, until)[::-1])[::-1]
    patience = min(grid.limits_of(generator).device_timeout for generator in grid.generators)
    record = record.select(known | (after - before > patience) & (time >= 0))
    # A bus has no meter but those of its generators. One that is off may be cut off from it.
    bus_voltage = {}
    for bus in grid.buses:
        if any(members := [generator.bus == bus.name for generator in grid.generators]):
            live, volts = record.live[:, members], record.voltage[:, members]
            counted = live | ~live.any(axis=1, keepdims=True)
            bus_voltage[bus.name] = np.mean(volts, axis=1, where=counted)
    return dataclasses.replace(record, bus_voltage=bus_voltage, charge={})
