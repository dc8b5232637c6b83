"""What a scenario does to the simulated plant: its `[plant]` table and its electrical events."""

from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import Annotated

from msgspec import Meta, field
from msgspec.structs import replace

from .devices import device_timing
from .errors import InputError
from .grid import Grid
from .profile import Delay
from .records import read_columns
from .schema import NonNegative, Positive, Table, convert, suggest
from .wiring import DeviceTiming

MAX_PROFILE_ROWS = 100_000
MAX_OVERLOAD = 1000
"""How many times a generator's rated value a load, a jump or a disturbance may be."""

Interval = Annotated[float, Meta(ge=1e-6)]
Factor = Annotated[float, Meta(ge=1e-3, le=1e3)]
Spread = Annotated[float, Meta(ge=0, lt=1)]


class Sensor(Table, frozen=True):
    """Noise is a standard deviation; a step is the resolution that readings are rounded to."""

    voltage_noise: NonNegative = 0.0
    current_noise: NonNegative = 0.0
    voltage_offset: float = 0.0
    current_offset: float = 0.0
    voltage_step: NonNegative = 0.0
    current_step: NonNegative = 0.0
    refresh: Delay | None = None
    """Seconds between fresh readings; what the wiring declares unless given."""


class Saturation(Table, frozen=True):
    """What the converter can deliver, whatever it is commanded."""

    voltage_min: float | None = None
    voltage_max: Positive | None = None
    current_min: Annotated[float, Meta(le=0)] | None = None
    current_max: Positive | None = None

    def __post_init__(self) -> None:
        low, high = self.voltage_min, self.voltage_max
        if low is not None and high is not None and low >= high:
            raise ValueError("voltage_min is not below voltage_max. Both are in volts; widen them.")


class Disturbance(Table, frozen=True):
    """Bounds of the zero-mean disturbances on the bus current and the converter's voltage."""

    current: NonNegative = 0.0
    voltage: NonNegative = 0.0


class Mismatch(Table, frozen=True):
    """A generator's true values as multiples of the grid file's."""

    resistance: Factor = 1.0
    inductance: Factor = 1.0
    capacitance: Factor = 1.0
    load: Factor = 1.0
    spread: Spread = 0.0
    """Each of the four is also off by a random fraction up to this."""
    add_power: NonNegative = 0.0


class LineMismatch(Table, frozen=True):
    resistance: Factor = 1.0
    spread: Spread = 0.0
    add_inductance: NonNegative = 0.0


class LoadProfile(Table, frozen=True):
    """Load on top of the grid file's. A row holds until the next; the last holds for ever."""

    time: Annotated[tuple[NonNegative, ...], Meta(min_length=1, max_length=MAX_PROFILE_ROWS)]
    current: tuple[float, ...] = ()
    power: tuple[NonNegative, ...] = ()

    def __post_init__(self) -> None:
        if {len(self.current), len(self.power)} - {0} != {len(self.time)}:
            raise ValueError("a load profile needs a current or a power for each time. Add them.")
        for earlier, later in pairwise(self.time):
            if later <= earlier:
                raise ValueError(f"time {later:g} s follows {earlier:g} s. Sort the rows by time.")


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


class PlantEffects(Table, frozen=True):
    sensor: Sensor = Sensor()
    saturation: Saturation = Saturation()
    disturbance: Disturbance = Disturbance()
    mismatch: Mismatch = Mismatch()
    line_mismatch: LineMismatch = LineMismatch()
    generators: tuple[GeneratorEffects, ...] = field(name="dg", default=())
    response_latency: Annotated[float, Meta(ge=0, le=60)] = 0.0
    disturbance_interval: Interval | None = None
    """How long each random disturbance holds; the grid's period unless given."""
    record_interval: Interval | None = None
    response_time: Delay | None = None
    """The set-point's lag, in seconds; what the wiring declares unless given."""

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

    def timing(self, grid: Grid, name: str) -> DeviceTiming:
        """The generator's true refresh and response times, in seconds."""
        own, declared = self.of(name), device_timing(grid, name)
        return DeviceTiming(
            declared.refresh if own.sensor.refresh is None else own.sensor.refresh,
            declared.response_time if own.response_time is None else own.response_time,
        )


class Event(Table, frozen=True, tag_field="kind"):
    at: NonNegative


class LoadStep(Event, frozen=True, tag="load"):
    dg: str
    add_current: float = 0.0
    add_power: float = 0.0

    def describe(self) -> str:
        return f"load at {self.dg} {_amounts(A=self.add_current, W=self.add_power)}"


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
    add_voltage: float = 0.0
    add_current: float = 0.0

    def describe(self) -> str:
        return f"state of {self.dg} jumps {_amounts(V=self.add_voltage, A=self.add_current)}"


PlantEvent = LoadStep | OpenLine | CloseLine | Unplug | Plug | Disturb


def check_plant(grid: Grid, effects: PlantEffects, events: Iterable[object], source: str) -> None:
    """Refuse effects and events that don't fit the grid. Events of other kinds are passed over."""
    place = "plant"
    try:
        _check_effects(grid, effects)
        power = {
            dg.name: dg.load.power + effects.of(dg.name).mismatch.add_power
            for dg in grid.generators
        }
        ours = [(n, event) for n, event in enumerate(events, 1) if isinstance(event, PlantEvent)]
        for number, event in sorted(ours, key=lambda entry: entry[1].at):
            place = f"event #{number}"
            check_event(grid, event)
            if isinstance(event, LoadStep):
                power[event.dg] += event.add_power
                if power[event.dg] < -1e-9:
                    raise InputError(
                        f"takes the constant-power load of {event.dg!r} to "
                        f"{power[event.dg]:g} W. Remove no more power than is there."
                    )
    except InputError as error:
        raise InputError(f"{source}: {place}: {error}") from None


def check_event(grid: Grid, event: PlantEvent) -> None:
    if isinstance(event, OpenLine | CloseLine):
        if not any(set(line.between) == set(event.between) for line in grid.lines):
            lines = [" to ".join(line.between) for line in grid.lines]
            wanted = " to ".join(event.between)
            raise InputError(f"there is no line from {wanted}. {suggest(wanted, lines)}")
    elif isinstance(event, LoadStep):
        _require_plausible(grid, event.dg, current=event.add_current, power=event.add_power)
    elif isinstance(event, Disturb):
        _require_plausible(grid, event.dg, current=event.add_current, voltage=event.add_voltage)
    else:
        grid.generator(event.dg)


def read_load_profiles(effects: PlantEffects, folder: Path) -> PlantEffects:
    """The effects with each load profile's file, named relative to `folder`, read in."""
    generators = tuple(
        replace(own, load_profile=_read_profile(folder / own.load_profile))
        if isinstance(own.load_profile, str)
        else own
        for own in effects.generators
    )
    return replace(effects, generators=generators)


def _amounts(**by_unit: float) -> str:
    return ", ".join(f"{value:+g} {unit}" for unit, value in by_unit.items() if value) or "+0 A"


def _read_profile(path: Path) -> LoadProfile:
    columns = read_columns(path, ("time",), ("current", "power"))
    if len(columns["time"]) > MAX_PROFILE_ROWS:
        raise InputError(f"{path}: has over {MAX_PROFILE_ROWS:,} rows. Thin the profile out.")
    return convert({name: list(cells) for name, cells in columns.items()}, LoadProfile, str(path))


def _check_effects(grid: Grid, effects: PlantEffects) -> None:
    period = grid.control.period
    if (effects.record_interval or period) > period:
        raise InputError(f"record_interval is above the grid's period, {period:g} s. Shorten it.")
    names = [own.name for own in effects.generators]
    for own in effects.generators:
        grid.generator(own.name)
        if names.count(own.name) > 1:
            raise InputError(f"{own.name!r} has two [[plant.dg]] tables. Merge them.")
        if isinstance(profile := own.load_profile, LoadProfile):
            current = max(map(abs, profile.current), default=0.0)
            _require_plausible(grid, own.name, current=current, power=max(profile.power, default=0))
    for name in grid.names:
        own = effects.of(name)
        bound, power = own.disturbance, own.mismatch.add_power
        _require_plausible(grid, name, current=bound.current, voltage=bound.voltage, power=power)
        if (own.saturation.voltage_min or 0.0) >= grid.rating.voltage:
            raise InputError(f"voltage_min of {name!r} is not below the rated voltage. Lower it.")


def _require_plausible(
    grid: Grid, name: str, *, current: float, voltage: float = 0.0, power: float = 0.0
) -> None:
    volts, amps = grid.rating.voltage, grid.generator(name).rated_current
    for value, rated, unit in (
        (current, amps, "A"),
        (voltage, volts, "V"),
        (power, volts * amps, "W"),
    ):
        if not abs(value) <= MAX_OVERLOAD * rated:
            raise InputError(
                f"{value:g} {unit} is over {MAX_OVERLOAD} times the rated {rated:g} {unit} of "
                f"{name!r}. Check the unit."
            )
