"""From rates of change to exact steps in time, with the inputs held."""

import numpy as np
from scipy.linalg import expm

from ....configs.microgrid.grid_tables import Firmware
from ...norm import Array
from .matrices import Dynamics


def integrated(rates: Dynamics, seconds: float) -> Dynamics:
    """The change over this time."""
    return _top_rows(expm(_square(rates, 0.0) * seconds), rates)


def repeated(step: Dynamics, count: int) -> Dynamics:
    """The change over this many steps."""
    return _top_rows(np.linalg.matrix_power(_square(step, 1.0), count), step)


def sampled_feedback(rates: Dynamics, drive: Array, gain: Array, firmware: Firmware) -> Dynamics:
    """One sample of a loop that adds gain·x to the converters' voltages, late and held.

    `drive` is what those voltages do to the rates of the first states. The results that still act
    or wait become states after the others, the newest first.
    """
    size, count, period = len(rates.a), len(gain), firmware.sample_period
    whole, part = divmod(firmware.delay_in_samples, 1)
    kept = int(whole) + 1
    driven = rates._replace(b=np.pad(drive, ((0, size - len(drive)), (0, 0))))
    late = integrated(driven, (1 - part) * period).b
    early = integrated(driven, period).b - late
    step = integrated(rates, period)
    # Row block k gives the result of k samples ago from the states; block 0 is this sample's.
    results = np.zeros(((kept + 1) * count, size + kept * count))
    results[:count, : gain.shape[1]] = gain
    results[count:, size:] = np.eye(kept * count)
    a = (
        np.pad(step.a, ((0, 0), (0, kept * count)))
        + np.hstack([late, early]) @ results[-2 * count :]
    )
    below = ((0, kept * count), (0, 0))
    return Dynamics(
        np.vstack([a, results[:-count]]), np.pad(step.b, below), np.pad(step.load, below)
    )


def _square(dynamics: Dynamics, held: float) -> Array:
    """With the inputs as states that stay as they are: a rate of 0, or a step of 1."""
    top = np.hstack(dynamics)
    return np.vstack([top, held * np.eye(top.shape[1])[len(top) :]])


def _top_rows(square: Array, like: Dynamics) -> Dynamics:
    size, count = like.b.shape
    return Dynamics(*np.hsplit(square[:size], [size, size + count]))
