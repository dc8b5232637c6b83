"""How large a step may be, and whether the readings during it stay within the limits."""

from collections.abc import Mapping

from ...configs.hardware.signals import Reading
from ...configs.microgrid.grid import Generator, Grid

_HEADROOM = 0.8  # the part of the room below a limit that a step is planned to use


def largest_step(
    grid: Grid,
    name: str,
    set_point: float,
    direction: int,
    rest: Mapping[str, Reading],
    amps_per_volt: Mapping[str, float],
) -> tuple[float, str]:
    """The most volts by which `set_point` may move up (+1) or down (−1), and what limits that.

    `rest` holds the readings before the step. A generator without one is taken to be at half load.
    """
    limits, voltage = grid.limits_of(grid.generator(name)), rest[name].voltage
    bounds = [(limits.slew * grid.control.period, "the slew limit allows no more in one period")]
    if direction > 0:
        bounds.append((limits.command_max - set_point, "the set-point must keep to command_max"))
        bounds.append((_HEADROOM * (limits.over_voltage - voltage), "over_voltage is near"))
    else:
        bounds.append((set_point - limits.command_min, "the set-point must keep to command_min"))
        bounds.append((_HEADROOM * (voltage - limits.under_voltage), "under_voltage is near"))
    for other, slope in amps_per_volt.items():
        generator = grid.generator(other)
        current = rest[other].current if other in rest else generator.rated_current / 2
        ceiling = _current_ceiling(grid, generator, current)
        if slope * direction > 0:
            room, reason = ceiling - current, f"{other} must give less than {ceiling:.3g} A"
        elif (converter := grid.converter_of(generator)).can_sink and converter.circuit:
            room, reason = ceiling + current, f"{other} must sink less than {ceiling:.3g} A"
        else:
            # A supply that stops sourcing no longer holds its bus, and shows nothing of itself.
            room, reason = current, f"{other} must go on giving current"
        rises = slope * direction > 0
        if end := _end_of_charge(generator, rest.get(other), discharging=rises):
            # Such a pack may go on as it is, but may not be driven further that way.
            room, reason = min((room, reason), (-current if rises else current, end))
        if abs(slope) > 1e-3 * abs(amps_per_volt[name]):
            bounds.append((_HEADROOM * room / abs(slope), reason))
    volts, reason = min(bounds)
    return max(volts, 0.0), reason


def excess(grid: Grid, generator: Generator, rest: Reading, reading: Reading) -> str | None:
    """What is wrong with a reading during a step. A limit passed at `rest` doesn't count."""
    name, limits = generator.name, grid.limits_of(generator)
    if rest.enabled is not False and reading.enabled is False:
        return f"the output of {name} went off"
    if reading.limited and not rest.limited:
        return f"{name} reached its current limit"
    ceiling = _current_ceiling(grid, generator, rest.current)
    if abs(reading.current) > max(ceiling, abs(rest.current) + 0.02 * ceiling):
        return f"{name} gave {reading.current:.3g} A, past {ceiling:.3g} A"
    low, high = limits.under_voltage, limits.over_voltage
    if low <= rest.voltage <= high and not low <= reading.voltage <= high:
        return f"{name} reached {reading.voltage:.4g} V, past its voltage limits"
    return None


def _end_of_charge(generator: Generator, reading: Reading | None, discharging: bool) -> str | None:
    """The reason why a battery may give, or else take, no more charge; None if it may."""
    if not (battery := generator.battery):
        return None
    charge = reading.charge if reading and reading.charge is not None else battery.charge
    if charge is None:
        return None
    if discharging and charge <= battery.min_charge:
        return f"the battery of {generator.name} is at its min_charge"
    if not discharging and charge >= battery.max_charge:
        return f"the battery of {generator.name} is at its max_charge"
    return None


def _current_ceiling(grid: Grid, generator: Generator, current: float) -> float:
    """The most amperes, either way, that a step may ask of a generator now giving `current`."""
    rated, limit = generator.rated_current, grid.converter_of(generator).current_limit
    own = 0.98 * limit if limit else max(rated, abs(current) + rated / 10)
    return min(own, grid.limits_of(generator).over_current)
