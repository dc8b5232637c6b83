"""Whether a converter's firmware samples its local loop fast enough, and which rate would do."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from msgspec import structs

from ....configs.errors import GridloopError
from ....configs.microgrid.grid_tables import Firmware
from ..model.sampled_plant import SampledPlant, instability_remedy
from .worst_case import worst_radius

LEAST_DECAY = 0.5
"""The part of its designed rate of decay that the slowest mode must keep when it is sampled."""
HIGHEST_RATE = 1e6
_RATES = [
    step * 10.0**power for power in range(7) for step in (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.4, 8)
]


def with_firmware(plant: SampledPlant, firmware: Firmware | None) -> SampledPlant:
    """The same plant, with its local loops sampled so; with None, continuous."""
    grid = structs.replace(plant.grid, firmware=firmware)
    return SampledPlant(replace(plant.model, grid=grid), plant.gain)


def kept_decay(plant: SampledPlant) -> float:
    """The slowest mode's rate of decay under the sampled local loops, over that under continuous.

    It is the least over the tolerance's samples, and negative if the sampled loops are unstable.
    """
    firmware, kept = plant.grid.firmware, 1.0
    if firmware is None or not plant.converter_gain.any():
        return kept
    for model in (sample.model for sample in plant.samples):
        gain = plant.converter_gain @ model.readings
        designed = np.linalg.eigvals(model.dynamics.closed(gain).a).real.max()
        one_sample = model.held(firmware.sample_period, plant.converter_gain)
        sampled = math.log(np.abs(np.linalg.eigvals(one_sample.a)).max()) / firmware.sample_period
        if designed < 0:  # otherwise no rate is to blame, and the check of stability says so
            kept = min(kept, sampled / designed)
    return kept


def lowest_rate(firmware: Firmware, works: Callable[[Firmware], bool]) -> Firmware | None:
    """The slowest round rate above this one that works, with as many samples of delay.

    None if not even the highest does. Rates are about a quarter apart, and are bisected.
    """
    rates = [rate for rate in _RATES if 1.001 / firmware.sample_period < rate <= HIGHEST_RATE]
    found = None
    while rates:
        middle = len(rates) // 2
        if works(trial := firmware.at_rate(rates[middle])):
            found, rates = trial, rates[:middle]
        else:
            rates = rates[middle + 1 :]
    return found


def too_slow(firmware: Firmware, reason: str, working: Firmware | None) -> str:
    """Why this rate is refused, and the lowest that works."""
    remedy = f"No rate up to {HIGHEST_RATE:,.0f} Hz works"
    if working:
        remedy = f"The lowest rate that works is {working}"
    return f"{firmware} is too slow: {reason}. {remedy}"


def decay_problem(plant: SampledPlant) -> str | None:
    """What is wrong with the sampled local loops by themselves, if anything."""
    if (kept := kept_decay(plant)) >= LEAST_DECAY:
        return None
    if kept <= 0:
        return "the local loops are unstable as sampled"
    return f"as sampled, the local loops decay at {kept:.0%} of their rate, not {LEAST_DECAY:.0%}"


def firmware_problem(plant: SampledPlant) -> str | None:
    """The same for the grid's own [firmware], with the lowest rate that works."""
    if plant.grid.firmware is None or (reason := decay_problem(plant)) is None:
        return None
    firmware = plant.grid.firmware
    working = lowest_rate(firmware, lambda each: not decay_problem(with_firmware(plant, each)))
    return too_slow(firmware, reason, working)


def require_stable_as_sampled(plant: SampledPlant) -> None:
    """Refuse firmware that is too slow for the gain, and then any other cause of instability."""
    if problem := firmware_problem(plant):
        raise GridloopError(f"[firmware]: {problem}. Shorten its sample_period or its delay.")
    if (radius := worst_radius(plant)) >= 1:
        raise GridloopError(
            f"the grid is unstable under the best gain found (spectral radius {radius:.4g}). "
            + instability_remedy(plant.grid)
        )
