"""Verifies a finished design for a firmware's sample rate, before it is exported."""

import numpy as np
from msgspec.structs import replace

from ...configs.designs.design_file import Design
from ...configs.errors import GridloopError
from ...configs.microgrid.grid_tables import Firmware
from .checks.sampled_firmware import decay_problem, lowest_rate, too_slow
from .checks.verification import covers_max_age, loop_radius, measure, weight_checks
from .model.closed_loop import law_of
from .pipeline import MAX_WHOLE_GRID
from .threads import one_thread

USUAL_FIRMWARE = Firmware(50e-6)
"""20 kHz, with a sample of delay."""


def verified_firmware(design: Design, asked: Firmware | None) -> Firmware:
    """`asked`, or else the grid's own; an error if it is too slow.

    With neither, it is the usual one, or the slowest that works if that doesn't.
    """
    stated = asked or design.grid.firmware
    firmware = stated or USUAL_FIRMWARE
    with one_thread():
        if (reason := _problem(design, firmware)) is None:
            return firmware
        working = lowest_rate(firmware, lambda each: _problem(design, each) is None)
    if working and not stated:
        return working
    raise GridloopError(
        f"{too_slow(firmware, reason, working)}. A design that is made with [firmware] in its grid "
        "file is tuned for that rate, and may allow a lower one."
    )


def _problem(design: Design, firmware: Firmware) -> str | None:
    """The first check that the whole loop fails with the local loops sampled so."""
    grid = design.grid
    if firmware.sample_period > grid.control.period:
        return "a sample takes longer than the nodes' period"
    if grid.control.local_loop == "node" or not any(any(design.local_gain(n)) for n in grid.names):
        return None
    if len(grid.generators) > MAX_WHOLE_GRID:
        raise GridloopError(
            f"sampled local loops are verified on the whole grid, so for at most {MAX_WHOLE_GRID} "
            'generators. Design a larger grid with local_loop = "node".'
        )
    design = replace(design, grid=replace(grid, firmware=firmware))
    law = law_of(design)
    with np.errstate(all="ignore"):
        if reason := decay_problem(law.plant):
            return reason
    if not loop_radius(law) < 1:
        return "the sharing loop is unstable around the sampled local loops"
    if design.age_witness and not covers_max_age(grid, measure(design).figures):
        return "the sharing loop is no longer certified for messages up to max_age"
    if not all(check.passed for check in weight_checks(design)):
        return "the design's range of weights no longer holds"
    return None
