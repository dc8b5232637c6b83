"""What an operator or an energy manager may set while a grid runs, and within which bounds."""

from collections.abc import Mapping

import msgspec

from ..errors import InputError
from ..microgrid.grid import Grid, Rating
from .design_file import Design

_NARROWEST_BAND = 0.05
_BEYOND_THE_BAND = 0.03
_BEYOND_IN_AN_OUTAGE = 0.045


class SetPoints(msgspec.Struct, frozen=True, omit_defaults=True):
    """One node's set-points. None leaves a value as the design, or the last order, has it."""

    voltage: float | None = None
    """The mean voltage of the live generators."""
    weight: float | None = None
    """The generator's share is its current divided by this and by its rated current."""

    def updated(self, change: "SetPoints") -> "SetPoints":
        """These, with the values that `change` gives."""
        return SetPoints(
            self.voltage if change.voltage is None else change.voltage,
            self.weight if change.weight is None else change.weight,
        )

    def __str__(self) -> str:
        voltage = [] if self.voltage is None else [f"mean voltage {self.voltage:g} V"]
        return ", ".join(voltage + ([] if self.weight is None else [f"weight {self.weight:g}"]))


def changes_by_node(
    grid: Grid, voltage: float | None, weights: Mapping[str, float]
) -> dict[str, SetPoints]:
    """A voltage is for every node, and a weight for the node that it names."""
    names = [grid.generator(name).name for name in weights]
    return {
        name: SetPoints(voltage, weights.get(name))
        for name in (names if voltage is None else grid.names)
    }


def voltage_limit(rating: Rating, outage: bool) -> float:
    """How many volts from the rated voltage a generator's bus may rest; more while one is out."""
    beyond = _BEYOND_IN_AN_OUTAGE if outage else _BEYOND_THE_BAND
    return (max(rating.voltage_band, _NARROWEST_BAND) + beyond) * rating.voltage


def check_set_points(design: Design, name: str, points: SetPoints) -> None:
    """Refuse values that the design doesn't allow for this generator."""
    if points.voltage is not None:
        _check_voltage(design, name, points.voltage)
    if points.weight is None or points.weight == 1:
        return
    if (weights := design.weight_range) is None:
        raise InputError(
            "the design is verified for weights of 1 alone. Run `gridloop design` again, and "
            "apply a design whose summary has a row 'weights'"
        )
    if not weights.lowest <= points.weight <= weights.highest:
        raise InputError(
            f"the weight {points.weight:g} is outside the range that the design is verified for. "
            f"Give {weights.lowest:g} to {weights.highest:g}"
        )


def _check_voltage(design: Design, name: str, voltage: float) -> None:
    grid = design.grid
    if not (design.links and design.sharing.voltage_gain):
        raise InputError("the design does not restore the voltage. Use the default design")
    rated, limits = grid.rating.voltage, grid.limits_of(grid.generator(name))
    band = max(grid.rating.voltage_band, _NARROWEST_BAND) * rated
    lowest = max(rated - band, limits.under_voltage, min(limits.command_min, rated))
    highest = min(rated + band, limits.over_voltage, max(limits.command_max, rated))
    rounding = 1e-9 * rated
    if not lowest - rounding <= voltage <= highest + rounding:
        raise InputError(
            f"the mean voltage {voltage:g} V is outside the voltage band or the limits of "
            f"{name}. Give {lowest:.6g} to {highest:.6g} V"
        )
