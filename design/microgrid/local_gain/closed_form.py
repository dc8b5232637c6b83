"""The closed-form rule for a generator's own gain, which needs only its own data."""

import numpy as np

from ...norm import Array
from ..model.grid_model import GridModel

# A more negative k_V would spend the command's range on the trim, which it multiplies by 1 − k_V.
VOLTAGE_GAIN = -0.5
_MAX_DROOP = 0.15
"""Of the rated voltage, at the rated current."""
_DAMPING_RATIO = 0.7


def damping_gain(model: GridModel, voltage_gain: Array) -> Array:
    """Each generator's k_I in ohms: it damps the filter as far as the droop limit allows."""
    circuit, stiffness = model.circuit, 1 - voltage_gain
    allowed = stiffness * _MAX_DROOP * model.grid.rating.voltage / circuit.rated_current
    capacitance = circuit.capacitance_per_generator
    damping = 2 * _DAMPING_RATIO * np.sqrt(stiffness * circuit.inductance / capacitance)
    return np.minimum(circuit.resistance - np.minimum(allowed, damping), 0)
