"""The grid file's tables: generators, buses, lines, limits and control settings, in SI units."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta, field

from ..errors import InputError
from ..hardware.profile import Profile
from ..hardware.wiring import Broker, Endpoint
from ..parsing.schema import NonNegative, Positive, Table, listed, require_name, suggest
from ..parsing.units import AMPERES, FRACTION, SECONDS, VOLTS, VOLTS_PER_SECOND
from .components import Battery, Bus, Filter, Line, Load, Pv, Supply
from .converter_models import BenchSupply, ConverterModel, FilterConverter

MAX_GENERATORS = 4000
MAX_BUSES = 4000
MAX_LINES = 16000
MAX_AGE_TICKS = 1000
MAX_FIRMWARE_DELAY = 4


class LimitKeys(Table, frozen=True):
    """The limits as written in a file; `Grid.limits_of` fills in the rest."""

    export: Annotated[NonNegative, AMPERES] | None = None
    command_min: Annotated[NonNegative, VOLTS] | None = None
    command_max: Annotated[Positive, VOLTS] | None = None
    slew: Annotated[Positive, VOLTS_PER_SECOND] | None = None
    under_voltage: Annotated[NonNegative, VOLTS] | None = None
    over_voltage: Annotated[Positive, VOLTS] | None = None
    over_current: Annotated[Positive, AMPERES] | None = None
    trip_delay: Annotated[NonNegative, SECONDS] | None = None
    overload_time: Annotated[NonNegative, SECONDS] | None = None
    device_timeout: Annotated[Positive, SECONDS] | None = None


class Limits(NamedTuple):
    export: float
    """Largest current between the bus and its lines at the equilibrium, either way."""
    command_min: float
    command_max: float
    slew: float
    """Volts per second."""
    under_voltage: float
    over_voltage: float
    over_current: float
    trip_delay: float
    """How long a voltage fault or an implausible reading lasts before it trips."""
    overload_time: float
    """How long an over-current lasts before it trips; twice the limit waits only `trip_delay`."""
    device_timeout: float
    """How long the device may fail to answer before it counts as lost."""


class Generator(Table, frozen=True):
    name: str
    rated_current: Annotated[Positive, AMPERES]
    position: tuple[float, float] | None = None
    filter: Filter | None = None
    supply: Supply | None = None
    load: Load = Load()
    limits: LimitKeys = LimitKeys()
    device: Endpoint = Endpoint()
    meter: Endpoint | None = None
    """Measures in place of `device`, which then only takes commands."""
    broker: Broker | None = None
    """This node's broker, where it is not the grid's."""
    bus: str | None = None
    """Without it the generator is its own bus, under its own name."""
    pv: Pv = Pv()
    battery: Battery | None = None
    load_device: Endpoint | None = None
    """An electronic load on its bus, which on a bench draws what `load` events add."""

    def __post_init__(self) -> None:
        require_name(self.name)
        if self.filter and self.supply:
            raise ValueError("a generator has a filter or is a supply. Remove one of the two.")
        if self.meter and self.meter.response_time is not None:
            raise ValueError("a meter takes no set-point. Move response_time to 'device'.")

    @property
    def circuit(self) -> Filter | None:
        """The `filter`, or the one that the `supply` acts as. Prefer `Grid.converter_of`."""
        return BenchSupply(self.supply).circuit if self.supply else self.filter


class Rating(Table, frozen=True):
    voltage: Annotated[Positive, VOLTS]
    voltage_band: Annotated[float, Meta(ge=0, lt=1), FRACTION] = 0.05
    share_weight: NonNegative = 0.0


class Control(Table, frozen=True):
    period: Annotated[float, Meta(ge=1e-6, le=60), SECONDS] = 0.02
    max_age: Annotated[Positive, SECONDS] | None = None
    local_loop: Literal["node", "converter"] = "node"
    soft_start: Annotated[Positive, SECONDS] | None = None
    tolerance: Annotated[float, Meta(ge=0, le=0.5), FRACTION] = 0.0
    """The fraction by which filters, loads and lines may differ from the file."""

    def __post_init__(self) -> None:
        if self.max_age and not self.period <= self.max_age <= MAX_AGE_TICKS * self.period:
            raise ValueError(
                f"max_age ({self.max_age:g} s) must be 1 to {MAX_AGE_TICKS} periods "
                f"({self.period:g} s each). Change one of them."
            )


class Firmware(Table, frozen=True):
    """How the converters' firmware samples the local loop."""

    sample_period: Annotated[float, Meta(ge=1e-7, le=1), SECONDS]
    delay: Annotated[NonNegative, SECONDS] | None = None
    """From a sample until its result acts; one sample period unless given."""

    def __post_init__(self) -> None:
        if self.delay_in_samples > MAX_FIRMWARE_DELAY:
            raise ValueError(
                f"delay ({self.delay:g} s) is over {MAX_FIRMWARE_DELAY} sample periods "
                f"({self.sample_period:g} s each). Both are in seconds; correct one."
            )

    @property
    def delay_in_samples(self) -> float:
        return 1.0 if self.delay is None else round(self.delay / self.sample_period, 9)

    def at_rate(self, hertz: float) -> "Firmware":
        """The same firmware at another rate, with as many samples of delay."""
        return Firmware(1 / hertz, self.delay_in_samples / hertz)

    def __str__(self) -> str:
        delay = 1e6 * self.delay_in_samples * self.sample_period
        return f"{1 / self.sample_period:,.7g} Hz with a delay of {delay:.4g} µs"


class Topology(Table, frozen=True):
    """What the design may choose as communication links."""

    max_links: Annotated[int, Meta(ge=1)] | None = None
    redundant: bool = False
    """Stay connected and certified after any one link fails."""
    required: tuple[tuple[str, str], ...] = ()
    forbidden: tuple[tuple[str, str], ...] = ()


class Grid(Table, frozen=True, dict=True):
    rating: Rating = field(name="grid")
    generators: Annotated[tuple[Generator, ...], Meta(min_length=1, max_length=MAX_GENERATORS)] = (
        field(name="dg")
    )
    lines: Annotated[tuple[Line, ...], Meta(max_length=MAX_LINES)] = field(name="line", default=())
    name: str = "grid"
    control: Control = Control()
    topology: Topology = field(name="links", default=Topology())
    limits: LimitKeys = LimitKeys()
    broker: Broker = Broker()
    profiles: dict[str, Profile] = field(name="profile", default_factory=dict)
    """Every profile that a device names, so that a design needs no other file."""
    buses: Annotated[tuple[Bus, ...], Meta(max_length=MAX_BUSES)] = field(name="bus", default=())
    """The [[bus]] tables. `bus_names` also has the generators that are their own buses."""
    firmware: Firmware | None = None
    """Without it, a local loop in a converter is taken to be continuous."""

    def __post_init__(self) -> None:
        if self.firmware and self.firmware.sample_period > self.control.period:
            raise ValueError(
                f"firmware.sample_period ({self.firmware.sample_period:g} s) is longer than "
                f"control.period ({self.control.period:g} s). Both are in seconds; shorten it."
            )
        require_name(self.name)
        _require_distinct(self)
        _require_buses(self)
        ends, kind = self.bus_index(), "bus or generator" if self.buses else "generator"
        for number, line in enumerate(self.lines, 1):
            _require_pair(line.between, ends, f"line #{number}", kind)
        for pair in self.topology.required + self.topology.forbidden:
            _require_pair(pair, self._places, "links", "generator")
        _require_connected(self)
        for generator in self.generators:
            _require_ordered(self.limits_of(generator), self.rating.voltage, generator.name)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(generator.name for generator in self.generators)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    @cached_property
    def devices_per_line(self) -> Counter[str]:
        """How many devices, meters and loads name each serial line or server."""
        wired = [at for each in self.generators for at in (each.device, each.meter) if at]
        return Counter(at.bus for at in (*wired, *self.load_devices.values()))

    @cached_property
    def load_devices(self) -> dict[str, Endpoint]:
        """The electronic loads, by the name of the generator or the bus that has each."""
        owners = (*self.generators, *self.buses)
        return {each.name: each.load_device for each in owners if each.load_device}

    @cached_property
    def bus_names(self) -> tuple[str, ...]:
        """Every bus: the generators that are their own, then the [[bus]] tables."""
        own = (generator.name for generator in self.generators if generator.bus is None)
        return (*own, *(bus.name for bus in self.buses))

    def bus_index(self) -> dict[str, int]:
        """For the name of each bus and each generator, its bus's place in `bus_names`."""
        index = {name: number for number, name in enumerate(self.bus_names)}
        return index | {each.name: index[each.bus] for each in self.generators if each.bus}

    @property
    def max_age(self) -> float:
        return self.control.max_age or 5 * self.control.period

    @property
    def soft_start(self) -> float:
        return self.control.soft_start or 25 * self.control.period

    @property
    def brokers(self) -> tuple[Broker, ...]:
        """The grid's broker, then any others that generators name."""
        own = (generator.broker for generator in self.generators if generator.broker)
        return tuple(dict.fromkeys((self.broker, *own)))

    def place(self, name: str) -> int:
        """The generator's index in `generators`."""
        if name not in self._places:
            raise InputError(
                f"the grid {self.name!r} has no generator {name!r}. {suggest(name, self.names)}"
            )
        return self._places[name]

    def generator(self, name: str) -> Generator:
        return self.generators[self.place(name)]

    def broker_of(self, name: str) -> Broker:
        return self.generator(name).broker or self.broker

    def converter_of(self, generator: Generator) -> ConverterModel:
        """The model of its converter. No other place tells one kind from another."""
        if generator.supply:
            return BenchSupply(generator.supply)
        return FilterConverter(generator.filter)

    def limits_of(self, generator: Generator) -> Limits:
        """The generator's own limits, then the grid's, then the defaults."""
        voltage, period = self.rating.voltage, self.control.period
        limits = Limits(
            export=float("inf"),
            command_min=0.8 * voltage,
            command_max=1.2 * voltage,
            slew=0.1 * voltage / period,
            under_voltage=0.6 * voltage,
            over_voltage=1.25 * voltage,
            over_current=2.5 * generator.rated_current,
            trip_delay=2 * period,
            overload_time=1.0,
            device_timeout=max(1.0, 10 * period),
        )
        for keys in (self.limits, generator.limits):
            given = msgspec.structs.asdict(keys).items()
            limits = limits._replace(**{key: value for key, value in given if value is not None})
        return limits


def reachable(start: str, pairs: Iterable[tuple[str, str]]) -> set[str]:
    """The names joined to `start` through the pairs, itself included."""
    adjacent: dict[str, list[str]] = {}
    for one, other in pairs:
        adjacent.setdefault(one, []).append(other)
        adjacent.setdefault(other, []).append(one)
    found, frontier = {start}, [start]
    while frontier:
        new = set(adjacent.get(frontier.pop(), ())) - found
        found |= new
        frontier += new
    return found


def _require_distinct(grid: Grid) -> None:
    # Names become file names, and some file systems ignore letter case.
    first: dict[str, str] = {}
    for table, entries in (("dg", grid.generators), ("bus", grid.buses)):
        for number, entry in enumerate(entries, 1):
            place = f"{table} #{number}"
            if (earlier := first.setdefault(entry.name.casefold(), place)) != place:
                raise ValueError(
                    f"{place}: duplicate name {entry.name!r}, already used by {earlier}. "
                    f"Give each generator{' and each bus' * bool(grid.buses)} its own name."
                )


def _require_buses(grid: Grid) -> None:
    """Each generator's `bus` must be a [[bus]]."""
    if len(grid.generators) < 2 and not grid.buses:
        raise ValueError("dg: a grid needs at least 2 generators. Add another [[dg]].")
    declared = {bus.name for bus in grid.buses}
    for number, generator in enumerate(grid.generators, 1):
        if generator.bus is not None and generator.bus not in declared:
            other = suggest(generator.bus, sorted(declared)) if declared else ""
            raise ValueError(
                f"dg #{number} ({generator.name!r}), bus: there is no [[bus]] named "
                f"{generator.bus!r}. Add one with that name. {other}".rstrip()
            )


def _require_pair(pair: tuple[str, str], index: dict[str, int], place: str, kind: str) -> None:
    for name in pair:
        if name not in index:
            raise ValueError(f"{place}: there is no {kind} {name!r}. {suggest(name, index)}")
    if pair[0] == pair[1]:
        raise ValueError(f"{place}: joins {pair[0]!r} to itself. Name two different ends.")
    if index[pair[0]] == index[pair[1]]:
        raise ValueError(
            f"{place}: {pair[0]!r} and {pair[1]!r} are on the same bus. Remove the line, or take "
            "the key 'bus' from a generator so that it has a bus of its own."
        )


def _require_connected(grid: Grid) -> None:
    index, buses = grid.bus_index(), grid.bus_names
    ends = [
        (buses[index[one]], buses[index[other]]) for one, other in (x.between for x in grid.lines)
    ]
    first = buses[index[grid.names[0]]]
    joined = reachable(first, ends)
    if not (apart := [name for name in buses if name not in joined]):
        return
    island = reachable(apart[0], ends)
    if island.isdisjoint(buses[index[name]] for name in grid.names):
        number = [bus.name for bus in grid.buses].index(apart[0]) + 1
        raise ValueError(
            f"bus #{number} ({apart[0]!r}): is on an island with no generator "
            f"({listed(name for name in apart if name in island)}). Join it to the grid with a "
            "[[line]], or remove it."
        )
    raise ValueError(
        f"the grid is split: {listed(apart)} not connected to {first} by any "
        "line. Add a [[line]] between the parts, or describe each in its own file."
    )


def _require_ordered(limits: Limits, voltage: float, name: str) -> None:
    if limits.command_min >= limits.command_max:
        raise ValueError(
            f"limits of {name!r}: command_min ({limits.command_min:g} V) is not below "
            f"command_max ({limits.command_max:g} V). Both are in volts; widen them."
        )
    if not limits.under_voltage < voltage < limits.over_voltage:
        raise ValueError(
            f"limits of {name!r}: under_voltage ({limits.under_voltage:g} V) and over_voltage "
            f"({limits.over_voltage:g} V) must lie either side of the rated {voltage:g} V."
        )
