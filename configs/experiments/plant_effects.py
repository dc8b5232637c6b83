"""What a scenario does to the simulated plant: its `[plant]` table and its electrical events."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Annotated, TypeVar

from msgspec import Meta, field
from msgspec.structs import replace

from ..errors import InputError
from ..hardware.profile import Delay
from ..hardware.wiring import DeviceTiming
from ..microgrid.devices import device_timing
from ..microgrid.grid import Grid
from ..parsing.schema import Fraction, NonNegative, Positive, Table, convert, suggest
from ..parsing.units import AMPERES, FRACTION, HENRIES, SECONDS, VOLTS, WATTS
from ..recordings.records import read_columns

MAX_PROFILE_ROWS = 100_000
MAX_OVERLOAD = 1000
"""How many times a generator's rated value a load, a jump or a disturbance may be."""

Interval = Annotated[float, Meta(ge=1e-6), SECONDS]
Factor = Annotated[float, Meta(ge=1e-3, le=1e3)]
Spread = Annotated[float, Meta(ge=0, lt=1), FRACTION]
RowTimes = Annotated[tuple[NonNegative, ...], Meta(min_length=1, max_length=MAX_PROFILE_ROWS)]


class Sensor(Table, frozen=True):
    """Noise is a standard deviation; a step is the resolution that readings are rounded to."""

    voltage_noise: Annotated[NonNegative, VOLTS] = 0.0
    current_noise: Annotated[NonNegative, AMPERES] = 0.0
    voltage_offset: Annotated[float, VOLTS] = 0.0
    current_offset: Annotated[float, AMPERES] = 0.0
    voltage_step: Annotated[NonNegative, VOLTS] = 0.0
    current_step: Annotated[NonNegative, AMPERES] = 0.0
    refresh: Delay | None = None
    """Seconds between fresh readings; what the wiring declares unless given."""


class Saturation(Table, frozen=True):
    """What the converter can deliver, whatever it is commanded."""

    voltage_min: Annotated[float, VOLTS] | None = None
    voltage_max: Annotated[Positive, VOLTS] | None = None
    current_min: Annotated[float, Meta(le=0), AMPERES] | None = None
    current_max: Annotated[Positive, AMPERES] | None = None

    def __post_init__(self) -> None:
        low, high = self.voltage_min, self.voltage_max
        if low is not None and high is not None and low >= high:
            raise ValueError("voltage_min is not below voltage_max. Both are in volts; widen them.")


class Disturbance(Table, frozen=True):
    """Bounds of the zero-mean disturbances on the bus current and the converter's voltage."""

    current: Annotated[NonNegative, AMPERES] = 0.0
    voltage: Annotated[NonNegative, VOLTS] = 0.0


class Mismatch(Table, frozen=True):
    """A generator's true values as multiples of the grid file's."""

    resistance: Factor = 1.0
    inductance: Factor = 1.0
    capacitance: Factor = 1.0
    load: Factor = 1.0
    spread: Spread = 0.0
    """Each of the four is also off by a random fraction up to this."""
    add_power: Annotated[NonNegative, WATTS] = 0.0


class LineMismatch(Table, frozen=True):
    resistance: Factor = 1.0
    spread: Spread = 0.0
    add_inductance: Annotated[NonNegative, HENRIES] = 0.0


class LoadProfile(Table, frozen=True):
    """Load on top of the grid file's. A row holds until the next; the last holds for ever."""

    time: RowTimes
    current: tuple[float, ...] = ()
    power: tuple[NonNegative, ...] = ()

    def __post_init__(self) -> None:
        if {len(self.current), len(self.power)} - {0} != {len(self.time)}:
            raise ValueError("a load profile needs a current or a power for each time. Add them.")
        _require_sorted(self.time)


class PvProfile(Table, frozen=True):
    """The total PV power of a bus over time. Each row acts as a `pv` event."""

    time: RowTimes
    power: tuple[NonNegative, ...]

    def __post_init__(self) -> None:
        if len(self.power) != len(self.time):
            raise ValueError("a PV profile needs a power for each time. Add them.")
        _require_sorted(self.time)


class GeneratorEffects(Table, frozen=True):
    """One generator's own tables, each in place of the common one."""

    name: str
    sensor: Sensor | None = None
    saturation: Saturation | None = None
    disturbance: Disturbance | None = None
    mismatch: Mismatch | None = None
    load_profile: str | LoadProfile | None = None
    """The name of a CSV file until `read_load_profiles` has read it."""
    response_time: Delay | None = None
    pv_profile: str | PvProfile | None = None
    charge: Fraction | None = None
    """The battery's true charge at the start, where it differs from the grid file's."""


class BusEffects(Table, frozen=True):
    """The mismatch and the profiles of one [[bus]]."""

    name: str
    mismatch: Mismatch | None = None
    load_profile: str | LoadProfile | None = None
    pv_profile: str | PvProfile | None = None


class PlantEffects(Table, frozen=True):
    sensor: Sensor = Sensor()
    saturation: Saturation = Saturation()
    disturbance: Disturbance = Disturbance()
    mismatch: Mismatch = Mismatch()
    line_mismatch: LineMismatch = LineMismatch()
    generators: tuple[GeneratorEffects, ...] = field(name="dg", default=())
    response_latency: Annotated[float, Meta(ge=0, le=60), SECONDS] = 0.0
    disturbance_interval: Interval | None = None
    """How long each random disturbance holds; the grid's period unless given."""
    record_interval: Interval | None = None
    response_time: Delay | None = None
    """The set-point's lag, in seconds; what the wiring declares unless given."""
    buses: tuple[BusEffects, ...] = field(name="bus", default=())

    def of(self, name: str) -> "PlantEffects":
        """These effects with the named generator's own tables in place of the common ones."""
        own = next((entry for entry in self.generators if entry.name == name), None)
        if own is None:
            return self
        return replace(
            self,
            sensor=own.sensor or self.sensor,
            saturation=own.saturation or self.saturation,
            disturbance=own.disturbance or self.disturbance,
            mismatch=own.mismatch or self.mismatch,
            response_time=self.response_time if own.response_time is None else own.response_time,
        )

    def bus_mismatch(self, name: str) -> Mismatch:
        """The mismatch of a [[bus]]. The common `add_power` belongs to the generators alone."""
        own = next((entry.mismatch for entry in self.buses if entry.name == name), None)
        return own or replace(self.mismatch, add_power=0.0)

    def initial_charge(self, grid: Grid, name: str) -> float:
        """The true charge of the generator's battery at the start, as a fraction."""
        battery = grid.generator(name).battery
        given = [entry.charge for entry in self.generators if entry.name == name]
        given.append(battery.charge if battery else None)
        return next((charge for charge in given if charge is not None), 0.5)

    def timing(self, grid: Grid, name: str) -> DeviceTiming:
        """The generator's true refresh and response times, in seconds."""
        own, declared = self.of(name), device_timing(grid, name)
        return DeviceTiming(
            declared.refresh if own.sensor.refresh is None else own.sensor.refresh,
            declared.response_time if own.response_time is None else own.response_time,
        )


class Event(Table, frozen=True, tag_field="kind"):
    at: Annotated[NonNegative, SECONDS]


class LoadStep(Event, frozen=True, tag="load"):
    """A change of the load at a generator or at a bus."""

    dg: str | None = None
    add_current: Annotated[float, AMPERES] = 0.0
    add_power: Annotated[float, WATTS] = 0.0
    bus: str | None = None

    def __post_init__(self) -> None:
        if self.dg is None and self.bus is None:
            raise ValueError("the key 'dg' is missing. Add it, or 'bus' in its place.")
        if self.dg is not None and self.bus is not None:
            raise ValueError("a load event names 'dg' or 'bus'. Remove one of the two.")

    @property
    def place(self) -> str:
        """The name of the generator or the bus."""
        return self.dg or self.bus or ""

    def describe(self) -> str:
        return f"load at {self.place} {_amounts(A=self.add_current, W=self.add_power)}"


class PvStep(Event, frozen=True, tag="pv"):
    """A new total of the PV power at a bus. A generator's name stands for its bus."""

    bus: str
    power: Annotated[NonNegative, WATTS]

    def describe(self) -> str:
        return f"PV at {self.bus} becomes {self.power:g} W"


class OpenLine(Event, frozen=True, tag="open_line"):
    between: tuple[str, str]

    def describe(self) -> str:
        return f"line from {self.between[0]} to {self.between[1]} opens"


class CloseLine(Event, frozen=True, tag="close_line"):
    between: tuple[str, str]

    def describe(self) -> str:
        return f"line from {self.between[0]} to {self.between[1]} closes"


class Unplug(Event, frozen=True, tag="unplug"):
    """The converter leaves its bus. The bus and its load stay on the lines."""

    dg: str

    def describe(self) -> str:
        return f"{self.dg} is unplugged"


class Plug(Event, frozen=True, tag="plug"):
    dg: str

    def describe(self) -> str:
        return f"{self.dg} is plugged in"


class Disturb(Event, frozen=True, tag="disturb"):
    """A jump of the generator's state."""

    dg: str
    add_voltage: Annotated[float, VOLTS] = 0.0
    add_current: Annotated[float, AMPERES] = 0.0

    def describe(self) -> str:
        return f"state of {self.dg} jumps {_amounts(V=self.add_voltage, A=self.add_current)}"


PlantEvent = LoadStep | PvStep | OpenLine | CloseLine | Unplug | Plug | Disturb

_Own = TypeVar("_Own", GeneratorEffects, BusEffects)
_Profile = TypeVar("_Profile", LoadProfile, PvProfile)


def check_plant(grid: Grid, effects: PlantEffects, events: Iterable[object], source: str) -> None:
    """Refuse effects and events that don't fit the grid. Events of other kinds are passed over."""
    place = "plant"
    try:
        _check_effects(grid, effects)
        index, power = grid.bus_index(), [0.0] * len(grid.bus_names)
        for dg in grid.generators:
            power[index[dg.name]] += dg.load.power + effects.of(dg.name).mismatch.add_power
        for bus in grid.buses:
            power[index[bus.name]] += bus.load.power + effects.bus_mismatch(bus.name).add_power
        ours = [(n, event) for n, event in enumerate(events, 1) if isinstance(event, PlantEvent)]
        for number, event in sorted(ours, key=lambda entry: entry[1].at):
            place = f"event #{number}"
            check_event(grid, event)
            if isinstance(event, LoadStep):
                power[index[event.place]] += event.add_power
                if (total := power[index[event.place]]) < -1e-9:
                    raise InputError(
                        f"takes the constant-power load of {event.place!r} to {total:g} W. "
                        "Remove no more power than is there."
                    )
    except InputError as error:
        raise InputError(f"{source}: {place}: {error}") from None


def check_event(grid: Grid, event: PlantEvent) -> None:
    """Refuse an event that names something the grid lacks, or whose size is implausible."""
    if isinstance(event, OpenLine | CloseLine):
        if not any(lines_between(grid, event.between)):
            lines = [" to ".join(line.between) for line in grid.lines]
            wanted = " to ".join(event.between)
            raise InputError(f"there is no line from {wanted}. {suggest(wanted, lines)}")
    elif isinstance(event, LoadStep):
        if event.dg is not None:
            grid.generator(event.dg)
        _require_plausible(grid, event.place, current=event.add_current, power=event.add_power)
    elif isinstance(event, PvStep):
        _require_plausible(grid, event.bus, power=event.power)
    elif isinstance(event, Disturb):
        grid.generator(event.dg)
        _require_plausible(grid, event.dg, current=event.add_current, voltage=event.add_voltage)
    else:
        grid.generator(event.dg)


def lines_between(grid: Grid, ends: tuple[str, str]) -> list[bool]:
    """For each line, whether it joins these two buses. A generator's name stands for its bus."""
    index = grid.bus_index()
    wanted = {index.get(name) for name in ends}
    return [{index[name] for name in line.between} == wanted for line in grid.lines]


def read_load_profiles(effects: PlantEffects, folder: Path) -> PlantEffects:
    """The effects with the file of each load and PV profile, named relative to `folder`, read."""

    def read(own: _Own) -> _Own:
        load, pv = own.load_profile, own.pv_profile
        if isinstance(load, str):
            load = _read_profile(folder / load, LoadProfile, ("time",), ("current", "power"))
        if isinstance(pv, str):
            pv = _read_profile(folder / pv, PvProfile, ("time", "power"), ())
        return replace(own, load_profile=load, pv_profile=pv)

    generators = tuple(read(own) for own in effects.generators)
    return replace(effects, generators=generators, buses=tuple(read(own) for own in effects.buses))


def _require_sorted(times: tuple[float, ...]) -> None:
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise ValueError(f"time {later:g} s follows {earlier:g} s. Sort the rows by time.")


def _amounts(**by_unit: float) -> str:
    return ", ".join(f"{value:+g} {unit}" for unit, value in by_unit.items() if value) or "+0 A"


def _read_profile(
    path: Path, kind: type[_Profile], required: tuple[str, ...], optional: tuple[str, ...]
) -> _Profile:
    columns, _ = read_columns(path, required, optional)
    if len(columns["time"]) > MAX_PROFILE_ROWS:
        raise InputError(f"{path}: has over {MAX_PROFILE_ROWS:,} rows. Thin the profile out.")
    return convert({name: list(cells) for name, cells in columns.items()}, kind, str(path))


def _check_effects(grid: Grid, effects: PlantEffects) -> None:
    period = grid.control.period
    if (effects.record_interval or period) > period:
        raise InputError(f"record_interval is above the grid's period, {period:g} s. Shorten it.")
    for own in effects.generators:
        if grid.generator(own.name).battery is None and own.charge is not None:
            raise InputError(
                f"{own.name!r} has a 'charge' but no battery. Remove the key, or give the "
                "generator a 'battery' in the grid file."
            )
    declared = [bus.name for bus in grid.buses]
    for own in effects.buses:
        if own.name not in declared:
            other = declared and own.name not in grid.names
            remedy = suggest(own.name, declared) if other else "A generator takes [[plant.dg]]."
            raise InputError(f"the grid {grid.name!r} has no [[bus]] {own.name!r}. {remedy}")
        _require_plausible(grid, own.name, power=effects.bus_mismatch(own.name).add_power)
    for table, entries in ("dg", effects.generators), ("bus", effects.buses):
        names = [own.name for own in entries]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]!r} has two [[plant.{table}]] tables. Merge them.")
    _check_profiles(grid, effects)
    for name in grid.names:
        own = effects.of(name)
        bound, power = own.disturbance, own.mismatch.add_power
        _require_plausible(grid, name, current=bound.current, voltage=bound.voltage, power=power)
        if (own.saturation.voltage_min or 0.0) >= grid.rating.voltage:
            raise InputError(f"voltage_min of {name!r} is not below the rated voltage. Lower it.")


def _check_profiles(grid: Grid, effects: PlantEffects) -> None:
    index, with_pv = grid.bus_index(), dict[int, str]()
    for own in (*effects.generators, *effects.buses):
        if isinstance(load := own.load_profile, LoadProfile):
            current = max(map(abs, load.current), default=0.0)
            _require_plausible(grid, own.name, current=current, power=max(load.power, default=0))
        if isinstance(pv := own.pv_profile, PvProfile):
            _require_plausible(grid, own.name, power=max(pv.power))
        if pv and (other := with_pv.setdefault(index[own.name], own.name)) != own.name:
            raise InputError(
                f"{other!r} and {own.name!r} each have a pv_profile for the same bus. A profile "
                "gives the bus's total, so sum the two in one file."
            )


def _require_plausible(
    grid: Grid, name: str, *, current: float = 0.0, voltage: float = 0.0, power: float = 0.0
) -> None:
    """Compare with the rating of the named generator, or for a bus with that of all together."""
    ratings = {generator.name: generator.rated_current for generator in grid.generators}
    if name not in ratings and name not in grid.bus_names:
        remedy = suggest(name, grid.bus_index())
        raise InputError(f"the grid {grid.name!r} has no bus or generator {name!r}. {remedy}")
    volts, amps = grid.rating.voltage, ratings.get(name) or sum(ratings.values())
    owner = repr(name) if name in ratings else "all generators together"
    for value, rated, unit in (
        (current, amps, "A"),
        (voltage, volts, "V"),
        (power, volts * amps, "W"),
    ):
        if not abs(value) <= MAX_OVERLOAD * rated:
            raise InputError(
                f"{value:g} {unit} is over {MAX_OVERLOAD} times the rated {rated:g} {unit} of "
                f"{owner}. Check the unit."
            )
