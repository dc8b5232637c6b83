"""Finds plain numbers in a grid file that were probably meant in another unit, such as µF."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from .grid_tables import Grid

_MICRO_FROM = 20  # 2.2 stands for 2.2 mF, and 220 for 220 µF
_OVERLOAD = 5  # times all ratings together, past which a load is no longer believed
_SMALLEST_POWER = 0.002  # of all ratings together


class _Usual(NamedTuple):
    """The range of a value in `unit`, and the units that people mean when it is outside."""

    unit: str
    meant: tuple[str, ...]
    low: float = 0.0
    high: float = float("inf")


_CAPACITANCE = _Usual("F", ("mF", "µF"), high=0.5)
_INDUCTANCE = _Usual("H", ("mH", "µH"), high=0.2)


def unit_slips(grid: Grid, tree: dict[str, Any]) -> Iterator[str]:
    """A sentence for each. `tree` is the file as written: a value with a unit is believed."""
    for place, table, ranges in _tables(grid, tree):
        for keys, usual in ranges.items():
            value: Any = table
            for key in keys.split("."):
                value = value.get(key) if isinstance(value, dict) else None
            if isinstance(value, int | float) and value and not usual.low <= value < usual.high:
                yield f"{place}{keys} = {value:g} {_doubt(value, usual)}"


def _doubt(value: float, usual: _Usual) -> str:
    meant = usual.meant[0] if value < _MICRO_FROM else usual.meant[-1]
    return (
        f"means {value:g} {usual.unit}, but {meant} was probably meant. Write "
        f'"{value:g} {meant}", or "{value:g} {usual.unit}" if it is right.'
    )


def _tables(grid: Grid, tree: dict[str, Any]) -> Iterator[tuple[str, Any, dict[str, _Usual]]]:
    """Each table's place in words, the table as written, and the usual ranges of its keys."""
    volts = grid.rating.voltage
    ratings = [each.rated_current for each in grid.generators]
    loads = _loads(grid, sum(ratings))
    common = {
        "grid.voltage": _Usual("V", ("mV",) if volts > 2 else ("kV",), low=2, high=3000),
        "control.period": _milliseconds(5),
        "control.max_age": _milliseconds(max(20, 100 * grid.control.period)),
        "control.soft_start": _milliseconds(200),
    }
    yield "", tree, common | _limits(max(ratings))
    for number, (each, table) in enumerate(zip(grid.generators, tree["dg"], strict=True), 1):
        own = loads | _limits(each.rated_current) | _generator(volts, each.rated_current)
        yield f"dg #{number} ({each.name!r}), ", table, own
    for number, (bus, table) in enumerate(zip(grid.buses, tree.get("bus", ()), strict=True), 1):
        yield f"bus #{number} ({bus.name!r}), ", table, loads | {"capacitance": _CAPACITANCE}
    line = {"resistance": _series_resistance(volts, min(ratings)), "inductance": _INDUCTANCE}
    for number, table in enumerate(tree.get("line", ()), 1):
        yield f"line #{number}, ", table, line


def _generator(volts: float, amperes: float) -> dict[str, _Usual]:
    times = ("refresh", "response_time", "timeout")
    return {
        "rated_current": _Usual("A", ("mA",), high=2000),
        "filter.resistance": _series_resistance(volts, amperes),
        "filter.inductance": _INDUCTANCE,
        "filter.capacitance": _CAPACITANCE,
        "supply.resistance": _series_resistance(volts, amperes),
        "supply.time_constant": _milliseconds(2),
        "supply.capacitance": _CAPACITANCE,
        "supply.current_limit": _Usual("A", ("mA",), high=100 * amperes),
        "battery.capacity": _Usual("Ah", ("mAh",), high=200 * amperes),
    } | {f"{role}.{key}": _milliseconds(10) for role in ("device", "meter") for key in times}


def _loads(grid: Grid, amperes: float) -> dict[str, _Usual]:
    """A tiny power is believed if the file has large ones too."""
    volts, places = grid.rating.voltage, (*grid.generators, *grid.buses)
    largest = max(max(each.load.power, each.pv.power) for each in places)
    small = _SMALLEST_POWER * volts * amperes
    power = _Usual("W", ("kW",), low=small if largest < small else 0.0)
    return {
        "load.resistance": _Usual("Ω", ("kΩ",), low=volts / (_OVERLOAD * amperes)),
        "load.current": _Usual("A", ("mA",), high=_OVERLOAD * amperes),
        "load.power": power,
        "pv.power": power,
    }


def _limits(amperes: float) -> dict[str, _Usual]:
    return {
        "limits.over_current": _Usual("A", ("mA",), high=100 * amperes),
        "limits.trip_delay": _milliseconds(10),
        "limits.overload_time": _milliseconds(100),
        "limits.device_timeout": _milliseconds(100),
    }


def _series_resistance(volts: float, amperes: float) -> _Usual:
    """From 1 Ω on, if at the rated current it would drop half of the voltage."""
    return _Usual("Ω", ("mΩ",), high=max(volts / amperes / 2, 1))


def _milliseconds(high: float) -> _Usual:
    return _Usual("s", ("ms",), high=high)
