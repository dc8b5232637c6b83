"""Explains an unlikely reading by finding the change to the profile that makes it a likely one."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import get_args

from msgspec.structs import replace

from ...configs.hardware.profile import Profile
from ...configs.hardware.registers import ADDRESSES, DataType, Order
from ...configs.microgrid.devices import quantities
from ...configs.microgrid.grid import Grid
from ...drivers.modbus.codec import Cell
from ...drivers.modbus.unit import Unit

Fetch = Callable[[Cell], Awaitable[bytes | None]]
"""Loads a cell from the device; None if the device refuses."""

SCALE_FACTORS = (0.1, 10, 0.01, 100, 0.001, 1000)  # by which a scale is often wrong
NEAR = 0.25  # a reading within this part of the expected value is a likely one
_IDLE = 0.02  # of the rated voltage: what an output that is off may read
_TINY = 1e-9


async def diagnose(
    grid: Grid, name: str, unit: Unit, refusals: Mapping[str, str], fetch: Fetch
) -> list[str]:
    """What looks wrong with one device. Its cells are loaded, except those with a refusal."""
    problems = []
    for cell in unit.cells.values():
        unread = None
        if cell.name in refusals:
            unread = f"the device refuses to read {cell.name}: {refusals[cell.name]}"
        if not unread and (mismatch := cell.mismatch()):
            problem = f"{mismatch}."
        elif cell.name == "voltage" or (cell.name == "command" and "voltage" not in unit.cells):
            problem = await _check_voltage(grid, unit, cell, unread, fetch)
        elif unread:
            # Coils and set-points are often write-only, but a node reads its command back.
            only_written = cell.name in unit.profile.written and cell.name != "command"
            problem = None if only_written else f"{unread}."
        elif cell.name == "current":
            problem = _check_current(grid, name, cell)
        elif cell.name == "charge" and unit.profile.gives_charge and grid.generator(name).battery:
            problem = _check_charge(cell)
        else:
            problem = None
        problems += filter(None, [problem])
    return problems or _check_ranges(grid, name, unit)


def check_values(grid: Grid, name: str, values: Mapping[str, float], *, is_load: bool) -> list[str]:
    """What looks wrong with the "voltage" and "current" of a device that has no registers."""
    if "voltage" not in values or "current" not in values:
        return []
    rated, volts, amps, problems = grid.rating.voltage, values["voltage"], values["current"], []
    # An output that is off may show whatever the others put on its bus.
    may_be_low = is_load or values.get("enabled") == 0 or abs(volts) < _IDLE * rated
    if not (abs(volts / rated - 1) < NEAR or (may_be_low and -_IDLE * rated < volts < rated)):
        remedy = "Check its set-point, its channel and the grid's voltage"
        for factor in SCALE_FACTORS:
            if abs(volts * factor / rated - 1) < NEAR:
                remedy += f", or whether it needs a further scale = {factor:g}"
        problems.append(f"voltage reads {volts:.5g} V on a {rated:g} V grid. {remedy}.")
    if not (is_load or abs(amps) <= _most_current(grid, name)):
        problems.append(
            f"current reads {amps:.5g} A, and the generator is rated "
            f"{grid.generator(name).rated_current:g} A. Check its channel and its scale."
        )
    return problems


async def _check_voltage(
    grid: Grid, unit: Unit, cell: Cell, unread: str | None, fetch: Fetch
) -> str | None:
    rated, value = grid.rating.voltage, cell.value()

    def is_near(volts: float) -> bool:
        return abs(volts / rated - 1) < NEAR

    # Swapped words often make a float absurdly small, which no idle output reads.
    is_idle = not unread and (value == 0 or _TINY < abs(value) < _IDLE * rated)
    if (not unread and is_near(value)) or (is_idle and unit.is_on() is False):
        return None
    guesses, command = [], unit.cells.get("command")
    for change, variant in _variants(unit.profile, cell):
        if command and command is not cell and _place(variant) == _place(command):
            continue
        if await fetch(variant) is not None and is_near(variant.value()):
            guesses.append(f"{change} ({variant.value():.5g} V)")
    if not unread:
        guesses += [
            f"scale = {cell.register.scale * factor:g} ({value * factor:.5g} V)"
            for factor in SCALE_FACTORS
            if is_near(value * factor)
        ]
    found = unread or f"{cell.name} reads {value:.5g} V on a {rated:g} V grid"
    if guesses:
        return f"{found}. Likely the profile needs {', or '.join(guesses[:3])}."
    if is_idle:
        return None
    if unread:
        return f"{found}."
    return f"{found}. Check its table, address, type and scale against the device's manual."


def _place(cell: Cell) -> tuple[str, int]:
    return cell.table, cell.address


def _variants(profile: Profile, cell: Cell) -> Iterator[tuple[str, Cell]]:
    """The usual mistakes, commonest first, each with the cell that undoes it."""
    register, offset = cell.register, cell.address - profile.span(cell.register)[1].start
    changes: list[tuple[str, dict[str, str], int]] = []
    for key in ("word_order", "byte_order")[cell.width == 1 :]:
        present = getattr(register, key) or getattr(profile, key)
        other = next(order for order in get_args(Order) if order != present)
        changes.append((f'{key} = "{other}"', {key: other}, 0))
    changes += [(f"address = {register.address + shift}", {}, shift) for shift in (-1, 1)]
    if profile.notation != "modicon":
        table = "input" if cell.table == "holding" else "holding"
        changes.append((f'table = "{table}"', {"table": table}, 0))
        digit, number = divmod(register.address, 10_000)
        if digit in (3, 4):
            meant = {"table": "input" if digit == 3 else "holding"}
            changes.append(('notation = "modicon"', meant, number - 1 + offset - cell.address))
    changes += [
        (f'type = "{kind}"', {"type": kind}, 0)
        for kind in get_args(DataType)
        if kind != (register.type or profile.type) and not kind.startswith("u")
    ]
    for change, keys, shift in changes:
        variant = Cell(profile, replace(register, **keys), offset + shift)
        variant.sources = cell.sources
        if variant.address >= 0 and variant.end <= ADDRESSES:
            yield change, variant


def _most_current(grid: Grid, name: str) -> float:
    """The amperes beyond which a reading of that generator is more likely wrong than true."""
    generator = grid.generator(name)
    limit = grid.converter_of(generator).current_limit
    return 1.05 * limit if limit else grid.limits_of(generator).over_current


def _check_current(grid: Grid, name: str, cell: Cell) -> str | None:
    generator, value, limit = grid.generator(name), cell.value(), _most_current(grid, name)
    if abs(value) <= limit:
        return None
    found = f"current reads {value:.5g} A, and the generator is rated {generator.rated_current:g} A"
    for factor in (0.1, 0.01, 0.001):
        if abs(value * factor) <= limit:
            return (
                f"{found}. Likely the profile needs scale = {cell.register.scale * factor:g} "
                f"({value * factor:.5g} A), as for a sibling model."
            )
    return f"{found}. Check its address, type and word order."


def _check_charge(cell: Cell) -> str | None:
    value = cell.value()
    if 0 <= value <= 1 + 1e-9:
        return None
    found = f"charge reads {value:.5g}, and must be a fraction from 0 to 1"
    for factor in (0.01, 0.001, 0.0001):
        if 0 < value * factor <= 1 + 1e-9:
            scale = cell.register.scale * factor
            return f"{found}. Likely the profile needs scale = {scale:g} ({value * factor:.0%})."
    return f"{found}. Check its address, type and word order."


def _check_ranges(grid: Grid, name: str, unit: Unit) -> list[str]:
    """Whether what a node would write fits the registers."""
    if "command" not in unit.cells:
        return []
    limits, known = grid.limits_of(grid.generator(name)), quantities(grid, name)
    values = [("command", limits.command_min), ("command", limits.command_max)]
    values += [
        (write.register, known[write.value] if isinstance(write.value, str) else write.value)
        for write in unit.profile.writes
        if write.value not in ("counter", "toggle")
    ]
    try:
        for register, value in values:
            unit.cells[register].encode(value)
    except ValueError as error:
        return [
            f"{error}. Check its scale, and the generator's limits in the grid file, such as "
            "command_min, command_max and current_limit."
        ]
    return []
